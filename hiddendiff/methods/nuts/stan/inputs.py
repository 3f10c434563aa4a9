"""A spec and a series as the data of the Stan programs in `models/`."""

import re
from typing import Any

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.model.formulas import Values
from hiddendiff.model.loading import models_folder
from hiddendiff.model.spec import Model

# Both lists are in the order of the codes in models/shared.stan.
_PRIORS = ("normal", "lognormal", "halfnormal", "gamma", "inverse-gamma", "beta", "uniform")
_NOISES = ("log-chi2", "gaussian", "laplace")


def program(name: str) -> str:
    """The text of a program, with the files that it includes written in."""
    text = (models_folder() / f"{name}.stan").read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)\.stan"', lambda found: program(found[1]), text)


def slots(model: Model) -> list[str]:
    """The parameters in the order of the programs' `theta`."""
    return [*model.state.supports, "level", "noise_variance", "drift", "nu", "rho"]


def data(model: Model, series: Dataset, pilot: Values) -> dict[str, Any]:
    """Every variable of the programs' data block."""
    space = model.prior_space()
    observation = model.additive_form
    _, obs_params = model.constants(pilot)
    known = {"level": obs_params.offset, "noise_variance": obs_params.noise_sd**2}
    known |= {"drift": 0.0, "nu": 0.0, "rho": 0.0, **pilot}
    ends = np.array(space.intervals)
    # Only precise observations pull the path; with returns, this leaves it non-centred.
    pulls = series.seen & (not observation.takes_returns)
    return {
        "n": len(series),
        "dt": model.state.dt,
        "seen": series.seen.astype(int).tolist(),
        "y": np.nan_to_num(series.y).tolist(),
        "returns": int(observation.takes_returns),
        "leverage": int(observation.leverage),
        "pull": (pulls / obs_params.noise_sd**2).tolist(),
        "noise": _NOISES.index(observation.noise_law.name) + 1,
        "log_link": int(observation.log_link),
        "known": [float(known[name]) for name in slots(model)],
        "n_free": len(space.names),
        "slot": [slots(model).index(name) + 1 for name in space.names],
        "bounded": np.isfinite(ends).astype(int).tolist(),
        "bounds": np.nan_to_num(ends, posinf=0, neginf=0).tolist(),
        "prior": [_PRIORS.index(prior.distribution) + 1 for prior in space.priors],
        "prior_args": [[*p.arguments.values(), 0, 0, 0][:4] for p in space.priors],
        "on_square": [int(prior.on == "square") for prior in space.priors],
    }
