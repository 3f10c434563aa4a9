"""Parameters and their priors, in Stan's words."""

import numpy as np

from hiddendiff.methods.nuts.stan.notation import number
from hiddendiff.model import Interval
from hiddendiff.model.priors import Beta, HalfNormal, Prior

_STAN_NAMES = {"halfnormal": "normal", "inverse-gamma": "inv_gamma"}  # the others are the same


def declaration(name: str, interval: Interval) -> str:
    """A variable that lies in an interval."""
    ends = [f"{side}={number(end)}" for side, end in interval._asdict().items() if np.isfinite(end)]
    return f"real<{', '.join(ends)}> {name};" if ends else f"real {name};"


def statements(name: str, prior: Prior) -> list[str]:
    """That a variable has this prior. Its declaration truncates the prior, which adds a constant."""
    value = f"square({name})" if prior.on == "square" else name
    arguments = list(prior.arguments.values())
    if isinstance(prior, HalfNormal):
        arguments.insert(0, 0.0)
    if isinstance(prior, Beta):
        arguments = [prior.alpha, prior.beta]
        if prior.lower:
            value = f"({value} {'-' if prior.lower > 0 else '+'} {number(abs(prior.lower))})"
        if (width := prior.upper - prior.lower) != 1:
            value = f"{value} / {number(width)}"
    distribution = _STAN_NAMES.get(prior.distribution, prior.distribution)
    lines = [f"{value} ~ {distribution}({', '.join(map(number, arguments))});"]
    if prior.on == "square":
        lines.append(f"target += log(2 * {name});  // the Jacobian of the square")
    return lines
