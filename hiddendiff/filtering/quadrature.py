"""The exact likelihood, at many parameter points, on grids that are checked by refinement."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from hiddendiff.data.series import Observed
from hiddendiff.errors import GridError
from hiddendiff.filtering import chain_on_grid
from hiddendiff.filtering.chain_on_grid import ChainOnGrid
from hiddendiff.filtering.emission import log_emission, scaled
from hiddendiff.filtering.forward import forward
from hiddendiff.filtering.grid import REACHES, Accuracy, Lattice, Layout, lay_out
from hiddendiff.filtering.kernel import kernel_builder
from hiddendiff.filtering.simd import LANES
from hiddendiff.model.formulas import Array, Constants, Values, select
from hiddendiff.model.spec import Model

MOST_NODES = 20_000
_FINEST = 12
_TABLE_ENTRIES = 20_000_000  # of observation densities kept for reuse, 160 MB
Job = Callable[[], float]


class Quadrature:
    """The likelihood of one series under one model."""

    def __init__(self, model: Model, series: Observed, cores: int = 1) -> None:
        self.model, self.series, self.cores = model, series, cores
        self._tables: dict[Lattice, tuple[int, int, Array, float]] = {}
        self._noise: dict[str, float] = {}  # the observation parameters that the tables are for

    def evaluate(self, values: Values, accuracy: Accuracy, shared: bool = False) -> Array:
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
            layouts = lay_out(self.model, self.series, constants, accuracy, shared)
        with ThreadPoolExecutor(self.cores) as pool:
            for layout in map(_practical, layouts):
                if layout.points.size:
                    jobs = self._jobs(layout, points, constants[0], accuracy)
                    result[kept[layout.points]] = self._run(jobs, pool)
        return result

    def _run(self, jobs: list[Job], pool: ThreadPoolExecutor) -> Array:
        def work(share: list[Job]) -> list[float]:
            return [_nan_if_too_large(job) for job in share]

        if self.cores == 1 or len(jobs) < 4 * self.cores:
            return np.array(work(jobs))
        result = np.empty(len(jobs))
        shares = [jobs[core :: self.cores] for core in range(self.cores)]
        for core, done in enumerate(pool.map(work, shares)):
            result[core :: self.cores] = done
        return result

    def _jobs(self, layout: Layout, points: Values, k: Constants, accuracy: Accuracy) -> list[Job]:
        """One job for each point; they share a table of observation densities where they can."""
        noise = {name: points[name][layout.points] for name in self.model.observation.supports}
        entries = (layout.stop.max() - layout.first.min() + LANES) * len(self.series)
        if (
            chain_on_grid.has_fast_path(self.model, self.series, accuracy)
            and entries < _TABLE_ENTRIES * (0.05 if len(layout.points) == 1 else 1)
            and all(np.ptp(column) == 0 for column in noise.values())
        ):
            same = {name: float(column[0, 0]) for name, column in noise.items()}
            if not self._is_narrow(layout, same, accuracy):
                return self._sharing_jobs(layout, select(k, layout.points), same, accuracy)

        def alone(point: int, first: int, stop: int) -> float:
            values = {name: float(column[point, 0]) for name, column in points.items()}
            grid = (layout.lattice, first, stop)
            return ChainOnGrid(self.model, self.series, values, accuracy, grid).sweep()[0]

        return [partial(alone, *each) for each in zip(*layout[1:], strict=True)]

    def _is_narrow(self, layout: Layout, noise: dict[str, float], accuracy: Accuracy) -> bool:
        """Whether a typical point of the layout is better served by the windowed pass."""
        x = layout.lattice.nodes(int(np.median(layout.first)), int(np.median(layout.stop)))[0]
        k = self.model.observation.constants(noise, self.model.state.dt)
        return chain_on_grid.narrow_windows(self.model, self.series, k, x, accuracy) is not None

    def _sharing_jobs(
        self, layout: Layout, k: Constants, noise: dict[str, float], accuracy: Accuracy
    ) -> list[Job]:
        """`ChainOnGrid.sweep`, with all that NumPy does done for every point at once."""
        state = self.model.state
        origin, end, g, log_scale = self._table(layout, noise)
        x, weights = layout.lattice.nodes(origin, end)
        first, stop = layout.first - origin, layout.stop - origin
        log_weights = np.tile(np.log(weights), (len(first), 1))
        edge = chain_on_grid.log_edge_factor(state, k, x[first, None], x[first + 1, None])
        log_weights[np.arange(len(first)), first] += np.ravel(edge)
        log_initial = state.stationary_log_density(x, k) + log_weights
        initial = np.exp(log_initial) * (np.arange(len(x)) < stop[:, None])
        records = chain_on_grid.step_records(state, k, len(first))
        floors, no_pull = chain_on_grid.step_floors(log_initial, accuracy), np.zeros(len(x))
        floor, build = np.exp(chain_on_grid.filter_floor(accuracy)), kernel_builder(state)

        def job(i: int, a: int, b: int) -> float:
            kernel = build(x[a:b], log_weights[i, a:b], records[i:], floors[i, a:b], no_pull, 0.0)
            return log_scale + forward(
                initial[i, a : b + (a - b) % LANES], kernel, g, a, True, floor
            )

        ends = zip(first.tolist(), stop.tolist(), strict=True)
        return [partial(job, i, a, b) for i, (a, b) in enumerate(ends)]

    def _table(self, layout: Layout, noise: dict[str, float]) -> tuple[int, int, Array, float]:
        """The scaled observation densities on at least this layout's nodes, with their range."""
        held = sum(table[2].size for table in self._tables.values())
        if noise != self._noise or held > _TABLE_ENTRIES:
            self._tables, self._noise = {}, noise
        first, stop = int(layout.first.min()), int(layout.stop.max()) + LANES
        table = self._tables.get(layout.lattice)
        if table is None or first < table[0] or stop > table[1]:
            observation = self.model.observation
            k = observation.constants(noise, self.model.state.dt)
            log_g = log_emission(observation, self.series.y, k, layout.lattice, first, stop)
            table = self._tables[layout.lattice] = (first, stop, *scaled(log_g))
        return table

    def calibrate(
        self, values: Values, tolerance: float, accuracy: Accuracy | None = None
    ) -> tuple[Accuracy, float]:
        """The least effort whose answer a finer and wider grid confirms, and that grid's answer.

        Errors add up over time, so the tolerance is per 10,000 observations on longer series.
        """
        tolerance *= max(1.0, len(self.series) / 10_000)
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
            if abs(refined - rough) <= tolerance + 1e-12 * abs(refined) < np.inf:
                return Accuracy(fineness, extent), refined
            if abs(at(fineness + 1, extent) - refined) <= tolerance / 2:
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
        (layout,) = map(_practical, lay_out(self.model, self.series, constants, accuracy))
        if not layout.points.size:
            raise GridError(f"The grid at {values} would need more than {MOST_NODES} nodes.")
        grid = (layout.lattice, int(layout.first[0]), int(layout.stop[0]))
        return ChainOnGrid(self.model, self.series, values, accuracy, grid)


def _practical(layout: Layout) -> Layout:
    """Only the points whose grid has a workable size."""
    with np.errstate(invalid="ignore"):
        count = layout.stop - layout.first
    kept = (count >= 3) & (count <= MOST_NODES) & (np.abs(layout.first) < 1e13)
    first, stop = layout.first[kept].astype(int), layout.stop[kept].astype(int)
    return Layout(layout.lattice, layout.points[kept], first, stop)


def _nan_if_too_large(job: Job) -> float:
    try:
        return job()
    except MemoryError:
        return np.nan
