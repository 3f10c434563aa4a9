"""The exact likelihood, at many parameter points, on grids that are checked by refinement."""

import time
from collections.abc import Callable
from functools import partial
from operator import call

import numpy as np

from hiddendiff import workers
from hiddendiff.data.series import Observed
from hiddendiff.errors import GridError
from hiddendiff.filtering.chain_on_grid import ChainOnGrid, FastFilters, suits_fast_path
from hiddendiff.filtering.emission import Table, emission_table
from hiddendiff.filtering.grid import REACHES, Accuracy, Grid, Lattice
from hiddendiff.filtering.layout import MOST_NODES, Layout, lay_out
from hiddendiff.filtering.simd import LANES
from hiddendiff.model.formulas import Array, Constants, Real, Values, select
from hiddendiff.model.spec import Model

_FINEST = 12
_TABLE_ENTRIES = 20_000_000  # of observation densities kept for reuse, 160 MB
_JOB_ENTRIES = 5_000_000  # points by times by nodes: some milliseconds of work
_WORTH_THREADS = 0.02  # seconds of work; on less, threads lose more than they gain
Job = tuple[Array, Callable[[], Array | float]]  # some points, and what finds their likelihoods


class Quadrature:
    """The likelihood of one series under one model."""

    def __init__(self, model: Model, series: Observed, cores: int = 1) -> None:
        self.model, self.series, self.cores = model, series, cores
        self._tables: dict[Lattice, Table] = {}
        self._noise: dict[str, float] = {}  # the observation parameters that the tables are for
        self._seconds_each = np.inf  # the work that each point of the last call took

    def evaluate(
        self, values: Values, accuracy: Accuracy, shared: bool = False, most_nodes: int = MOST_NODES
    ) -> Array:
        """log p(y) at each point; -inf without a stationary law, NaN if the grid is too large."""
        columns = np.broadcast_arrays(*(np.reshape(v, (-1, 1)) for v in values.values()))
        result = np.full(len(columns[0]), -np.inf)
        points = dict(zip(values, columns, strict=True))
        with np.errstate(all="ignore"):  # an absurd point gets no grid, and so stays NaN
            stationary = self.model.state.is_stationary(self.model.state.constants(points))
            kept = np.flatnonzero(np.broadcast_to(stationary, columns[0].shape))
            if not kept.size:
                return result
            result[kept] = np.nan
            points = {name: column[kept] for name, column in points.items()}
            constants = self.model.constants(points)
            layouts = lay_out(self.model, self.series, constants, accuracy, shared, most_nodes)
        brief = len(kept) * self._seconds_each < _WORTH_THREADS
        threads, began = 1 if brief else min(self.cores, len(kept)), time.perf_counter()
        with workers.threads(threads) as parallel:
            # Jobs start as they are made, so the next table is built beside the running ones.
            jobs = (
                partial(_run, job)
                for layout in layouts
                for job in self._jobs(layout, points, constants[0], accuracy)
            )
            for rows, heights in parallel(call, jobs):
                result[kept[rows]] = heights
        self._seconds_each = threads * (time.perf_counter() - began) / len(kept)
        return result

    def _jobs(self, layout: Layout, points: Values, k: Constants, accuracy: Accuracy) -> list[Job]:
        """The layout's points go in batches if they can share a table, and otherwise one by one."""
        model, series, rows, ends = self.model, self.series, layout.points, layout.ends
        own = {name: float(points[name][rows[0], 0]) for name in model.observation.supports}
        noise = model.observation.constants(own, model.state.dt)
        whole = Grid(layout.lattice, int(ends.min()), int(ends.max()) + LANES)
        typical = Grid(layout.lattice, *ends[np.argsort(np.diff(ends)[:, 0])[len(rows) // 2]])
        entries = whole.size * len(series)

        def alone(row: int, grid: Grid) -> float:
            values = {name: float(column[row, 0]) for name, column in points.items()}
            return ChainOnGrid(model, series, values, accuracy, grid).sweep()[0]

        if not (
            entries < _TABLE_ENTRIES * (0.05 if len(rows) == 1 else 1)
            and all((points[name][rows] == value).all() for name, value in own.items())
            and suits_fast_path(model, series, noise, typical, accuracy)
        ):
            grids = (Grid(layout.lattice, *pair) for pair in ends.tolist())
            return [(row, partial(alone, row, grid)) for row, grid in zip(rows, grids, strict=True)]
        table = self._table(whole, own, noise)

        def together(batch: Array) -> Array:
            some = select(k, rows[batch])
            fast = FastFilters(model, some, noise, table.grid, ends[batch], accuracy.reach)
            return fast.advance(table)

        count = max(len(rows) * entries // _JOB_ENTRIES, 2 if len(rows) >= 8 else 1)
        batches = np.array_split(np.arange(len(rows)), min(count, len(rows)))
        return [(rows[batch], partial(together, batch)) for batch in batches]

    def _table(self, grid: Grid, own: dict[str, float], noise: Constants) -> Table:
        """The observation densities on at least this grid, kept for the points to come."""
        held = sum(table.g.size for table in self._tables.values())
        if own != self._noise or held > _TABLE_ENTRIES:
            self._tables, self._noise = {}, own
        table = self._tables.get(grid.lattice)
        if table is None or grid.first < table.grid.first or grid.stop > table.grid.stop:
            spare = 0 if own else min(grid.size // 6, 40)  # so that the table is seldom outgrown
            wider = Grid(grid.lattice, grid.first - spare, grid.stop + spare)
            table = emission_table(self.model.observation, self.series.y, noise, wider)
            self._tables[grid.lattice] = table
        return table

    def confirmed(self, values: Values, tolerance: float, accuracy: Accuracy) -> Array:
        """Whether, at each point, a finer and wider grid confirms the answer at this effort."""
        fineness, extent = accuracy
        refined = self.evaluate(values, Accuracy(fineness + 1, extent + 1))
        return self._agree(self.evaluate(values, accuracy), refined, tolerance)

    def _agree(self, rough: Real, refined: Real, tolerance: float) -> Real:
        """Errors add up over time, so the tolerance is per 10,000 observations on longer series."""
        allowed = tolerance * max(1.0, len(self.series) / 10_000) + 1e-12 * abs(refined)
        with np.errstate(invalid="ignore"):  # two likelihoods of zero confirm nothing
            return np.isfinite(refined) & (abs(refined - rough) <= allowed)

    def calibrate(
        self, values: Values, tolerance: float, accuracy: Accuracy | None = None
    ) -> tuple[Accuracy, float]:
        """The least effort whose answer a finer and wider grid confirms, and that grid's answer."""
        fineness, extent = accuracy or Accuracy()
        known: dict[Accuracy, float] = {}

        def at(*levels: int) -> float:
            level = Accuracy(*levels)
            if level not in known:
                known[level] = float(self.evaluate(values, level)[0])
            return known[level]

        while fineness < _FINEST and extent + 1 < len(REACHES):
            rough, refined = at(fineness, extent), at(fineness + 1, extent + 1)
            if np.isnan(refined):
                break
            if self._agree(rough, refined, tolerance):
                return Accuracy(fineness, extent), refined
            if self._agree(at(fineness + 1, extent), refined, tolerance / 2):
                fineness += 1
            else:
                extent += 1
        self.model.state.stationary_moments(self.model.state.constants(values))  # may say why
        named = ", ".join(f"{name} = {float(value):.4g}" for name, value in values.items())
        raise GridError(
            f"No practical grid gives the likelihood to {tolerance:g} at {named}. Either these "
            "values are extremely far from the data (check the units, and look for outliers), "
            "or the noise or the state's step is minute beside the state's range."
        )

    def chain(self, values: Values, accuracy: Accuracy) -> ChainOnGrid:
        """The finite chain at one parameter point."""
        constants = self.model.constants({n: np.full((1, 1), v) for n, v in values.items()})
        layouts = lay_out(self.model, self.series, constants, accuracy)
        if not layouts:
            raise GridError(f"The grid at {values} would need more than {MOST_NODES} nodes.")
        grid = Grid(layouts[0].lattice, *layouts[0].ends[0].tolist())
        return ChainOnGrid(self.model, self.series, values, accuracy, grid)


def _run(job: Job) -> tuple[Array, Array | float]:
    rows, work = job
    try:
        return rows, work()
    except MemoryError:
        return rows, np.nan
