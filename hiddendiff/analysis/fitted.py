"""A result, reopened as a model, a series and draws of the parameters."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import TypeVar

import numpy as np
from scipy import stats

from hiddendiff import errors
from hiddendiff.filtering import Accuracy, Smoother, filter_for
from hiddendiff.filtering.dataset import observe
from hiddendiff.model import Array, Values, checks
from hiddendiff.results import container
from hiddendiff.results.arviz_versions import Result, unpack
from hiddendiff.runtime import progress, workers
from hiddendiff.runtime.seeds import Seed, resolve_seed
from hiddendiff.runtime.workers import batches, resolve_cores

T = TypeVar("T")
TOLERANCE = 0.02  # on the log-likelihood of the whole series
_RULED_OUT = 1e-4  # the level of the likelihood-ratio test that rules a draw out
_MOST_NODES = 1000  # a draw whose grid needs more is far from the data too
_ENTRIES = 1_000_000  # draws times observations that are laid out at once
_TIMES_AT_ONCE = 200_000  # over all threads, so that many cores do not multiply the memory


def checked_level(level: float) -> Array:
    """The probabilities at the two ends of a central interval."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise errors.OptionError(f"A level must lie between 0 and 1, as 0.9 does; got {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


def checked_risk_level(level: float) -> None:
    """Point out a tail probability that was given for the level of a value at risk."""
    checked_level(level)
    if level < 0.5:
        warnings.warn(
            f"A risk level of {level:g} asks for the loss that is exceeded on {1 - level:.0%} of days, "
            f"which is a gain. For the usual value at risk, give {1 - level:g}.",
            errors.HiddendiffWarning,
            stacklevel=3,
        )


def stacked(points: list[Values]) -> Values:
    """Parameter points as one array for each parameter."""
    return {name: np.array([point[name] for point in points]) for name in points[0]}


def median_point(points: list[Values]) -> Values:
    """Each parameter's median over these points."""
    return {name: float(np.median(column)) for name, column in stacked(points).items()}


class Fitted:
    """Gives the exact filter at each of some of the result's draws.

    Work that takes numbers from `rng` must have one core, or their order would vary.
    """

    def __init__(self, result: Result, seed: Seed, cores: int | None = 1) -> None:
        self.model = container.model_of(result)
        self.series = observe(self.model, *container.inputs_of(result))
        places = container.typical_places(result)
        self.draws = {name: draws[:, places] for name, draws in container.draws_of(result).items()}
        self.rng = np.random.default_rng(resolve_seed(seed))
        self.cores, self._result = resolve_cores(cores), result

    def thinned(self, count: int) -> list[Values]:
        """Every parameter's value at evenly spaced draws."""
        flat = {name: values.ravel() for name, values in self.draws.items()}
        total = len(next(iter(flat.values())))
        rows = np.linspace(0, total, min(count, total), endpoint=False).astype(int)
        return [self.model.fixed | {name: float(v[i]) for name, v in flat.items()} for i in rows]

    def plausible(self, count: int) -> list[Values]:
        """`thinned`, less the draws that the data rule out if the standard errors do not hold.

        A frequentist result's draws are spread over its intervals. Along a flat direction those run
        to the ends of the support, where the likelihood may be nil and no forecast makes sense.
        """
        count = checks.count("draws", count, 1)
        if not self.model.free:
            return self.thinned(1)
        points = self.thinned(count)
        raised = dict(container.warnings_of(self._result))
        point = unpack(self._result).get("point_estimate")
        if point is None or not raised.keys() & {"FlatObjectiveWarning", "BoundaryWarning"}:
            return points
        estimate = self.model.fixed | point["estimate"].to_series().to_dict()
        exact = filter_for(self.model, self.series)
        heights = exact.evaluate(stacked([estimate, *points]), Accuracy(), most_nodes=_MOST_NODES)
        depth = stats.chi2.isf(_RULED_OUT, len(self.draws)) / 2
        floor = np.fmax(heights[0], np.fmax.reduce(heights) - depth) - depth
        kept = list(compress(points, heights[1:] > floor))
        if len(kept) < len(points):
            warnings.warn(
                f"This fit's standard errors do not hold: the data rule out {len(points) - len(kept)} of "
                f"its {len(points)} draws, and those are left out. The parameters' uncertainty is "
                'then only roughly allowed for. Method "exact" weighs it properly.',
                errors.ApproximationWarning,
                stacklevel=3,
            )
        return kept or [estimate]

    def each(self, points: list[Values], work: Callable[[Smoother], T], task: str) -> Iterator[T]:
        """`work` at each point that has a grid; a few that have none are left out, with a warning."""
        lost = 0
        with progress.task(task, len(points)) as advance:
            for outcome in self._outcomes(points, work):
                if outcome is None:
                    lost += 1
                else:
                    yield outcome
                if lost > len(points) / 4:
                    raise errors.GridError(
                        "Over a quarter of this result's draws are too extreme to filter with. "
                        "Its parameters are poorly determined: fix or bound those that its warnings "
                        "name, or give them narrower priors, and fit again."
                    )
                advance(1)
        if lost:
            message = f"{lost} of {len(points)} draws, too extreme to filter with, were left out."
            warnings.warn(message, errors.GridWarning, stacklevel=3)

    def _outcomes(self, points: list[Values], work: Callable[[Smoother], T]) -> Iterator[T | None]:
        """Each point's grid is checked, starting from the accuracy that their median needs."""
        exact = filter_for(self.model, self.series, self.cores)
        columns, middle = stacked(points), median_point(points)
        usual = exact.calibrate(middle, TOLERANCE)[0]
        with suppress(errors.GridError):  # a little to spare, so that few points need their own
            usual = exact.calibrate(middle, TOLERANCE / 5, usual)[0]
        refined = exact.evaluate(columns, usual.refined)
        threads = min(self.cores, max(_TIMES_AT_ONCE // len(self.series), 1))

        def attempt(smoother_at: Callable[[int], Smoother], rows: Array, point: int) -> T | None:
            with suppress(errors.GridError, errors.ModelError, MemoryError):
                with suppress(errors.GridError):
                    if point in rows:
                        smoother = smoother_at(int(np.searchsorted(rows, point)))
                        if exact.agree(smoother.log_likelihood, refined[point], TOLERANCE):
                            return work(smoother)
                accuracy = exact.calibrate(points[point], TOLERANCE, usual)[0]
                return work(exact.smoother(points[point], accuracy))
            return None

        with workers.one_blas_thread, workers.threads(threads) as parallel:
            for part in batches(np.arange(len(points)), _ENTRIES // len(self.series)):
                rows = part[np.isfinite(refined[part])]
                values = {name: column[rows] for name, column in columns.items()}
                smoother_at = exact.smoothers(values if len(rows) else middle, usual)
                for few in batches(part, threads):  # a few at a time: outcomes are large
                    yield from parallel(partial(attempt, smoother_at, rows), few)
