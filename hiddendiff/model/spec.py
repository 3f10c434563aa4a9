"""A model: a hidden state, an observation law, and what is known of their parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import tomli_w

from hiddendiff.data.covariates import CovariateColumns, find_categories
from hiddendiff.data.dataset import TIME
from hiddendiff.data.matching import in_order
from hiddendiff.data.series import MEASURE
from hiddendiff.errors import ModelError
from hiddendiff.model import checks, equations
from hiddendiff.model.covariates import Covariates, CovariateValues, coefficient_name
from hiddendiff.model.identity import format_of, settings_of
from hiddendiff.model.intervals import REAL, Interval
from hiddendiff.model.observations import Observation
from hiddendiff.model.observations.additive_form import AdditiveForm
from hiddendiff.model.observations.base import ReadsColumns, inputs_of
from hiddendiff.model.observations.coupling import BothEnds
from hiddendiff.model.parameters import Parameter, checked_value
from hiddendiff.model.parts import constants_at, trial_constants
from hiddendiff.model.priors import Normal, Prior
from hiddendiff.model.simulation import simulate
from hiddendiff.model.space import PriorSpace, Space
from hiddendiff.model.states import State
from hiddendiff.model.states.capabilities import FourierTransforms, NumericalStationaryLaw
from hiddendiff.model.states.started import started
from hiddendiff.model.step import Step, step_of
from hiddendiff.model.types import Constants, Real, Values
from hiddendiff.runtime.files import PathLike, write_file
from hiddendiff.runtime.seeds import Seed, resolve_seed

FORMAT = 3  # the newest; a model is written in the oldest format that can hold it
_COEFFICIENT = Parameter(0.0, Normal(0.0, 10.0))

S = TypeVar("S", bound=Space)


@dataclass(frozen=True, repr=False)
class Model:
    """A hidden state, a law for its observations, and what is known of their parameters.

    A model is immutable: the methods that change it return a new one. It prints as its equations
    and priors, in a terminal and in a notebook.

    Parameters
    ----------
    state
        The hidden process, such as `CIR`, `AR1` or your own `Diffusion`.
    observation
        `Additive`, `Returns`, `Counts` or your own `Measurement`.
    parameters
        A `Parameter` by name. One that is left out is estimated, with no prior and no bounds.
    name, description
        For reports and messages.
    covariates
        Set by `with_covariates`.

    Raises
    ------
    ModelError
        If the parts do not fit together.

    Examples
    --------
    >>> import hiddendiff as hd
    >>> known_mean = {"mu": hd.Parameter(fixed=1.0)}
    >>> model = hd.Model(hd.Vasicek(), hd.Additive("gaussian", 0.1), known_mean)
    >>> model.free
    ('kappa', 'sigma2')
    >>> model.with_priors(kappa=hd.LogNormal(-1, 1))
    Model "custom"
    <BLANKLINE>
    State        dX = kappa (mu − X) dt + √sigma2 dW
                 in exact steps of dt = 1
    Start        X follows its stationary law
    Observation  y = X + ε
                 ε is normal noise of mean 0 and variance 0.1
    <BLANKLINE>
    Parameter  Prior
    kappa      LogNormal(-1, 1)
    mu         fixed at 1
    sigma2     none
    """

    state: State
    observation: Observation
    parameters: Mapping[str, Parameter] = field(default_factory=dict, hash=False)
    name: str = "custom"
    description: str = ""
    covariates: Covariates = field(default_factory=Covariates)

    def __post_init__(self) -> None:
        self._check_parts()
        given = checks.table("parameters", self.parameters)
        checks.known("parameter", given, self.supports)
        defaults = dict.fromkeys(self.covariates.coefficients, _COEFFICIENT)
        given = defaults | self.observation.default_parameters | given
        complete = {name: given.get(name, Parameter()) for name in self.supports}
        for name, parameter in complete.items():
            if not isinstance(parameter, Parameter):
                raise ModelError(f"Give {name} as hd.Parameter(...), not as {parameter!r}.")
            parameter.check(name, self.supports[name])
        object.__setattr__(self, "parameters", MappingProxyType(complete))
        for part in (self.state, self.observation):
            settings_of(part)  # from now on, a stored spec can name a user's subclass

    def _check_parts(self) -> None:
        state, observation = self.state, self.observation
        if not isinstance(state, State) or not isinstance(observation, Observation):
            raise ModelError(
                "A model takes a state, such as hd.CIR(), and then an observation law, "
                "such as hd.Returns()."
            )
        if not isinstance(self.name, str) or not isinstance(self.description, str):
            raise ModelError("A model's name and description must be text.")
        if shared := state.supports.keys() & observation.supports.keys():
            raise ModelError(f'The state and the observation law both use "{min(shared)}".')
        if observation.log_link and not state.positive:
            raise ModelError(f'A variance must be positive, and a "{state.family}" state is not.')
        if observation.leverage and not state.gaussian_step:
            raise ModelError('Leverage needs a state with normal shocks: set scheme = "euler".')
        if observation.locates_state and np.ndim(trial_constants(observation).noise_sd):
            raise ModelError("This noise varies in time: build its law on the class Observation.")
        if state.positive and type(state).initial_range is State.initial_range:
            raise ModelError("A positive state cannot begin normal: state its `initial_*` methods.")
        if self.covariates.mean and observation.discrete:
            raise ModelError("A count cannot be shifted. Put the covariates in level=[...].")
        own = state.supports | observation.supports
        if taken := own.keys() & self.covariates.coefficients or {MEASURE} & {*self.inputs}:
            raise ModelError(f'The name "{min(taken)}" is taken: rename that covariate.')

    def __reduce__(self) -> tuple[Any, ...]:  # a mapping proxy cannot be sent to a worker
        parts = (self.state, self.observation, dict(self.parameters), self.name, self.description)
        return Model, (*parts, self.covariates)

    def __repr__(self) -> str:
        return equations.as_text(self)

    def _repr_html_(self) -> str:
        return equations.as_html(self)

    @property
    def supports(self) -> dict[str, Interval]:
        """Every parameter's name, with the values for which the model is defined."""
        coefficients = dict.fromkeys(self.covariates.coefficients, REAL)
        return self.state.supports | self.observation.supports | coefficients

    @property
    def format(self) -> int:
        """The first format of stored files that can hold the model."""
        own = 3 if self.covariates.categories else 2 if self.covariates else 1
        return max(format_of(self.state), format_of(self.observation), own)

    @property
    def inputs(self) -> list[str]:
        """The columns that the argument `covariates` must hold. Lags of y are made by the model."""
        own = [name for name in self.covariates.names if name not in self.covariates.lags]
        return list(dict.fromkeys([*own, *inputs_of(self.observation)]))

    @cached_property
    def step(self) -> Step:
        """The joint law of an observation and the next state, as the filters take it."""
        return step_of(self.state, self.observation)

    @property
    def varies_in_time(self) -> bool:
        """Whether any of its constants may differ from one time to the next."""
        has_columns = bool(self.covariates or inputs_of(self.observation))
        return has_columns or bool(self.state.time_points or self.observation.time_points)

    def require_times(self, count: int) -> None:
        """Refuse a series that is longer than a law that varies in time is stated for."""
        for part, needed in ((self.state, count - 1), (self.observation, count)):
            if part.time_points is not None and part.time_points < needed:
                raise ModelError(
                    f"{type(part).__name__} varies in time, and its constants have entries for "
                    f"{part.time_points} times, but {needed} are needed here. Give them an entry for "
                    "every time, those of any new days and forecasts too, before you fit."
                )

    @property
    def why_no_additive_form(self) -> str | None:
        """Why y is not the state plus an independent noise of a known law, or None if it is."""
        if not isinstance(self.observation, AdditiveForm) or isinstance(self.observation, BothEnds):
            return "it needs observations that can be written as the state plus a noise"
        return self.observation.why_not_additive

    @property
    def why_no_moments(self) -> str | None:
        """Why the data's moments cannot be matched, which takes the next two properties; or None."""
        if not self.state.stationary:
            return "it needs a stationary state"
        if not isinstance(self.state, FourierTransforms):
            return "it needs the Fourier transforms of the state's stationary law"
        if self.covariates:
            return "it needs a stationary series, and covariates change the law from day to day"
        if self.observation.time_points:
            return "it needs a stationary series, and the observation law varies in time"
        return self.why_no_additive_form

    @property
    def stationary_state(self) -> FourierTransforms:
        """The state, for a method that needs the transforms of its stationary law."""
        assert isinstance(self.state, FourierTransforms), self.why_no_moments
        return self.state

    @property
    def additive_form(self) -> AdditiveForm:
        """The observation law, for a method that needs its additive form."""
        assert isinstance(self.observation, AdditiveForm), self.why_no_additive_form
        return self.observation

    @property
    def fixed(self) -> dict[str, float]:
        """The fixed parameters' values."""
        return {name: p.fixed for name, p in self.parameters.items() if p.fixed is not None}

    @property
    def free(self) -> tuple[str, ...]:
        """The estimated parameters' names."""
        return tuple(name for name, p in self.parameters.items() if p.fixed is None)

    @property
    def values(self) -> dict[str, float]:
        """The values that `simulate` uses, the fixed ones included."""
        chosen = {n: p.value if p.fixed is None else p.fixed for n, p in self.parameters.items()}
        return {name: value for name, value in chosen.items() if value is not None}

    def complete(self, given: Mapping[str, Any], defaults: Mapping[str, float]) -> dict[str, float]:
        """A checked value for every parameter: from `given`, or else from `defaults`."""
        if not hasattr(given, "keys"):
            raise ModelError(f"Give the parameters by name, as a dict of {', '.join(self.free)}.")
        merged = {**defaults, **given}
        checks.known("parameter", merged, self.supports)
        if missing := [name for name in self.supports if name not in merged]:
            raise ModelError(f'Model "{self.name}" needs a value for {", ".join(missing)}.')
        return {n: checked_value(n, merged[n], support) for n, support in self.supports.items()}

    def state_params(
        self, values: Values, covariates: CovariateValues | None = None, gap: Real = 1.0
    ) -> Constants:
        """The `params` of the state's formulas, for a step of `gap` times dt.

        `covariates` are a dataset's, whole or at some positions. They tell the time of the step,
        which is otherwise 0. The values, the covariates and the gaps broadcast together.
        """
        return constants_at(self.state, values, gap, (covariates or {}).get(TIME, 0))

    def obs_params(self, values: Values, covariates: CovariateValues | None = None) -> Constants:
        """The `params` of the observation law's formulas. Without `covariates`, all are zero."""
        times = (covariates or {}).get(TIME, 0)
        params = constants_at(self.observation, values, self.state.dt, times)
        return self.with_effects(params, values, covariates)

    def with_effects(
        self, params: Constants, values: Values, covariates: CovariateValues | None
    ) -> Constants:
        """The observation law's own constants, to which the covariates' effects are now added."""
        if covariates:
            self.covariates.shift(params, values, covariates)
            if isinstance(self.observation, ReadsColumns):
                self.observation.use_inputs(params, covariates)
        vars(params).setdefault("mean", 0.0)
        vars(params).setdefault("offset", 0.0)
        return params

    def constants(
        self, values: Values, side: CovariateValues | None = None, gap: Real = 1.0
    ) -> tuple[Constants, Constants]:
        """Both `state_params` and `obs_params`. `side` holds the covariates."""
        return self.state_params(values, side, gap), self.obs_params(values, side)

    def known_obs_params(self) -> Constants:
        """The observation law's constants, with NaN for those that are estimated."""
        return self.obs_params(dict.fromkeys(self.supports, np.nan) | self.fixed)

    known_noise, no_moments = known_obs_params, why_no_moments  # their names in earlier releases

    def is_defined(self, values: Values) -> Real:
        """Whether the state has an initial law, at each parameter point."""
        if not isinstance(self.state, NumericalStationaryLaw):
            return True
        return self.state.is_defined(self.state_params(values))

    def space(self) -> Space:
        """The estimated parameters, each ranging over its whole support."""
        return Space(self.free, tuple(self.supports[name] for name in self.free), self.fixed)

    def boxes(self) -> tuple[Interval, ...]:
        """Where each estimate may lie: its support within its bounds."""
        return tuple(self.parameters[name].box(self.supports[name]) for name in self.free)

    def prior_space(self) -> PriorSpace:
        """The estimated parameters, each ranging over where its truncated prior has mass."""
        priors = tuple(p for name in self.free if (p := self.parameters[name].prior) is not None)
        if len(priors) < len(self.free):
            bare = ", ".join(name for name in self.free if self.parameters[name].prior is None)
            raise ModelError(f'Model "{self.name}" needs a prior for {bare}.')
        pairs = zip(self.boxes(), priors, strict=True)
        intervals = tuple(box.within(prior.support) for box, prior in pairs)
        return PriorSpace(self.free, intervals, self.fixed, priors)

    def centred(self, space: S) -> S:
        """The space with the signal's mean, offset + E[x], as the coordinate of a free offset.

        The data pin down that sum far better than its two parts.
        """
        name, state = self.observation.offset_name, self.state
        if name not in space.names or not (state.closed_form and state.stationary):
            return space
        if {space.intervals[space.names.index(name)], self.parameters[name].box(REAL)} != {REAL}:
            return space
        centring = (name, lambda values: state.initial_moments(state.constants(values))[0])
        return replace(space, centring=centring)

    def _with(self, key: str, settings: Mapping[str, Any]) -> "Model":
        checks.known("parameter", settings, self.supports)
        changed = dict(self.parameters)
        for name, setting in settings.items():
            old = changed[name]
            if key == "fixed":
                old = Parameter()
            elif old.fixed is not None:
                if key == "value":
                    raise ModelError(f"{name} is fixed; change it with fix({name}=...).")
                old = Parameter(value=old.fixed)
            changed[name] = replace(old, **{key: setting})
        return replace(self, parameters=changed)

    def fix(self, **values: float) -> "Model":
        """Hold some parameters at known values.

        Parameters
        ----------
        **values
            The values, by parameter.

        Returns
        -------
        Model
            A new model.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> model.fix(phi=0.95).free
        ('mu', 'sigma')
        """
        return self._with("fixed", values)

    def with_values(self, **values: float) -> "Model":
        """Change the values that `simulate` uses. No estimator sees them.

        Parameters
        ----------
        **values
            The values, by parameter.

        Returns
        -------
        Model
            A new model.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> model.with_values(phi=0.9).values
        {'mu': -1.0, 'phi': 0.9, 'sigma': 0.2}
        """
        return self._with("value", values)

    def with_priors(self, **priors: Prior) -> "Model":
        """Estimate some parameters under new priors.

        Parameters
        ----------
        **priors
            The priors, by parameter.

        Returns
        -------
        Model
            A new model.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> model.with_priors(mu=hd.Normal(-9, 2)).parameters["mu"].prior
        Normal(mu=-9, sigma=2)
        """
        return self._with("prior", priors)

    def with_bounds(self, **bounds: tuple[float, float] | None) -> "Model":
        """Estimate some parameters within bounds, which also truncate their priors.

        Parameters
        ----------
        **bounds
            A pair (lower, upper) by parameter; None removes the bounds.

        Returns
        -------
        Model
            A new model.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> model.with_bounds(phi=(0, 1)).parameters["phi"].bounds
        (0.0, 1.0)
        """
        return self._with("bounds", bounds)

    def with_observation(self, observation: Observation, **parameters: Parameter) -> "Model":
        """Observe the same state through another law.

        Parameters
        ----------
        observation
            The new law.
        **parameters
            A `Parameter` for each that the law brings.

        Returns
        -------
        Model
            A new model.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> nu = hd.Parameter(prior=hd.Gamma(2, 0.1))
        >>> model.with_observation(hd.Returns(student=True), nu=nu).free
        ('mu', 'phi', 'sigma', 'nu')
        """
        names = {*self.state.supports, *observation.supports, *self.covariates.coefficients}
        kept = {name: p for name, p in self.parameters.items() if name in names}
        return replace(self, observation=observation, parameters=kept | parameters)

    def with_covariates(
        self,
        mean: Sequence[str] = (),
        level: Sequence[str] = (),
        categories: Mapping[str, Sequence[str]] | None = None,
    ) -> "Model":
        """Let known series shift the observations. These replace any that the model had.

        Each column gets a coefficient, `mean_<column>` or `level_<column>`, with the prior
        Normal(0, 10) and the value 0. The names `lag1`, `lag2` and so on stand for earlier
        observations: see `lags`. A column of text or categories gets a coefficient for each
        category but the first, as in `level_weekday_Tue`.

        Parameters
        ----------
        mean
            The columns that shift the observation.
        level
            Those that shift the state as the observation sees it: the log variance, or the log rate.
        categories
            By column, its categories, of which the first is the baseline. By default a fit finds
            them in its data. Name them to fix a dummy's coefficient, or to choose the baseline.

        Returns
        -------
        Model
            A new model. `fit` takes the columns as its argument `covariates`.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> hd.load_model("sv").with_covariates(mean=["USD"], level=["monday"]).free
        ('mu', 'phi', 'sigma', 'mean_USD', 'level_monday')
        """
        covariates = Covariates(mean, level, categories or {})  # type: ignore[arg-type]
        dropped = self.covariates.coefficients.keys() - covariates.coefficients.keys()
        kept = {name: p for name, p in self.parameters.items() if name not in dropped}
        # What was said of a column's coefficient goes for those of its dummies.
        for role in ("mean", "level"):
            for name in getattr(covariates, role):
                if (whole := coefficient_name(role, name)) in dropped:
                    for dummy in covariates.columns_of(name):
                        kept[coefficient_name(role, dummy)] = self.parameters[whole]
        return replace(self, covariates=covariates, parameters=kept)

    def with_initial(self, law: Prior | str | None) -> "Model":
        """Begin the state from another law.

        Parameters
        ----------
        law
            A `Normal`, or for a positive state a `Gamma`, `InverseGamma` or `LogNormal`. With
            "flat", the likelihood is that of the later observations given the first, and there is
            no evidence. None restores the state's own.

        Returns
        -------
        Model
            A new model.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("local-level").with_initial(hd.Normal(1000, 200))
        >>> model.state.flat
        False
        """
        return replace(self, state=started(self.state, law))

    def without_values(self) -> "Model":
        """The model as estimators receive it: with the simulation values removed."""
        return self._with("value", dict.fromkeys(self.free))

    def simulate(
        self,
        n: int,
        seed: Seed = None,
        parameters: Mapping[str, float] | None = None,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """Simulate a series, with the state starting from its initial law.

        A flat law cannot be drawn from. The stationary one stands for it, and a random walk begins
        at zero.

        Parameters
        ----------
        n
            How many observations.
        seed
            An integer or a NumPy generator, to make the answer repeat.
        parameters
            Values that override the model's own.
        covariates
            A table with the model's covariates, of which the first `n` rows are used.

        Returns
        -------
        pandas.DataFrame
            The observations `y` and the hidden states `x`, on the covariates' index if there are
            any. A realized measure is the column `measure`.

        Raises
        ------
        ModelError
            If a value is missing, or the state has no stationary law.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> model.simulate(100, seed=1, parameters={"phi": 0.9}).shape
        (100, 2)
        """
        n = checks.count("The number of observations", n, 1)
        model = self
        if self.inputs:
            model = categorised(self, in_order(columns_of(self).table(covariates)).iloc[:n])
        values = model.complete({} if parameters is None else parameters, model.values)
        rng = np.random.default_rng(resolve_seed(seed))
        table = columns_of(model).first_rows(covariates, n)
        columns = {str(name): column.to_numpy() for name, column in table.items()}
        return pd.DataFrame(simulate(model, values, n, rng, columns), index=table.index)

    def to_toml(self) -> str:
        """The whole model as text.

        Returns
        -------
        str
            TOML, as `load_model` reads it from a file.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> print(model.to_toml())
        format = 1
        name = "sv"
        ...
        """
        spec: dict[str, Any] = {
            "format": self.format,
            "name": self.name,
            "description": self.description,
        }
        spec |= {"state": settings_of(self.state), "observation": settings_of(self.observation)}
        if self.covariates:
            spec["covariates"] = self.covariates.settings()
        spec["parameters"] = {name: p.settings() for name, p in self.parameters.items()}
        return tomli_w.dumps(spec)

    def save(self, path: PathLike) -> None:
        """Write the model to a TOML file.

        Parameters
        ----------
        path
            The file to write.

        Examples
        --------
        >>> import hiddendiff as hd
        >>> model = hd.load_model("sv")
        >>> model.save("mine.toml")
        >>> hd.load_model("mine.toml") == model
        True
        """
        write_file(path, self.to_toml())


def columns_of(model: Model) -> CovariateColumns:
    """What the model needs from the user's table of covariates."""
    return CovariateColumns(model.name, model.inputs, model.covariates.categories)


def categorised(model: Model, table: pd.DataFrame) -> Model:
    """The model with dummies for those of its covariates that are text or categories in this table."""
    own = model.covariates
    names = [name for name in own.names if name not in own.lags and name not in own.categories]
    found = {name: each for name in names if (each := find_categories(table, name))}
    if not found:
        return model
    return model.with_covariates(own.mean, own.level, {**own.categories, **found})
