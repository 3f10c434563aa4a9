"""A weighted cloud of parameter points that follows the exact posterior from day to day.

Each day multiplies a point's weight by its exact p(y_t | earlier y, θ). The points themselves stand
still until the weights have worn out. Then a mixture is fitted to the cloud, and new points are
drawn from it and weighted by the whole past. So no error is handed on from one *stage* to the next.
This is Chopin's iterated batch importance sampling, with exact likelihoods.

Every so often the posterior is searched for a mode that the cloud has lost. If there is one, the
stages since the last search are made again, with some of their points drawn from that mode.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import (
    FitError,
    GridError,
    GridWarning,
    ImportanceSamplingWarning,
    ModelError,
)
from hiddendiff.filtering.quadrature import Quadrature
from hiddendiff.filtering.quadrature.nodes import Accuracy
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.grid.lost_modes import FEWEST_FOR_MODES, lost_modes, search_is_due
from hiddendiff.model.formulas import Array
from hiddendiff.model.space import PriorSpace, Space
from hiddendiff.numerics.importance_sampling import fitted_proposal
from hiddendiff.numerics.student_mixture import Mixture
from hiddendiff.numerics.weights import importance_ess, normalised

View = Callable[
    [int, int], Dataset
]  # the series up to a `stop`, as it is read at some earlier time

_WORN = 0.5  # of the effective sample size with which a stage began
_FAIR_SHARE, _POOR_SHARE = 0.35, 0.05  # effective shares of a new cloud
_USUAL_SHARE = 0.7  # that of a cloud which is carried on, when it was new
_SEARCH_GROWTH = 1.25  # by which the series lengthens between two searches for lost modes
_LOST_SHARE = 0.25  # of the points, that are drawn from lost modes
_PILOT, _MOST_PILOTS = 100, 12  # points for each parameter; rounds
_SHORTEST, _LONGEST = 20, 2500  # a stage, in days
_TOLERANCE, _MOST_NODES, _ENTRIES = 0.02, 20_000, 4_000_000


@dataclass
class Stage:
    """Points that serve once `begin` observations are known, with a column for each day after that."""

    space: Space
    u: Array
    begin: int
    first_weights: Array  # as logarithms
    increments: Array  # log p(y_t | earlier y, θ); -inf where no grid gives it
    series: Dataset
    accuracy: Accuracy
    learns: bool = True  # whether the weights follow the data
    new_size: float = 0.0  # the effective sample size when the points were new, if that was earlier

    @cached_property
    def log_weights(self) -> Array:
        """Before each of the days, and after the last."""
        steps = self.increments if self.learns else np.zeros_like(self.increments)
        return np.cumsum(np.column_stack([self.first_weights, steps]), axis=1)

    @cached_property
    def weights(self) -> Array:
        """The same, each column summing to 1; or to NaN, once every weight has vanished."""
        with np.errstate(invalid="ignore"):
            weights = np.exp(self.log_weights - self.log_weights.max(axis=0))
        return weights / weights.sum(axis=0)

    @cached_property
    def sizes(self) -> Array:
        """Their effective sample sizes."""
        return 1 / (self.weights**2).sum(axis=0)

    @cached_property
    def days(self) -> int:
        """The number of observations until the weights have worn out, or until the last."""
        return int(self._worn[1:].argmax()) + 1 if self._worn[1:].any() else len(self._worn) - 1

    @cached_property
    def _worn(self) -> Array:
        """Whether each effective sample size has fallen below half of what it was when new."""
        return ~(self.sizes >= _WORN * max(self.sizes[0], self.new_size))

    @property
    def end(self) -> int:
        """How many observations are known after its last day."""
        return self.begin + self.days

    @property
    def last_cloud(self) -> tuple[Array, Array]:
        """The points, and their log weights after its last day."""
        return self.u, self.log_weights[:, self.days]

    def is_last(self, length: int) -> bool:
        """Whether it leaves a sound cloud at the end of a series of this length."""
        return self.begin == length or (self.end == length and not self._worn[self.days])


def evaluated(
    problem: Problem, space: Space, u: Array, series: Dataset, begin: int, accuracy: Accuracy
) -> tuple[Array, Array]:
    """At each point, the log-likelihood of the first `begin` observations, and the later increments."""
    quadrature = Quadrature(problem.model, series, problem.cores)
    past, later = np.full(len(u), -np.inf), np.full((len(u), len(series) - begin), -np.inf)
    inside, size = np.flatnonzero(space.holds(u)), max(_ENTRIES // len(series), 1)
    for rows in filter(len, np.split(inside, range(size, len(inside), size))):
        own = np.full((len(rows), len(series)), np.nan)
        values = {name: v + np.zeros(len(rows)) for name, v in space.values(u[rows]).items()}
        quadrature.evaluate(values, accuracy, False, _MOST_NODES, own)
        own = np.fmax(own, -np.inf)
        past[rows], later[rows] = own[:, :begin].sum(axis=1), own[:, begin:]
    return past, later


def _audited(
    problem: Problem, space: Space, u: Array, series: Dataset, begin: int, accuracy: Accuracy
) -> tuple[Array, Array]:
    """`evaluated`, with the highest points checked on finer grids until they stand.

    Far out in a tail a grid can be too coarse, and one value that is too high would take all the weight.
    """
    past, later = evaluated(problem, space, u, series, begin, accuracy)
    levels, confirmed = np.zeros(len(u), int), np.zeros(len(u), bool)
    while len(
        rows := [
            i for i in {past.argmax(), (past + later.sum(axis=1)).argmax()} if not confirmed[i]
        ]
    ):
        for i in rows:
            before, levels[i] = past[i] + np.cumsum(np.r_[0.0, later[i]]), levels[i] + 1
            finer = Accuracy(accuracy.grid_level + levels[i], accuracy.refined.tail_level)
            past[[i]], later[[i]] = evaluated(problem, space, u[[i]], series, begin, finer)
            confirmed[i] = np.allclose(
                before, past[i] + np.cumsum(np.r_[0.0, later[i]]), 0, 5 * _TOLERANCE
            )
    return past, later


def calibrated(
    problem: Problem, space: Space, u: Array, log_weights: Array, series: Dataset
) -> Accuracy:
    """The effort that the grid needs at the heaviest of the cloud's more central points."""
    weights = normalised(log_weights)
    ranks = u.argsort(axis=0).argsort(axis=0)
    order = np.argsort(
        ((ranks - weights @ ranks) ** 2).sum(axis=1) + np.where(weights > 0, 0, np.inf)
    )
    for point in u[order[:3]]:
        with suppress(GridError, ModelError):
            return Quadrature(problem.model, series).calibrate(space.values(point), _TOLERANCE)[0]
    problem.warn(
        GridWarning,
        f"No practical grid confirms the likelihood up to {series.describe(len(series) - 1)}.",
    )
    return Accuracy(1, 1)


def follow(
    problem: Problem,
    space: PriorSpace,
    cloud: tuple[Array, Array],
    begin: int,
    count: int,
    view: View,
    fresh: bool = False,
) -> Iterator[Stage]:
    """The stages from `begin` observations on, each of `count` points.

    `cloud` holds points and log weights for the posterior at `begin`. If it is `fresh`, it serves as
    the first stage. Each stage's random numbers depend on its own first day, and on nothing later.
    """
    seed, first = problem.seeds(1)[0], begin
    while True:
        block = _block(problem, space, cloud, begin, count, view, fresh, seed)
        end = block[-1].end
        if begin > 0 and search_is_due(first, end):
            # Judge the cloud with which the block began: a later one may have found the mode too late.
            lost = lost_modes(problem, space, view(block[-1].begin, end), *cloud)
            if lost is not None:
                block = _block(problem, space, cloud, begin, count, view, False, seed, lost)
        yield from block
        if block[-1].is_last(len(problem.series)):
            return
        cloud, begin, fresh = block[-1].last_cloud, block[-1].end, False


def _block(
    problem: Problem,
    space: PriorSpace,
    cloud: tuple[Array, Array],
    begin: int,
    count: int,
    view: View,
    fresh: bool,
    seed: int,
    lost: Mixture | None = None,
) -> list[Stage]:
    """The stages from `begin` until the next search for modes; with points in any `lost` ones."""
    length, first_seen = len(problem.series), int(problem.series.seen.argmax())
    next_search = max(_SEARCH_GROWTH * begin, FEWEST_FOR_MODES)
    stages: list[Stage] = []
    while True:
        stop = min(max(begin, first_seen) + int(np.clip(begin, _SHORTEST, _LONGEST)), length)
        series = view(begin, stop)
        accuracy = calibrated(problem, space, *cloud, series)
        if fresh and not stages:
            u, log_weights = cloud
            increments = _audited(problem, space, u, series, begin, accuracy)[1]
            new_size = _USUAL_SHARE * count
            stage = Stage(
                space, u, begin, log_weights, increments, series, accuracy, True, new_size
            )
        else:
            rng = np.random.default_rng([seed, begin])
            stage = _renewed(problem, space, cloud, begin, count, series, accuracy, rng, lost)
        if np.isnan(stage.sizes[stage.days]):
            raise FitError(
                f"No parameter point can explain the observation {series.describe(stage.end - 1)}. "
                "Check it, and the units."
            )
        stages.append(stage)
        if stage.is_last(length) or stage.end >= next_search:
            return stages
        cloud, begin = stage.last_cloud, stage.end


def _renewed(
    problem: Problem,
    space: PriorSpace,
    cloud: tuple[Array, Array],
    begin: int,
    count: int,
    series: Dataset,
    accuracy: Accuracy,
    rng: np.random.Generator,
    lost: Mixture | None,
) -> Stage:
    """New points. After a shock, small pilot samples first walk the proposal to the new posterior."""
    (u, log_weights), size = cloud, len(space.names)
    for attempt in range(_MOST_PILOTS + 1):
        whole = importance_ess(log_weights) > _FAIR_SHARE * _PILOT * size or attempt == _MOST_PILOTS
        try:
            proposal = fitted_proposal(u, log_weights)
        except np.linalg.LinAlgError:
            where = series.describe(begin - 1)
            raise FitError(
                f"Too few parameter points can explain the observation {where}."
            ) from None
        if lost is not None:
            proposal = Mixture(
                np.r_[(1 - _LOST_SHARE) * proposal.shares, _LOST_SHARE * lost.shares],
                np.vstack([proposal.centres, lost.centres]),
                np.vstack([proposal.roots, lost.roots]),
            )
        u = proposal.draw(count if whole else 2 * _PILOT * size, rng)
        past, increments = _audited(
            problem, space, u, series if whole else series.part(0, begin), begin, accuracy
        )
        log_weights = space.log_prior(u) + past - proposal.log_density(u)
        share = importance_ess(log_weights) / count
        if whole and (share > _FAIR_SHARE or attempt > _MOST_PILOTS // 3):
            break
    if share < _POOR_SHARE:
        problem.warn(
            ImportanceSamplingWarning,
            f"After the observation {series.describe(begin - 1)}, only {share * count:.0f} of {count} "
            "parameter points count. The posterior may have several modes or a long ridge there.",
        )
    return Stage(space, u, begin, log_weights, increments, series, accuracy)
