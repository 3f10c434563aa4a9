"""The first state's law in a Stan program.

It is a formula or a prior's distribution where the model has one. Two kinds need a quadrature:
the stationary law of an Euler chain, and the normaliser of a flat start.
"""

import re
from dataclasses import dataclass, field
from string import Template

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import initial_constants
from hiddendiff.methods.nuts.stan import priors
from hiddendiff.methods.nuts.stan.functions import LIBRARY, Function
from hiddendiff.methods.nuts.stan.laws import Laws
from hiddendiff.methods.nuts.stan.notation import braced, number
from hiddendiff.model import Array, Model, Values
from hiddendiff.model.states import chain

_FLAT_NODES = 200
_FLAT_SDS = 11.0  # at the pilot, which leaves room for other parameters
_NORMAL_REACH = 8.0  # sds, beyond which a normal step is taken never to go
_STATIONARY = Template((LIBRARY / "stationary.template").read_text(encoding="utf-8"))
# The names that the template declares, which no constant of the model may have.
NUMERICAL_VARIABLES = set(re.findall(r"(?:real|int|\]) (\w+)[ ;,$]", _STATIONARY.template))


@dataclass
class FirstState:
    """What the first state's law adds to a program.

    Attributes
    ----------
    statements
        For the model block.
    functions, definitions
        The model's functions that they call, and the lines of any other.
    generated
        For the block of generated quantities.
    needs_nodes
        Whether the data must hold the `flat_quadrature`.
    """

    statements: list[str]
    functions: list[Function] = field(default_factory=list)
    definitions: list[str] = field(default_factory=list)
    generated: list[str] = field(default_factory=list)
    needs_nodes: bool = False


def first_state(laws: Laws, observed: list[tuple[Function, str]]) -> FirstState:
    """The law of x[1]. `observed` has (log density, name) for each series seen at that time."""
    state = laws.model.state
    if state.flat:
        return _flat(laws.model, observed)
    if (law := getattr(state, "law", None)) is not None:
        return FirstState(priors.statements("x[1]", law))
    if not state.closed_form:
        return _numerical(laws)
    initial = laws.initial()
    return FirstState([initial.tilde(["x[1:1]"], "[1:1]")], [initial])


def _flat(model: Model, observed: list[tuple[Function, str]]) -> FirstState:
    if model.observation.locates_state and not model.state.positive:
        return FirstState(["// The first state is flat."])
    terms = []
    for density, series in observed:
        given = ", ".join(["nodes[j:j]", *density.constants_text("[1:1]")])
        terms.append(f"log_masses[j] += {density.name}({series}[1:1] | {given});")
    body = ["vector[m] log_masses = log_weights;", *braced("for (j in 1:m)", terms)]
    remark = "// The first state is flat, and the likelihood is given the first observation."
    block = braced("", [*body, "target += -log_sum_exp(log_masses);"])
    return FirstState([remark, *block], needs_nodes=True)


def _numerical(laws: Laws) -> FirstState:
    """The stationary law of `chain.discretise`, with nodes that are laid out from x[1]."""
    state = laws.model.state
    functions = [laws.moment("mean"), laws.moment("variance"), laws.steps_from()]
    of_mean, of_variance, of_steps = (each.constants_text() for each in functions)
    constants = list(dict.fromkeys([*of_mean, *of_variance, *of_steps]))
    definitions = _STATIONARY.substitute(
        typed=_listed([f"real {name}" for name in constants]),
        constants=_listed(constants),
        of_mean=_listed(of_mean),
        of_variance=_listed(of_variance),
        of_steps=_listed(of_steps),
        spacing=number(chain.SPACING),
        least_sd=number(chain.LEAST_SD),
        log_cutoff=number(chain.LOG_CUTOFF),
        most_nodes=chain.MOST_NODES,
        reach=number(_NORMAL_REACH if state.gaussian_step else np.inf),
        near_zero=", or of z next to zero" if state.positive else "",
        log_scale=" + inv_square(z)" if state.positive else "",
        landed="abs(step_mean)" if state.positive else "step_mean",
    )
    density = f"stationary_lpdf(x[1] | {', '.join(constants)})"
    return FirstState(
        [f"x[1] ~ stationary({', '.join(constants)});"],
        functions,
        definitions.splitlines(),
        ["// For checking the numerical stationary law.", f"real log_first = {density};"],
    )


def _listed(arguments: list[str]) -> str:
    """Further arguments, each after a comma."""
    return "".join(f", {argument}" for argument in arguments)


def flat_quadrature(model: Model, series: Dataset, pilot: Values) -> tuple[Array, Array]:
    """Nodes and weights for a flat start, which suit the parameters around a rough estimate."""
    state, params = model.state, initial_constants(model, series, pilot)
    ends = np.array(state.initial_range(params, _FLAT_SDS), float)
    if not state.positive:
        nodes, spacing = np.linspace(*ends, _FLAT_NODES, retstep=True)  # type: ignore[call-overload]
        return nodes, np.full(_FLAT_NODES, spacing)
    logs, spacing = np.linspace(*np.log(ends), _FLAT_NODES, retstep=True)  # type: ignore[call-overload]
    return np.exp(logs), np.exp(logs) * spacing
