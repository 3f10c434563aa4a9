"""A model's laws as Stan functions, found by running its own formulas on symbols."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from hiddendiff.methods.nuts.stan.functions import Function, function
from hiddendiff.methods.nuts.stan.notation import Scope, UntranslatableError, call
from hiddendiff.model import Constants, Formula, Model, Real, StepInputs, formulas
from hiddendiff.model.bessel import log_reduced_bessel
from hiddendiff.model.expressions import (
    BRANCH,
    BY_TIME,
    NUMBER,
    SYMBOL,
    Expression,
    Graph,
    in_order,
)
from hiddendiff.model.observations.base import inputs_of
from hiddendiff.model.observations.noise import LOG_CHI2_MEAN, LOG_CHI2_SD
from hiddendiff.model.states import State
from hiddendiff.model.states.started import started
from hiddendiff.model.tracing import traced

# Clearer names for an observation law's constants. Stan keeps the second word for itself.
_RENAMED = {"mean": "y_shift", "offset": "x_shift"}


class Laws:
    """The symbols of one model, its constants in terms of them, and its densities as functions.

    Attributes
    ----------
    values, columns
        The symbol of each parameter, and of each column of the covariates.
    numbers
        The symbols that stand for known numbers, such as dt, each with its value.
    names
        By `id`, the name of each expression that is a variable of the program.
    """

    def __init__(self, model: Model, scope: Scope, uneven: bool = False) -> None:
        self.model = model
        self.scope = scope
        self.graph = Graph()
        self.names: dict[int, str] = {}
        self.numbers: list[tuple[Expression, float]] = []
        self._normals: dict[int, tuple[Real, Real, Real]] = {}
        self.values = {name: self.symbol(name) for name in model.supports}
        for name, support in model.supports.items():
            self.values[name].is_positive = support.lower >= 0
        columns = [
            *model.covariates.in_role("mean", "level").values(),
            *inputs_of(model.observation),
        ]
        self.columns = {name: self.symbol(name, is_vector=True) for name in dict.fromkeys(columns)}
        self.gap = self.symbol("gap", is_vector=True) if uneven else None
        dt = self._known("dt", model.state.dt)
        with _translating("state"):
            state = _with_dt(started(model.state, None), dt)
            gap = 1.0 if self.gap is None else self.gap
            self.state_params = self._named(self._traced(state.constants)(self.values, gap))
        with _translating("observation law"):
            params = self._traced(model.observation.constants)(self.values, dt)
            self.obs_params = self._named(model.with_effects(params, self.values, self.columns))

    def symbol(self, wanted: str, is_vector: bool = False) -> Expression:
        """A new variable of the program."""
        symbol = self.graph.symbol(self.scope.new(wanted), is_vector)
        self.names[id(symbol)] = symbol.content
        return symbol

    def transition(self, name: str, meaning: str, given_y: bool) -> Function:
        """log p(x' | x, y), summed over time."""
        variables = [self.graph.symbol(each, True) for each in ("x_next", "x", "y")[: 2 + given_y]]
        y = variables[2] if given_y else np.nan
        at = StepInputs(y, np.nan, self.state_params, self.obs_params)
        with _translating("state"):
            value = self._traced(self.model.step.log_next)(*variables[:2], at)
            return self._function(name, meaning, self._total(value), variables)

    def observation(self) -> Function:
        """log g(y | x), summed over time."""
        meaning = "log p(y[t] | x[t]), summed over time."
        return self._emission("observation_lpdf", meaning, self.model.observation, "y")

    def measure(self) -> Function:
        """The log density of the second observed series, `measure`, summed over time."""
        meaning = "log p(measure[t] | x[t]), summed over time."
        return self._emission("measure_lpdf", meaning, self.model.observation.measure, "measure")

    def initial(self) -> Function:
        """log p(x₀), for a state that has it in closed form."""
        x = self.graph.symbol("x", is_vector=True)
        with _translating("state"):
            value = self._traced(self.model.state.initial_log_density)(x, self.state_params)
            return self._function(
                "initial_lpdf", "The first state's log density.", self._total(value), [x]
            )

    def initial_moments(self) -> list[Expression]:
        """The mean and the variance of that law."""
        with _translating("state"):
            moments = self._traced(self.model.state.initial_moments)(self.state_params)
            return [self.graph.of(moment) for moment in moments]

    def moment(self, which: str) -> Function:
        """The step's "mean" or its "variance", from a single state."""
        x = self.graph.symbol("x")
        with _translating("state"):
            value = self._traced(getattr(self.model.state, which))(x, self.state_params)
            return self._function(f"next_{which}", f"The {which} of the state after x.", value, [x])

    def steps_from(self) -> Function:
        """log p(x' | x) at each of many x', from a single x and its step's mean and sd."""
        variables = [self.graph.symbol("x_next", is_vector=True)]
        variables += [self.graph.symbol(each) for each in ("x", "step_mean", "step_sd")]
        meaning = "log p(x_next | x) at each x_next."
        with _translating("state"):
            value = self._traced(self.model.state.log_density)(*variables, self.state_params)
            return self._function("log_steps", meaning, value, variables)

    def is_estimated(self, value: Real) -> bool:
        """Whether a value depends on an estimated parameter."""
        free = {id(self.values[name]) for name in self.model.free}
        return any(id(each) in free for each in in_order([self.graph.of(value)]))

    def _emission(self, name: str, meaning: str, law: Any, observed: str) -> Function:
        variables = [self.graph.symbol(each, is_vector=True) for each in (observed, "x")]
        log_density = getattr(law.log_density, "plain", law.log_density)
        with _translating("observation law"):
            value = self._traced(log_density)(*variables, self.obs_params)
            return self._function(name, meaning, self._total(value), variables)

    def _function(
        self, name: str, meaning: str, value: Real, variables: list[Expression]
    ) -> Function:
        made = function(name, meaning, self.graph.of(value), variables, self.names)
        if any(
            each.operation == BY_TIME
            for each in in_order([made.value], made.names)
            if id(each) not in made.names
        ):
            raise TypeError("it holds an array")
        made.lines(set())  # which fails if Stan lacks one of its operations
        return made

    def _known(self, name: str, value: float) -> Real:
        """A symbol for a known number. Zero and one stay as they are, and simplify the formulas."""
        if value in (0, 1):
            return float(value)
        for symbol, known in self.numbers:
            if (symbol.content, known) == (name, value):
                return symbol
        symbol = self.symbol(name)
        symbol.is_positive = value > 0
        self.numbers.append((symbol, float(value)))
        return symbol

    def _named(self, params: Constants) -> Constants:
        """The constants, each of which is now a variable of the program."""
        named = Constants()
        for name, given in vars(params).items():
            wanted = _RENAMED.get(name, name)
            value = self.graph.of(given)
            if value.operation == NUMBER:
                value = self._known(wanted, value.content)
            elif id(value) not in self.names and value.operation != SYMBOL:
                self.names[id(value)] = self.scope.new(wanted)
            setattr(named, name, value)
        return named

    def _total(self, value: Real) -> Expression:
        """The sum over time, by Stan's own normal density where the terms are normal."""
        value = self.graph.of(value)
        if value.operation == BRANCH:
            return value  # which a loop will sum
        if not value.is_vector:
            raise TypeError("its density does not depend on the state")
        if id(value) in self._normals:
            return call("normal_lpdf", *self._normals[id(value)], is_vector=False)
        terms = value.operands
        has_normal = any(id(term) in self._normals for term in terms)
        if value.operation == "add" and has_normal and all(term.is_vector for term in terms):
            return self._total(terms[0]) + self._total(terms[1])
        return call("sum", value, is_vector=False)

    def _traced(self, formula: Formula) -> Formula:
        """The formula for symbols, with Stan's functions and constants for the package's own."""
        graph = self.graph

        def normal_log_density(x: Real, mean: Real, sd: Real) -> Real:
            value = -0.5 * (((x - mean) / sd) ** 2 + log_2pi) - np.log(sd)
            self._normals[id(value)] = (graph.of(x), mean, sd)
            return value

        def log_add_exp(a: Real, b: Real) -> Real:
            a, b = graph.of(a), graph.of(b)
            if a.is_number(0) or b.is_number(0):
                return call("log1p_exp", graph.of(a + b))
            return np.logaddexp(a, b)

        def bessel(order: Real, w_squared: Real, *_: Real) -> Real:
            return call("log_reduced_bessel", *map(graph.of, (order, w_squared)))

        log_2pi = graph.symbol("log(2 * pi())")
        stand_ins = {
            formulas.normal_log_density: normal_log_density,
            formulas.log_add_exp: log_add_exp,
            formulas.log_one_plus_exp: lambda z: call("log1p_exp", z),
            log_reduced_bessel: bessel,
            formulas.LOG_2PI: log_2pi,
            LOG_CHI2_MEAN: graph.symbol("(digamma(0.5) + log(2))"),
            LOG_CHI2_SD: graph.symbol("(pi() / sqrt(2))"),
        }
        return traced(graph, formula, stand_ins)


def why_untranslatable(model: Model) -> str | None:
    """What keeps a model's formulas from being written in Stan, or None."""
    state = model.state
    try:
        laws = Laws(model, Scope(["x", "x_next", "y"]))
        laws.transition("transition_lpdf", "", model.step.depends_on_y)
        laws.observation()
        if state.closed_form and not state.flat and not hasattr(state, "law"):
            laws.initial()
    except UntranslatableError as error:
        return str(error)
    return None


def _with_dt(state: State, dt: Real) -> State:
    """A twin of the state, whose dt is a symbol."""
    twin = object.__new__(type(state))
    vars(twin).update(vars(state), dt=dt)
    return twin


@contextmanager
def _translating(part: str) -> Iterator[None]:
    """Name the part of the model in any error."""
    try:
        yield
    except Exception as error:  # a user's code can raise anything
        raise UntranslatableError(f"its {part} cannot be written in Stan, since {error}") from error
