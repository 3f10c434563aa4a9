"""Monte Carlo EM (Wei and Tanner).

The E step draws paths from a particle smoother. The M step maximises Q, their mean log density.
EM moves by (complete information)⁻¹ ∇Q, which is minute where the state holds most of the
information. After a few such steps, Louis's acceleration puts the observed information in its place.
The paths multiply until both the step and its Monte Carlo error are small beside a standard error.

The observed information comes from a parabola through particle estimates of the likelihood. Louis's
identity would give it as a difference of two terms that agree to 99% in a persistent model, which no
practical number of paths can resolve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from pydantic import Field

from hiddendiff.errors import ConvergenceWarning
from hiddendiff.filtering.particle import ParticleFilter
from hiddendiff.methods.contract import MethodOptions, Problem
from hiddendiff.methods.coordinates import standardised
from hiddendiff.methods.diagnostics.frequentist import sampling_answer, warn_if_tangled
from hiddendiff.methods.starts import tuning
from hiddendiff.methods.starts.search import Search
from hiddendiff.methods.starts.tuning import TranslatedProblem, best_starts, choose_filter
from hiddendiff.model import Array, Generator, Space, Values
from hiddendiff.numerics import Limits, Mode, central_differences, invert, maximise
from hiddendiff.results.answer import Answer
from hiddendiff.runtime import progress, workers

_LIKELIHOOD_VARIANCE = 0.15  # of the estimates that the information is fitted to
_FIRST_RUNS, _MOST_RUNS = 6, 128  # independent smoother runs in an accelerated step
_HISTORY = 4_000_000  # particles times observations that one smoother run may hold
_EM_PARTICLES, _EM_THINNING = 200, 20  # a plain step only nears the peak, so ten paths will do
_SMOOTHER_PARTICLES = 300  # its bias falls as 1 / count, however precise the likelihood already is
# Steps, in standard errors.
_LONGEST_STEP = 2.0  # the information was probed no further out
_RETUNE_BEYOND = 1.5  # the filter's guide no longer suits
_REPROBE_BEYOND = 1.0  # nor does the information
_SHORT_STEP = 0.6  # the peak is near, so more runs are worth their cost
_RADIUS = 2.0  # in standard errors: the likelihood falls by about 2
_MOST_CHANGE = 16.0  # of a variance, in one refinement
_WIDEST = 1.0  # a probing sd on a log or logit scale


class Options(MethodOptions):
    em_steps: int = Field(10, ge=1)
    """How many plain EM steps come before the accelerated ones."""
    iterations: int = Field(15, ge=0)
    """The most accelerated steps."""
    tolerance: float = Field(0.1, gt=0)
    """The Monte Carlo error at which to stop, in standard errors."""
    max_particles: int = Field(2000, ge=20)
    """The most particles in one run of the smoother."""


@dataclass
class _Smoothing:
    """The filter that suits the current estimate, and what EM computes with it.

    The problem is translated, so that its paths stay put when a coefficient moves.
    """

    translated: TranslatedProblem
    space: Space
    parallel: workers.Map
    limits: Limits
    count: int = 50

    def __post_init__(self) -> None:
        self.problem = self.translated.problem

    def values_at(self, u: Array) -> Values:
        """The translated model's parameters at a point."""
        return self.translated.translation.values(self.space.values(u))

    def q_function(self, paths: Array, points: Array, stencil: bool = False) -> Array:
        """Q, the mean log density of the paths and the data, at each of the points (n, d)."""
        return np.array([self.filter.log_joint(self.values_at(u), paths) for u in points])

    def em_step(self, u: Array, steps: Array | None) -> Mode:
        """The peak of Q for paths drawn at u. `steps` are those of the last peak's stencil."""
        values = self.values_at(u)
        self.filter: ParticleFilter = tuning.guided_at(self.problem, values)
        paths = self.filter.smooth(values, _EM_PARTICLES, self.problem.rng)
        q = partial(self.q_function, paths[:, ::_EM_THINNING].copy())
        return maximise(q, u, self.limits, steps, tolerance=1e-2)

    def scores(self, u: Array, steps: Array, runs: int) -> Array:
        """∇Q from each smoother run, shape (runs, d); by Fisher's identity, its mean is the score."""
        values = self.values_at(u)

        def one(rng: Generator) -> Array:
            paths = self.filter.smooth(values, self.count, rng)
            return central_differences(partial(self.q_function, paths), u, steps)

        return np.array(list(self.parallel(one, self.problem.rng.spawn(runs))))

    def log_likelihoods(self, points: Array) -> Array:
        """A particle estimate at each of the points (n, d)."""

        def one(u: Array, rng: Generator) -> float:
            return self.filter.run(self.values_at(u), self.count, rng)[0]

        return np.array(list(self.parallel(one, points, self.problem.rng.spawn(len(points)))))

    def retune(self, u: Array, most: int) -> None:
        """Choose the filter for the point u, and its size, of at most so many particles."""
        most = min(most, max(_HISTORY // len(self.problem.series), 20))
        choice = choose_filter(self.problem, self.values_at(u), _LIKELIHOOD_VARIANCE, most)
        self.filter = choice.filter
        self.count = min(max(choice.count, _SMOOTHER_PARTICLES), most)


def run(problem: Problem, options: Options) -> Answer:
    """Take plain EM steps, and then accelerated ones until the stopping rule is met."""
    model = problem.model
    space = standardised(model, problem.series, model.space())
    search = Search.of(model, problem.series, space)
    translated = TranslatedProblem(problem)
    trace = [best_starts(problem, search, translated.guided_estimator)[0]]
    steps = None
    with workers.threads(problem.cores) as parallel, progress.task("mcem") as advance:
        smoothing = _Smoothing(translated, space, parallel, search.limits)

        def record(u: Array) -> None:
            trace.append(u)
            advance(1)

        for _ in range(options.em_steps):
            peak = smoothing.em_step(trace[-1], steps)
            steps = peak.steps
            record(peak.u)
        information, error, converged = _accelerate(smoothing, peak, options, record)
    if not converged:
        problem.warn(
            ConvergenceWarning,
            f"MCEM stopped before its steps and their Monte Carlo error fell below "
            f"{options.tolerance:g} standard errors. Raise iterations or max_particles.",
        )
    warn_if_tangled(problem, information)
    answer = sampling_answer(problem, search, trace[-1], *invert(information), "wald")
    answer.statistics = {"iterations": len(trace) - 1, "monte_carlo_error": error}
    path = space.constrain(np.array(trace))
    answer.groups["iterations"] = {"estimate": (("iteration", "parameter"), path)}
    return answer


def _accelerate(
    smoothing: _Smoothing, peak: Mode, options: Options, record: Callable[[Array], None]
) -> tuple[Array, float, bool]:
    """`record` each step; return the information, the last step's error, and whether it converged."""
    u = peak.u
    limits = smoothing.limits

    smoothing.retune(u, options.max_particles)
    root = 2 * np.linalg.cholesky(invert(peak.curvature)[0])  # Q is sharper than the likelihood
    for _ in range(2):
        root, _ = _probe(smoothing, u, root)
    runs = _FIRST_RUNS
    error = moved = np.inf
    for _ in range(options.iterations):
        if moved > _REPROBE_BEYOND:
            root, _ = _probe(smoothing, u, root)
        scores = smoothing.scores(u, peak.steps, runs)
        score = scores.mean(axis=0)
        free = limits.free(u, score)
        covariance = root @ root.T
        gain = np.zeros_like(covariance)
        gain[np.ix_(free, free)] = np.linalg.inv(np.linalg.inv(covariance)[np.ix_(free, free)])
        moves = scores @ gain / np.sqrt(np.diag(covariance))  # in standard errors
        error = float(moves.std(axis=0, ddof=1).max() / np.sqrt(runs))
        moved = float(np.abs(moves.mean(axis=0)).max())
        u = limits.clip(u + gain @ score * _LONGEST_STEP / max(moved, _LONGEST_STEP))
        record(u)
        if error < options.tolerance and moved < 3 * options.tolerance:  # noise could make that
            return (_probe(smoothing, u, root)[1] + _probe(smoothing, u, root)[1]) / 2, error, True
        if moved > _RETUNE_BEYOND:
            smoothing.retune(u, options.max_particles)
        elif moved < max(4 * error, _SHORT_STEP):
            # The error is itself noisy: aim a little below the tolerance, and at most halve it.
            wanted = 1.3 * runs * (error / options.tolerance) ** 2
            runs = int(np.clip(wanted, runs, min(4 * runs, _MOST_RUNS)))
    return _probe(smoothing, u, root)[1], error, False


def _probe(smoothing: _Smoothing, u: Array, root: Array) -> tuple[Array, Array]:
    """Probe around u (d,); return a better `root`, and the information found, both (d, d).

    `root` times its transpose is the supposed covariance.
    Probes come in opposite pairs, whose sums hold neither the gradient nor the skewness.
    """
    size = len(u)
    rng, unitless = smoothing.problem.rng, smoothing.limits.unitless
    turns = [np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(2 * size + 4)]
    directions = _RADIUS * np.vstack([*turns, np.zeros((size + 1, size))])
    moves = directions @ root.T
    ahead, behind = np.split(smoothing.log_likelihoods(np.vstack([u + moves, u - moves])), 2)
    rows, columns = np.triu_indices(size)
    products = directions[:, rows] * directions[:, columns] * np.where(rows == columns, 1, 2)
    design = np.column_stack([np.ones(len(moves)), -products / 2])
    log_densities = (ahead + behind) / 2
    if not np.isfinite(log_densities).all():  # the probes went too far
        return root / 3, np.zeros((size, size))
    curvature = np.zeros((size, size))
    coefficients = np.linalg.lstsq(design, log_densities)[0]
    curvature[rows, columns] = curvature[columns, rows] = coefficients[1:]
    eigenvalues, axes = np.linalg.eigh(curvature)
    better = root @ axes / np.sqrt(np.clip(eigenvalues, 1 / _MOST_CHANGE, _MOST_CHANGE))
    lengths, principal = np.linalg.eigh(better[unitless].T @ better[unitless])
    better = better @ principal / np.sqrt(np.maximum(lengths / _WIDEST**2, 1))
    inverse = np.linalg.inv(root)
    return better, inverse.T @ curvature @ inverse
