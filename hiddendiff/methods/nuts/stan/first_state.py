"""The first state's law in a Stan program.

It is a formula or a prior's distribution where the model has one. Two kinds need a quadrature, whose
nodes are data: the stationary law of an Euler chain, and the normaliser of a flat start.
"""

from dataclasses import dataclass, field

import numpy as np

from hiddendiff.data.dataset import Dataset
from hiddendiff.filtering.constants import initial_constants
from hiddendiff.methods.nuts.stan import priors
from hiddendiff.methods.nuts.stan.functions import Function
from hiddendiff.methods.nuts.stan.laws import Laws
from hiddendiff.methods.nuts.stan.notation import braced
from hiddendiff.model import Array, Model, Values
from hiddendiff.model.states.capabilities import FlatStart
from hiddendiff.model.states.chain import covering_nodes

_FLAT_NODES = 200
_FLAT_SDS = 11.0  # at the pilot, which leaves room for other parameters
_STATIONARY = """\
// The log density of the chain's stationary law, which has no closed form. The chain is replaced by
// a finite one on the nodes, whose stationary masses solve a linear system.
real stationary_lpdf(real x, vector nodes, vector log_weights{typed}) {{
  int m = rows(nodes);
  matrix[m, m] moves;  // column j holds the chance of each move from node j
  vector[m] log_to_x;
  for (j in 1:m) {{
    moves[:, j] = softmax(log_weights + log_steps(nodes, nodes[j]{constants}));
    log_to_x[j] = log_steps([x]', nodes[j]{constants})[1];
  }}
  vector[m] masses = add_diag(moves + 1, -1) \\ ones_vector(m);
  return log_sum_exp(log(fmax(masses, 1e-300)) + log_to_x);
}}"""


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
    """

    statements: list[str]
    functions: list[Function] = field(default_factory=list)
    definitions: list[str] = field(default_factory=list)
    generated: list[str] = field(default_factory=list)
    needs_nodes: bool = False


def first_state(laws: Laws, observed: list[tuple[Function, str]]) -> FirstState:
    """The law of x[1]. `observed` has each series that is seen at that time, after its density."""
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
    log_steps = laws.steps_from()
    constants = "".join(f", {name}" for name in log_steps.constants_text())
    typed = constants.replace(", ", ", real ")
    density = f"stationary_lpdf(x[1] | nodes, log_weights{constants})"
    return FirstState(
        [f"x[1] ~ stationary(nodes, log_weights{constants});"],
        [log_steps],
        _STATIONARY.format(typed=typed, constants=constants).splitlines(),
        [f"real log_first = {density};  // to check that the nodes suit the draws"],
        needs_nodes=True,
    )


def quadrature(model: Model, series: Dataset, pilot: Values) -> tuple[Array, Array]:
    """The nodes and their weights, which suit the parameters around a rough estimate."""
    state, params = model.state, initial_constants(model, series, pilot)
    if not isinstance(state, FlatStart):
        return covering_nodes(state, params)
    ends = np.array(state.initial_range(params, _FLAT_SDS), float)
    if not state.positive:
        nodes, spacing = np.linspace(*ends, _FLAT_NODES, retstep=True)  # type: ignore[call-overload]
        return nodes, np.full(_FLAT_NODES, spacing)
    logs, spacing = np.linspace(*np.log(ends), _FLAT_NODES, retstep=True)  # type: ignore[call-overload]
    return np.exp(logs), np.exp(logs) * spacing
