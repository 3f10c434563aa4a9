"""Warnings that a likelihood or a posterior has several modes."""

import numpy as np

from hiddendiff.errors import MultimodalityWarning
from hiddendiff.methods.contract import Problem
from hiddendiff.model import Array, Space
from hiddendiff.numerics import Mode

NOTABLE_MASS = 0.01  # a mode with less of the posterior hardly moves a 95% interval
_RIVAL = 3.0  # a mode this near the highest has about 5% of its likelihood


def _described(space: Space, u: Array) -> str:
    return ", ".join(f"{n} = {x:.3g}" for n, x in zip(space.names, space.constrain(u), strict=True))


def warn_of_rivals(problem: Problem, space: Space, modes: list[Mode]) -> None:
    """Say so if the first of the modes is not clearly higher than the others."""
    top = modes[0].value
    if rivals := [mode for mode in modes[1:] if mode.value > top - _RIVAL]:
        listed = "; ".join(f"{_described(space, m.u)} ({top - m.value:.2f} lower)" for m in rivals)
        problem.warn(
            MultimodalityWarning,
            f"The likelihood has several modes. The estimate and its intervals describe the highest, "
            f'but the data hardly prefer it to: {listed}. Method "exact" weighs them all; bounds '
            "choose one.",
        )


def count_posterior_modes(problem: Problem, space: Space, centres: Array, masses: Array) -> int:
    """How many of the modes at `centres` (m, d) have notable `masses` (m,). Warns if several do."""
    held = [mode for mode in np.argsort(-masses) if masses[mode] >= NOTABLE_MASS]
    if len(held) > 1:
        listed = "; ".join(f"{masses[m]:.0%} near {_described(space, centres[m])}" for m in held)
        problem.warn(
            MultimodalityWarning,
            f"The posterior has several modes: {listed}. The draws weigh them all, but a mean and "
            "an sd describe them poorly. Plot the draws, or choose one mode with bounds.",
        )
    return len(held)
