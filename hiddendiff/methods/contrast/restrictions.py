"""Hansen's J: there are more moments than parameters, so what is left of their gaps tests the model.

The same test on each group of moments says where the data contradict it. With so many moments J has
little power, so a second test looks in one direction alone: at the commonest fault, a wrong noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from hiddendiff.errors import MisspecificationWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.methods.contrast.moments import Moments
from hiddendiff.methods.contrast.weighting import GmmFit, inverse_root
from hiddendiff.model import Array
from hiddendiff.results.answer import Answer

_REJECT = 0.001  # strict, since every fit is tested and the p-values are only approximate
_IDENTIFIED = 0.1  # if the parameters can mimic all but this share of more noise, it is not tested
_SHORT_MEMORY = 10  # steps: the bands of lags are reported as shorter or longer than this
_RIDGE = 1.0  # with less, the tests reject too often in short series


class _Test(NamedTuple):
    statistic: float
    expected: float  # under the model
    p_value: float


def judge_restrictions(problem: Problem, found: GmmFit, answer: Answer) -> None:
    """Add the tests to the answer, and warn if they reject the model."""
    weighted, solution = found.weighted, found.solution
    gaps = weighted.gaps(problem.model.space(), solution.u[None])[0]
    # Fitting takes the gaps' part along the Jacobian away.
    fitted, _ = np.linalg.qr(solution.jacobian)
    projection = np.linalg.solve(weighted.whitener, fitted) @ (fitted.T @ weighted.whitener)
    leaves = np.eye(len(gaps)) - projection
    leftover = leaves @ weighted.covariance @ leaves.T

    def test(rows: Array) -> _Test:
        root = inverse_root(weighted.covariance[np.ix_(rows, rows)], _RIDGE)
        return _against_null(root @ gaps[rows], root @ leftover[np.ix_(rows, rows)] @ root.T)

    statistic, expected, p_value = test(np.ones(len(gaps), bool))
    answer.statistics |= {"j_statistic": statistic, "j_expected": expected, "j_p_value": p_value}
    tests = {name: test(rows) for name, rows in _groups(weighted.moments).items()}
    if p_value < _REJECT:
        worst, *rest = sorted(tests, key=lambda name: tests[name].p_value)
        rejected = [worst, *(name for name in rest if tests[name].p_value < _REJECT)]
        named = (f"{name} (p = {tests[name].p_value:.1g})" for name in rejected)
        problem.warn(
            MisspecificationWarning,
            f"The over-identifying restrictions are rejected (J = {statistic:.1f}, against "
            f"{expected:.1f} expected; p = {p_value:.1g}): no parameter value fits all the "
            f"moments. The data contradict the model most in {'; '.join(named)}.",
        )
    score = _noise_score(problem, found, fitted)
    if score is not None:
        noise = tests["the size of the noise"] = _Test(score**2, 1.0, 2 * stats.norm.sf(abs(score)))
        if noise.p_value < _REJECT:
            problem.warn(MisspecificationWarning, _noise_message(problem, score))
    columns = dict(zip(_Test._fields, np.array([*tests.values()]).T, strict=True))
    columns["moments"] = np.array(list(tests))
    answer.groups["moment_tests"] = {name: (("moments",), v) for name, v in columns.items()}


def _noise_score(problem: Problem, found: GmmFit, fitted: Array) -> float | None:
    """A standard normal statistic that more noise makes positive; None if the noise is estimated.

    `fitted` (m, d) is an orthonormal basis of the whitened gaps' Jacobian.
    """
    weighted = found.weighted
    values = problem.model.space().values(found.solution.u)
    values = {name: np.array([value]) for name, value in values.items()}
    nudge = 1e-4 / weighted.moments.features.cutoff**2
    more, less = (weighted.moments.expected(values, extra)[0] for extra in (nudge, -nudge))
    direction = weighted.whitener @ (more - less)
    beyond = direction - fitted @ (fitted.T @ direction)
    if np.linalg.norm(beyond) < _IDENTIFIED * np.linalg.norm(direction):
        return None
    weights = weighted.whitener.T @ beyond
    sd = np.sqrt(weights @ weighted.covariance @ weights)
    return float(-beyond @ found.solution.residuals / sd)


def _noise_message(problem: Problem, score: float) -> str:
    more = score > 0
    fault = f"the noise is {'larger' if more else 'smaller'} than the model says"
    remedy = "Estimate its variance."
    if problem.model.observation.takes_returns:
        fault = f"the returns have {'heavier' if more else 'lighter'} tails than the model allows"
        remedy = "Try Student-t returns." if more else "Look for limits on the daily move."
        if getattr(problem.model.observation, "student", False):
            remedy = "Trust a likelihood method for nu."
    return (
        f"Single observations vary {'more' if more else 'less'} than their dependence on each "
        f"other explains ({abs(score):.1f} standard errors): {fault}. Methods will disagree, since "
        f"each bends to that in its own way. {remedy}"
    )


def _groups(moments: Moments) -> dict[str, Array]:
    """Which moments speak of each trait of the data."""
    band, earlier, later = np.nonzero(moments.kept)
    even = moments.features.even
    memory = moments.memories[band]
    paired = (earlier > 0) & (earlier < even)
    groups = {
        "the distribution of single observations": (earlier == 0) & (later < even),
        "the symmetry of returns": later >= even,
        "the dependence at lag 1": paired & (band == 0),
        "the dependence over about 2 to 10 steps": paired & (band > 0) & (memory <= _SHORT_MEMORY),
        "the dependence over longer spans": paired & (memory > _SHORT_MEMORY),
        "the effect of a return's sign on later ones": earlier >= even,
    }
    return {name: rows for name, rows in groups.items() if rows.any()}


def _against_null(residuals: Array, covariance: Array) -> _Test:
    """The sum of squares, its mean under the model, and its p-value.

    Its law is a weighted sum of χ²₁ in the limit, and has a longer tail before that. A log-normal
    law with the same mean and variance stands for it.
    """
    statistic, mean = float(residuals @ residuals), float(np.trace(covariance))
    spread = np.log1p(2 * (covariance**2).sum() / mean**2)
    p_value = stats.lognorm.sf(statistic, np.sqrt(spread), scale=mean * np.exp(-spread / 2))
    return _Test(statistic, mean, float(p_value))
