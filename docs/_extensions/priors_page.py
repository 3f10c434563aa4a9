"""Writes priors.md from the built-in models: `python docs/_extensions/priors_page.py`."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import stats

import hiddendiff as hd

PAGE = Path(__file__).parents[1] / "priors.md"
_LEVELS = [0.025, 0.5, 0.975]
_LOG2_POINTS = 15  # of Sobol's sequence, which stands for the joint prior without random error
_TRADING_DAYS = 252
_OPENING = """# Default priors

A model's parameters have independent priors. Each is cut off at its bounds, and where the state has
no stationary law. The Bayesian methods use them; `mle`, `mcem`, `qml`, `contrast` and `contrast-gmm`
keep only the bounds.

Most priors assume a unit for the data, which `hiddendiff models NAME` states. Check the last column
against what you know, and [replace a prior](models.md#the-spec) that does not suit. Each triple is
the prior's 2.5% point, **median** and 97.5% point. A *half-life* is the number of observations in
which the state's expected distance from its mean halves. The last column draws every parameter
from its prior, and not only that of its row.
"""
_CLOSING = """## Notes

The prior of `phi` in `sv` favours a far shorter half-life than daily volatility has. A long series
overrules it; for a short one, consider that of `sv-ksc`.

`Normal` takes a mean and an sd, `LogNormal` those of the logarithm, and `Gamma` a shape and a rate.
A covariate's coefficient has the prior {coefficient}, and the `size` of negative binomial counts
{size}. `hd.plot_prior_posterior` shows how far the data moved each prior.
"""


def _kind(model):
    """The heading under which a model is listed."""
    if not model.observation.takes_returns:
        return "Measurements and counts"
    if model.observation.log_link:
        return "Daily decimal returns, whose annual variance is the state"
    return "Returns, whose log variance is the state"


def _half_life(model, p):
    if "phi" in p:
        return "half-life", np.log(0.5) / np.log(abs(p["phi"]))
    rate = p["growth"] if "growth" in p else p["kappa"]
    where = " near the mean" if model.state.family == "hyperbolic" else ""
    return f"half-life{where}", np.log(2) / (rate * model.state.dt)


def _level(model, p):
    if isinstance(model.observation, hd.Counts):
        return "typical count", np.exp(p["mu"])
    if not model.observation.takes_returns or "level" in p:
        return "the state's mean", None
    if model.observation.log_link:
        return "annual volatility in %", 100 * np.sqrt(p["mu"])
    return "a return's typical sd", np.exp(p["mu"] / 2)


def _spread(model, p):
    family = model.state.family
    if family == "ar1":
        return "the state's sd", p["sigma"] / np.sqrt(1 - p["phi"] ** 2)
    if family == "cir":
        return "the state's sd", np.sqrt(p["mu"] * p["sigma2"] / (2 * p["kappa"]))
    if family in ("vasicek", "gompertz"):
        return "the state's sd", np.sqrt(p["sigma2"] / (2 * p.get("kappa", p.get("growth"))))
    where = " from the mean" if family == "modified-cir" else ""
    return f"sd of one step{where}", np.sqrt(p["sigma2"] * model.state.dt)


def _far_returns(model, p):
    nu = p["nu"]
    return "returns beyond 4 sds in 10,000", 2e4 * stats.t.sf(4 * np.sqrt(nu / (nu - 2)), nu)


# For each parameter: what it means, and that quantity at the prior's points p, if it is another.
_MEANINGS = {
    **dict.fromkeys(["kappa", "growth", "phi"], _half_life),
    **dict.fromkeys(["sigma", "sigma2"], _spread),
    "mu": _level,
    "nu": _far_returns,
    "level": lambda model, p: ("a return's typical sd", np.exp((p["level"] + p["mu"]) / 2)),
    "capacity": lambda model, p: ("the typical population", None),
    "noise_variance": lambda model, p: ("the noise's sd", np.sqrt(p["noise_variance"])),
    "rho": lambda model, p: ("leverage of either sign", None),
    "drift": lambda model, p: ("annual mean return in %", 100 * p["drift"]),
    "jump_probability": lambda model, p: ("jumps a year", _TRADING_DAYS * p["jump_probability"]),
    "jump_mean": lambda model, p: ("mean jump in %", 100 * p["jump_mean"]),
    "jump_sd": lambda model, p: ("a jump's sd in %", 100 * p["jump_sd"]),
    "bias": lambda model, p: ("realized over true variance", np.exp(p["bias"])),
    "measure_sd": lambda model, p: ("sd of the log measure's error", None),
}


def _number(value):
    """Two significant digits, or three where two would round a correlation to 1."""
    text = f"{float(f'{value:.2g}'):,g}" if not 0.99 < abs(value) < 1 else f"{value:.3f}"
    return text.replace("e-0", "e-").replace("e+0", "e").replace("-", "−")


def _triple(values):
    lower, median, upper = np.quantile(values, _LEVELS)
    median = 0.0 if abs(median) < 1e-3 * min(-lower, upper) else median  # of a symmetric prior
    return f"{_number(lower)}, **{_number(median)}**, {_number(upper)}"


def _prior(parameter):
    prior = parameter.prior
    arguments = ", ".join(f"{value:.3g}" for value in prior.arguments.values())
    text = f"{type(prior).__name__}({arguments})"
    if isinstance(prior, hd.Beta):
        text = f"Beta({prior.alpha:g}, {prior.beta:g}) on ({prior.lower:g}, {prior.upper:g})"
    if prior.on == "square":
        text += " for its square"
    if parameter.bounds and parameter.bounds != tuple(prior.support):
        text += " within [{:g}, {:g}]".format(*parameter.bounds)
    return text.replace("-", "−").replace("inf", "∞")


def _rows(model):
    """For each parameter: its name, its prior, its range, and what that implies."""
    levels = stats.qmc.Sobol(len(model.free), scramble=False).random_base2(_LOG2_POINTS)
    levels += 0.5 / len(levels)  # from the edges of the strata to their middles
    points = dict(zip(model.free, model.prior_space().quantiles(levels).T, strict=True))
    for name in model.free:
        meaning, values = _MEANINGS[name](model, points)
        implied = meaning if values is None else f"{meaning}: {_triple(values)}"
        yield name, _prior(model.parameters[name]), _triple(points[name]), implied


def text():
    """The whole page. Models that share a row are listed in it together."""
    tables = defaultdict(lambda: defaultdict(list))
    for name in sorted(
        hd.list_models(), key=lambda name: (name != "cir", not name.startswith("sv"), name)
    ):
        model = hd.load_model(name)
        for row in _rows(model):
            tables[_kind(model)][row].append(f"`{name}`")
    parts = [_OPENING]
    for heading, rows in tables.items():
        lines = ["| models | parameter | prior | range | which implies |", "|---|---|---|---|---|"]
        lines += [f"| {' | '.join([', '.join(names), *row])} |" for row, names in rows.items()]
        parts += [f"## {heading}\n", "\n".join(lines) + "\n"]
    counts = hd.load_model("poisson-ar1").with_observation(hd.Counts("negative-binomial"))
    added = counts.with_covariates(level=["z"]).parameters
    closing = _CLOSING.format(coefficient=_prior(added["level_z"]), size=_prior(added["size"]))
    return "\n".join([*parts, closing])


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
