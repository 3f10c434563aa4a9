"""The model, handed over to the library `particles`."""

from collections.abc import Mapping
from typing import Any

from hiddendiff.errors import ModelError, OptionError, warn_of
from hiddendiff.filtering.dataset import model_for, observe
from hiddendiff.inference.screening import screen
from hiddendiff.model import Model
from hiddendiff.runtime.files import PathLike


def particles_model(
    model: Model | PathLike,
    values: Mapping[str, float],
    *,
    y: Any = None,
    times: Any = None,
    covariates: Any = None,
) -> Any:
    """The model at given parameter values, for the filters and smoothers of `particles`.

    Parameters
    ----------
    model
        A `Model`, the name of a built-in one, or the path of a TOML file.
    values
        A value for each parameter that the model does not fix.
    y, times, covariates
        As for `fit`. They are needed with covariates, uneven times, a realized measure or a flat
        initial law. Give the library the result's attribute `data` then: it is y as `fit` sees it,
        with NaN at skipped times, and zero returns replaced.

    Returns
    -------
    particles.state_space_models.StateSpaceModel
        A particle is the state. Under leverage it is a row of the state and the next one, and a
        filter needs several times the particles. NaN is a missing observation.
        As everywhere in that library, `np.random.seed` sets the seed.

    Raises
    ------
    ModelError
        If a value is missing, or the state has no initial law at these values.
    OptionError
        If the model needs `y`, and has none.

    Examples
    --------
    >>> import particles, hiddendiff as hd
    >>> from particles.state_space_models import Bootstrap
    >>> model = hd.load_model("cir")
    >>> y = model.simulate(100, seed=1)["y"].to_numpy()
    >>> ssm = hd.particles_model(model, model.values)
    >>> run = particles.SMC(fk=Bootstrap(ssm=ssm, data=y), N=5000)
    >>> run.run()
    >>> bool(abs(run.logLt - hd.log_likelihood(model, y, model.values)) < 2)
    True
    """
    from hiddendiff.filtering.particle.state_space import PairedStates, SingleStates

    model = model_for(model, covariates, y)
    complete = model.complete(values, model.fixed)
    if not model.is_defined(complete):
        raise ModelError(f"The state has no stationary law to start from at the values {complete}.")
    series = None
    if y is not None:
        series = observe(model, y, times, covariates)
        warn_of(screen(model.without_values(), series))
    elif reason := _why_y_is_needed(model, times, covariates):
        raise OptionError(
            f"Give the observations as y=, since {reason}. Then filter the result's attribute data."
        )
    kind = PairedStates if model.step.depends_on_y else SingleStates
    return kind(model, complete, series)


def _why_y_is_needed(model: Model, times: Any, covariates: Any) -> str | None:
    if model.inputs or model.covariates or covariates is not None:
        return "covariates are matched to them"
    if times is not None:
        return "the times are matched to them"
    if model.observation.measure is not None:
        return "the library passes on one series, and this model also reads a realized measure"
    if model.state.flat:
        return "they place the flat initial law"
    return None
