"""The evidence p(y), from an importance sample of the posterior."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

from hiddendiff.model.formulas import Array
from hiddendiff.model.spec import Model
from hiddendiff.numerics.weights import importance_ess

_DRAWS = 2 ** np.arange(7, 17)  # from the prior: Sobol's points are balanced at powers of 2
_SURVIVORS = 100  # stationary draws, which give the mass to a tenth of itself
_SLIGHT_CUT = 0.98  # a mass above this is taken from the first draws
_CLOSER = 1024  # and a lower one from at least so many


def evidence(model: Model, log_weights: Array, rng: np.random.Generator) -> dict[str, float]:
    """log p(y) and its Monte Carlo error, as a result's attributes.

    Parameters without a stationary law are no part of the model. The prior is cut off there, as it
    is at a bound, and so is divided by the mass that remains. A flat start has no evidence.
    """
    if model.state.flat:
        return {}
    count = len(log_weights)
    mass, error = _stationary_mass(model, rng)
    variance = max(1 / importance_ess(log_weights) - 1 / count, 0) + (error / mass) ** 2
    return {
        "log_evidence": float(logsumexp(log_weights) - np.log(count * mass)),
        "log_evidence_error": float(np.sqrt(variance)),
        "stationary_prior_mass": mass,
    }


def _stationary_mass(model: Model, rng: np.random.Generator) -> tuple[float, float]:
    """The prior's mass where the state is stationary, and a bound on that figure's error."""
    state, space = model.state, model.prior_space()
    if state.closed_form:
        return 1.0, 0.0
    sequence = qmc.Sobol(len(space.names), seed=rng)
    kept = 0
    for count in _DRAWS.tolist():
        levels = sequence.random(count - sequence.num_generated)
        values = space.values(space.unconstrain(space.quantiles(levels)))
        with np.errstate(all="ignore"):
            stationary = model.is_defined(values)
        kept += int(np.broadcast_to(stationary, len(levels)).sum())
        if kept >= _SURVIVORS and (count >= _CLOSER or kept >= _SLIGHT_CUT * count):
            break
    mass = max(kept, 1) / count
    return mass, float(np.sqrt(mass * (1 - mass) / count))
