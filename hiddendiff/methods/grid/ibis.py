"""Adds observations to a posterior, by Chopin's iterated batch importance sampling (IBIS).

The posterior is a weighted sample of parameter points. New observations multiply a point's weight by
their exact p(new y | earlier y, θ). The points stand still until the weights' effective sample size
(ESS) falls below a threshold. Then they are *rejuvenated*: a mixture is fitted to them, and new points
are drawn from it and weighted by the whole past. So no error passes from one *stage* to the next.

Every so often the posterior is searched for a mode that the sample has lost. If there is one, the
stages since the last search are made again, with some of their points drawn from that mode.

`Ibis.stages` gives the posterior after each day. `reweighted` takes all new days as one batch, and
leaves it to its caller to rejuvenate, by a new fit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax
from scipy.stats import chi2

from hiddendiff.data.dataset import Dataset
from hiddendiff.errors import FitError, ImportanceSamplingWarning
from hiddendiff.filtering import Accuracy
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.coordinates import posterior_space, prior_spread
from hiddendiff.methods.diagnostics.multimodality import NOTABLE_MASS
from hiddendiff.methods.exact_likelihood import LogLikelihood
from hiddendiff.methods.grid.increments import audited_increments, calibrated, total_increment
from hiddendiff.methods.starts.candidates import starting_points
from hiddendiff.methods.starts.search import Search
from hiddendiff.model import Array, PriorSpace, Space
from hiddendiff.numerics import separate
from hiddendiff.numerics.importance_sampling import fitted_proposal, laplace_mixture
from hiddendiff.numerics.student_mixture import StudentMixture
from hiddendiff.numerics.weights import WeightedSample, importance_ess, normalised

ESS_THRESHOLD = 0.5  # of the ESS that the points had when they were new
_USUAL_SHARE = 0.7  # the ESS per point of a new sample, assumed of one that is carried on
_FAIR_SHARE = 0.35  # a new sample with less is drawn again, from a refitted proposal
_POOR_SHARE = 0.05  # and one that still has less than this earns a warning
_SEARCH_GROWTH = 1.25  # by which the series lengthens between two searches for lost modes
_LOST_SHARE = 0.25  # of the points are drawn from lost modes: enough to fit their shape
_PILOT = 100  # a pilot sample has twice so many points for each parameter
_MOST_PILOTS = 12  # this bounds the cost of following a shock
# The least and the most observations in a stage. Between these it has as many as came before it,
# since the ESS halves at about that point.
_SHORTEST, _LONGEST = 20, 2500
FEWEST_FOR_MODES = 30  # observations; with fewer, a sample drawn from the prior still covers all
_SEARCH_EVERY = 5  # observations: a search costs half a fit, and a mode takes days to rise
_MODE_TOLERANCE = 0.1  # of the log-likelihood, which only has to rank the modes
_REGION = 0.999  # a mode's region holds this share of its Laplace approximation
_UNDERWEIGHT = 0.05  # a mode is lost if the sample's weight there is under this share of its mass


@dataclass
class Stage:
    """One set of parameter points u, shape (n, d), and their weights from day to day.

    `first_weights` target the posterior given the first `begin` observations of `series`. Each later
    day multiplies the weights by its likelihood, until the points are replaced.
    """

    space: Space
    u: Array
    begin: int
    first_weights: Array  # as logarithms, shape (n,)
    increments: Array  # log p(y_t | earlier y, θ) of each later day, shape (n, days)
    series: Dataset
    accuracy: Accuracy
    learns: bool = True  # whether the weights follow the data
    ess_when_new: float = 0.0  # if the points are older than the stage

    @cached_property
    def log_weights(self) -> Array:
        """Before each of the days, and after the last: shape (n, days + 1)."""
        steps = self.increments if self.learns else np.zeros_like(self.increments)
        return np.cumsum(np.column_stack([self.first_weights, steps]), axis=1)

    @cached_property
    def weights(self) -> Array:
        """The same, each column summing to 1; or to NaN, once every weight has vanished."""
        with np.errstate(invalid="ignore"):
            return softmax(self.log_weights, axis=0)

    @cached_property
    def ess(self) -> Array:
        """The effective sample size of each column."""
        return 1 / (self.weights**2).sum(axis=0)

    @cached_property
    def _degenerate(self) -> Array:
        return ~(self.ess >= ESS_THRESHOLD * max(self.ess[0], self.ess_when_new))

    @cached_property
    def days(self) -> int:
        """The number of observations until the ESS falls below the threshold, or until the last."""
        later = self._degenerate[1:]
        return int(later.argmax()) + 1 if later.any() else len(later)

    @property
    def end(self) -> int:
        """How many observations are known after its last day."""
        return self.begin + self.days

    @property
    def last_sample(self) -> WeightedSample:
        """The points, with their weights after its last day."""
        return WeightedSample(self.u, self.log_weights[:, self.days])

    def is_last(self, length: int) -> bool:
        """Whether it reaches the end of a series of this length with its ESS above the threshold."""
        return self.begin == length or (self.end == length and not self._degenerate[self.days])


@dataclass
class Ibis:
    """IBIS over the series of `problem`, with `count` points in the coordinates of `space`.

    `view(known, stop)` is the series up to `stop`, as it is read when `known` observations are known.
    """

    problem: Problem
    space: PriorSpace
    count: int
    view: Callable[[int, int], Dataset]

    def __post_init__(self) -> None:
        self._seed = self.problem.seeds(1)[0]

    def stages(self, sample: WeightedSample, begin: int, carry_on: bool = False) -> Iterator[Stage]:
        """The stages that follow a `sample` of the posterior given `begin` observations.

        With `carry_on`, the sample's own points make the first stage. Each stage's random numbers
        depend on its first day, and on nothing later.
        """
        first = begin
        while True:
            block = self._block(sample, begin, carry_on)
            if begin > 0:
                # Judge the sample that began the block: a later one may have found the mode too late.
                series = self.view(block[-1].begin, block[-1].end)
                if lost := lost_modes(self.problem, self.space, series, sample, first):
                    block = self._block(sample, begin, False, lost)
            yield from block
            if block[-1].is_last(len(self.problem.series)):
                return
            sample, begin = block[-1].last_sample, block[-1].end
            carry_on = False

    def _block(
        self, sample: WeightedSample, begin: int, carry_on: bool, lost: StudentMixture | None = None
    ) -> list[Stage]:
        """The stages from `begin` until the next search for modes; with points in any `lost` ones."""
        problem, space = self.problem, self.space
        length = len(problem.series)
        first_seen = int(problem.series.seen.argmax())
        next_search = max(_SEARCH_GROWTH * begin, FEWEST_FOR_MODES)
        stages: list[Stage] = []
        while True:
            stop = max(begin, first_seen) + int(np.clip(begin, _SHORTEST, _LONGEST))
            series = self.view(begin, min(stop, length))
            accuracy = calibrated(problem, space, sample, series)
            if carry_on and not stages:
                table = audited_increments(problem, space, sample.u, series, begin, accuracy)
                ess_when_new = _USUAL_SHARE * self.count
            else:
                sample, table = self.rejuvenate(sample, begin, series, accuracy, lost)
                ess_when_new = 0.0
            u, log_weights = sample
            stage = Stage(space, u, begin, log_weights, table[:, 1:], series, accuracy)
            stage.ess_when_new = ess_when_new
            if np.isnan(stage.ess[stage.days]):
                raise FitError(
                    "No parameter point can explain the observation "
                    f"{series.describe(stage.end - 1)}. Check it, and the units."
                )
            stages.append(stage)
            if stage.is_last(length) or stage.end >= next_search:
                return stages
            sample, begin = stage.last_sample, stage.end

    def rejuvenate(
        self,
        sample: WeightedSample,
        begin: int,
        series: Dataset,
        accuracy: Accuracy,
        lost: StudentMixture | None,
    ) -> tuple[WeightedSample, Array]:
        """A new sample of the same posterior, and its points' `daily_increments`.

        After a shock, small pilot samples first walk the proposal to the new posterior.
        """
        space = self.space
        rng = np.random.default_rng([self._seed, begin])
        pilot_size = _PILOT * len(space.names)
        where = series.describe(begin - 1)
        ess = importance_ess(sample.log_weights)
        for attempt in range(_MOST_PILOTS + 1):
            is_pilot = ess <= _FAIR_SHARE * pilot_size and attempt < _MOST_PILOTS
            try:
                proposal = fitted_proposal(*sample)
            except np.linalg.LinAlgError:
                message = f"Too few parameter points can explain the observation {where}."
                raise FitError(message) from None
            if lost:
                proposal = StudentMixture.blend([proposal, lost], [1 - _LOST_SHARE, _LOST_SHARE])
            u = proposal.draw(2 * pilot_size if is_pilot else self.count, rng)
            part = series.part(0, begin) if is_pilot else series
            table = audited_increments(self.problem, space, u, part, begin, accuracy)
            sample = WeightedSample(u, space.log_prior(u) + table[:, 0] - proposal.log_density(u))
            ess = importance_ess(sample.log_weights)
            if not is_pilot and (ess > _FAIR_SHARE * self.count or attempt > _MOST_PILOTS // 3):
                break
        if ess < _POOR_SHARE * self.count:
            self.problem.warn(
                ImportanceSamplingWarning,
                f"After the observation {where}, only {ess:.0f} of {self.count} parameter points "
                "count. The posterior may have several modes or a long ridge there.",
            )
        return sample, table


def reweighted(problem: Problem, x: Array, log_weights: Array, begin: int) -> Array | None:
    """The log weights (n,) of draws x (n, d), in natural units, after the days from `begin` on.

    None if the draws need rejuvenating: their ESS is below the threshold, or they have lost a mode.
    """
    space = posterior_space(problem.model, problem.series)
    u = space.unconstrain(x)
    moved = np.r_[True, np.diff(x, axis=0).any(axis=1)]  # a chain often stays where it is
    gains = total_increment(problem, space, u[moved], begin)
    if gains is None:
        return None
    sample = WeightedSample(u, log_weights + gains[np.cumsum(moved) - 1])
    if importance_ess(sample.log_weights) < ESS_THRESHOLD * len(u):
        return None
    return None if lost_modes(problem, space, problem.series, sample, begin) else sample.log_weights


def lost_modes(
    problem: Problem, space: PriorSpace, series: Dataset, sample: WeightedSample, begin: int
) -> StudentMixture | None:
    """Laplace approximations of the notable modes, given `series`, that the sample misses.

    None if it misses none, or if no search has fallen due since the series had the length `begin`.

    New data can raise a mode where there was no mass. Reweighting never finds it: the weights of the
    points in the old mode may stay perfectly even while the posterior moves away.
    """
    is_due = begin // _SEARCH_EVERY < len(series) // _SEARCH_EVERY
    if not is_due or series.seen.sum() < FEWEST_FOR_MODES or not np.ptp(series.present):
        return None
    model = problem.model
    weights = normalised(sample.log_weights)
    u, weights = sample.u[weights > 0], weights[weights > 0]
    likelihood = LogLikelihood(replace(problem, series=series), space, _MODE_TOLERANCE)
    starts = np.vstack([weights @ u, starting_points(model, series, space, thorough=True)])
    try:
        peaks = likelihood.peaks(Search(model, space, starts))
    except FitError:  # no start has a grid, which the sample's own checks report
        return None
    modes = separate(likelihood.coarse_log_density, peaks)
    laplace = laplace_mixture(modes, prior_spread(model, space))
    masses = softmax([mode.value for mode in modes] + laplace.log_volumes)
    _, squared_distances = laplace.terms(u)
    held = (squared_distances < chi2.ppf(_REGION, u.shape[1])) @ weights
    lost = (masses > NOTABLE_MASS) & (held < _UNDERWEIGHT * masses)
    if not lost.any():
        return None
    shares = np.full(lost.sum(), 1 / lost.sum())
    return StudentMixture(shares, laplace.centres[lost], laplace.roots[lost])
