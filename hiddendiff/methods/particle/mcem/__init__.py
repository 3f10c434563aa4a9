"""Monte Carlo EM (Wei and Tanner).

The E step draws paths from a particle smoother. The M step maximises Q, their mean log density.
EM moves by (complete information)⁻¹ ∇Q, which is minute where the state holds most of the
information. After a few such steps, Louis's acceleration puts the observed information in its place.
The paths multiply until both the step and its Monte Carlo error are small beside a standard error.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from hiddendiff.errors import ConvergenceWarning
from hiddendiff.filtering.particle import ParticleFilter
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.coordinates import standardised
from hiddendiff.methods.diagnostics import frequentist
from hiddendiff.methods.particle.mcem.information import refine
from hiddendiff.methods.starts.candidates import starting_points
from hiddendiff.methods.starts.tuning import (
    TranslatedProblem,
    best_starts,
    choose_filter,
    guided_at,
)
from hiddendiff.model.formulas import Array, Values
from hiddendiff.numerics.optimiser import Limits, Mode, Objective, maximise, search_limits
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress, workers

_LIKELIHOOD_VARIANCE = 0.15  # of the estimates that the information is fitted to
_FIRST_RUNS, _MOST_RUNS = 6, 128  # independent smoother runs in an accelerated step
_HISTORY = 4_000_000  # particles times observations that one smoother run may hold


class Options(MethodOptions):
    em_steps: int = Field(
        10, ge=1, description="How many plain EM steps come before the accelerated ones."
    )
    iterations: int = Field(15, ge=0, description="The most accelerated steps.")
    tolerance: float = Field(
        0.1, gt=0, description="The Monte Carlo error at which to stop, in standard errors."
    )
    max_particles: int = Field(
        2000, ge=20, description="The most particles in one run of the smoother."
    )


@dataclass
class _Search:
    """The current estimate, and the filter that suits it.

    The model of `problem` is translated, so that its paths stay put when a coefficient moves.
    `values_at` gives its parameters at a point u.
    """

    problem: Problem
    values_at: Callable[[Array], Values]
    parallel: workers.Map
    limits: Limits
    filter: ParticleFilter
    count: int = 50

    def q_function(self, paths: Array) -> Objective:
        return lambda points, close: np.array(
            [self.filter.log_joint(self.values_at(u), paths) for u in points]
        )

    def em_step(self, u: Array, steps: Array | None) -> Mode:
        values = self.values_at(u)
        self.filter = guided_at(self.problem, values)
        paths = self.filter.smooth(values, 200, self.problem.rng)[:, ::20].copy()
        return maximise(self.q_function(paths), u, self.limits, steps, 1e-2)

    def scores(self, u: Array, steps: Array, runs: int) -> Array:
        """∇Q from each of several smoother runs; by Fisher's identity, its mean is the score."""
        values = self.values_at(u)
        nudges = np.diag(steps)

        def one(rng: np.random.Generator) -> Array:
            q = self.q_function(self.filter.smooth(values, self.count, rng))
            return (q(u + nudges, True) - q(u - nudges, True)) / (2 * steps)

        return np.array(list(self.parallel(one, self.problem.rng.spawn(runs))))

    def log_likelihoods(self, points: Array) -> Array:
        def one(u: Array, rng: np.random.Generator) -> float:
            return self.filter.run(self.values_at(u), self.count, rng)[0]

        return np.array(list(self.parallel(one, points, self.problem.rng.spawn(len(points)))))

    def retune(self, u: Array, most: int) -> None:
        values = self.values_at(u)
        most = min(most, max(_HISTORY // len(self.problem.series), 20))
        choice = choose_filter(self.problem, values, _LIKELIHOOD_VARIANCE, most)
        # The smoother's bias falls as 1 / count, however precise the likelihood already is.
        self.filter, self.count = choice.filter, min(max(choice.count, 300), most)


def run(problem: Problem, options: Options) -> Answer:
    """Take plain EM steps, and then accelerated ones until the stopping rule is met."""
    model = problem.model
    space = standardised(model, problem.series, model.space())
    starts = starting_points(model, problem.series, space, model.boxes())
    translated = TranslatedProblem(problem)
    translation = translated.translation
    u = best_starts(problem, space, starts, translated.guided_estimator)[0]
    limits, trace, steps = search_limits(space, u, model.boxes()), [u], None
    with workers.threads(problem.cores) as parallel, progress.task("mcem") as advance:
        search = _Search(
            translated.problem,
            lambda u: translation.values(space.values(u)),
            parallel,
            limits,
            ParticleFilter(translation.model, translation.series),
        )
        for _ in range(options.em_steps):
            peak = search.em_step(trace[-1], steps)
            steps = peak.steps
            trace.append(peak.u)
            advance(1)
        information, error, converged = _accelerate(search, peak, options, trace, advance)
    if not converged:
        problem.warn(
            ConvergenceWarning,
            f"MCEM stopped before its steps and their Monte Carlo error fell below "
            f"{options.tolerance:g} standard errors. Raise iterations or max_particles.",
        )
    frequentist.warn_if_tangled(problem, information)
    estimate = frequentist.in_plain_coordinates(space, trace[-1], *frequentist.invert(information))
    limits = search_limits(space.plain(), u, model.boxes())
    answer = frequentist.sampling_answer(problem, *estimate, limits, "wald")
    answer.statistics = {"iterations": len(trace) - 1, "monte_carlo_error": error}
    path = space.constrain(np.array(trace))
    answer.groups["iterations"] = {"estimate": (("iteration", "parameter"), path)}
    return answer


def _accelerate(
    search: _Search, peak: Mode, options: Options, trace: list[Array], advance: progress.Advance
) -> tuple[Array, float, bool]:
    """Extend `trace`; return the information, the last step's error, and whether it converged."""
    u, limits, rng = peak.u, search.limits, search.problem.rng
    root = np.linalg.cholesky(frequentist.invert(peak.curvature)[0]) * 2

    def probe(root: Array) -> tuple[Array, Array]:
        return refine(search.log_likelihoods, u, root, limits.unitless, rng)

    search.retune(u, options.max_particles)
    for _ in range(2):
        root, _ = probe(root)
    runs, error, moved = _FIRST_RUNS, np.inf, np.inf
    for _ in range(options.iterations):
        if moved > 1:
            root, _ = probe(root)
        scores = search.scores(u, peak.steps, runs)
        score = scores.mean(axis=0)
        free = ~(((u <= limits.lower) & (score < 0)) | ((u >= limits.upper) & (score > 0)))
        covariance, gain = root @ root.T, np.zeros((len(u), len(u)))
        gain[np.ix_(free, free)] = np.linalg.inv(np.linalg.inv(covariance)[np.ix_(free, free)])
        moves = scores @ gain / np.sqrt(np.diag(covariance))  # in standard errors
        error = float(moves.std(axis=0, ddof=1).max() / np.sqrt(runs))
        moved = float(np.abs(moves.mean(axis=0)).max())
        u = np.clip(u + gain @ score * 2 / max(moved, 2), limits.lower, limits.upper)
        trace.append(u)
        advance(1)
        if error < options.tolerance and moved < 3 * options.tolerance:
            return (probe(root)[1] + probe(root)[1]) / 2, error, True
        if moved > 1.5:
            search.retune(u, options.max_particles)
        elif moved < max(4 * error, 0.6):
            wanted = 1.3 * runs * (error / options.tolerance) ** 2
            runs = int(np.clip(wanted, runs, min(4 * runs, _MOST_RUNS)))
    return probe(root)[1], error, False
