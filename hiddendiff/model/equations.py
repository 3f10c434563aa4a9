"""A model in writing: its equations and its priors, as text and as HTML.

A built-in state has its `equation`, and a built-in observation law its `equations`. Those of a user's
part are found by running its formulas on symbols.
"""

from collections import defaultdict
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from hiddendiff.model.expressions import Graph
from hiddendiff.model.identity import is_subclass
from hiddendiff.model.notation import Notation
from hiddendiff.model.observations import Observation
from hiddendiff.model.parameters import Parameter
from hiddendiff.model.priors import Beta, Prior
from hiddendiff.model.states import State
from hiddendiff.model.states.base import Stepped
from hiddendiff.model.states.euler import EulerState
from hiddendiff.model.states.started import started
from hiddendiff.model.tracing import traced
from hiddendiff.model.types import Constants, Formula

if TYPE_CHECKING:
    from hiddendiff.model.spec import Model

_LONGEST = 200  # characters of a user's formula: a longer one is named, and not written out
_LEFT = ' style="text-align: left; vertical-align: top"'


def as_text(model: "Model") -> str:
    """The title, the equations and the table of parameters."""
    labelled = [
        [label if i == 0 else "", line]
        for label, lines in equations_of(model).items()
        for i, line in enumerate(lines)
    ]
    return "\n\n".join(filter(None, [_title(model), _aligned(labelled), _aligned(_table(model))]))


def as_html(model: "Model") -> str:
    """The same, for a notebook or a page."""
    equations = "".join(
        f"<tr><th{_LEFT}>{label}</th><td{_LEFT}>{'<br>'.join(map(escape, lines))}</td></tr>"
        for label, lines in equations_of(model).items()
    )
    parameters = ""
    for row in _table(model):
        tag = "td" if parameters else "th"
        parameters += f"<tr>{''.join(f'<{tag}{_LEFT}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
    title = f"<p><b>{escape(_title(model))}</b></p>"
    return f"<div>{title}<table>{equations}</table><table>{parameters}</table></div>"


def equations_of(model: "Model") -> dict[str, list[str]]:
    """The lines that state each of the model's three laws, by the law's name."""
    return {
        "State": _transition(started(model.state, None)),
        "Start": [_start(model.state)],
        "Observation": _observation(model),
    }


def prior_text(prior: Prior) -> str:
    """A prior, as in "Beta(5, 1.5) on (-1, 1)"."""
    numbers = [f"{value:g}" for value in prior.arguments.values()]
    if not isinstance(prior, Beta):
        return f"{type(prior).__name__}({', '.join(numbers)})"
    alpha, beta, lower, upper = numbers
    stretched = "" if (lower, upper) == ("0", "1") else f" on ({lower}, {upper})"
    return f"Beta({alpha}, {beta}){stretched}"


def _title(model: "Model") -> str:
    return f'Model "{model.name}"' + (f": {model.description}" if model.description else "")


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _table(model: "Model") -> list[list[str]]:
    """A row for each parameter, under a row of headings. Empty columns are left out."""
    rows = [["Parameter", "Prior", "Bounds", "Value, for simulating only"]]
    for name, parameter in model.parameters.items():
        bounds = "" if parameter.bounds is None else "({:g}, {:g})".format(*parameter.bounds)
        value = "" if parameter.value is None else f"{parameter.value:g}"
        rows.append([name, _knowledge(name, parameter), bounds, value])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


def _knowledge(name: str, parameter: Parameter) -> str:
    if parameter.fixed is not None:
        return f"fixed at {parameter.fixed:g}"
    if parameter.prior is None:
        return "none"
    return (f"{name}² ~ " if parameter.prior.on == "square" else "") + prior_text(parameter.prior)


def _interval(dt: float) -> str:
    """dt, as 1/252 where it is such a fraction."""
    per_unit = round(1 / dt)
    return f"1/{per_unit}" if per_unit > 2 and np.isclose(per_unit * dt, 1, 1e-12, 0) else f"{dt:g}"


def _is_stated(part: Any, attribute: str) -> bool:
    """Whether a part states its own equation. One that a user's class inherits may be untrue of it."""
    return attribute in vars(type(part)) if is_subclass(part) else hasattr(part, attribute)


def _transition(state: State) -> list[str]:
    reflected = ", reflected at zero" if state.positive and state.gaussian_step else ""
    if _is_stated(state, "equation"):
        equation = state.equation  # type: ignore[attr-defined]
    elif isinstance(state, EulerState) and state.gaussian_step:
        drift = _written(state, state.drift, "drift", "X")
        diffusion = _written(state, state.diffusion, "diffusion", "X")
        equation = f"dX = [{drift}] dt + [{diffusion}] dW"
    else:
        law = "is normal, with" if state.gaussian_step else f"follows {type(state).__name__}, with"
        mean = _written(state, state.mean, "mean", "X")
        variance = _written(state, state.variance, "variance", "X")
        step = "" if state.dt == 1 else f"; dt = {_interval(state.dt)}"
        return [f"the next X {law} mean {mean}", f"and variance {variance}{reflected}{step}"]
    if not isinstance(state, Stepped):
        return [equation]
    scheme = "Euler steps" if isinstance(state, EulerState) else "exact steps"
    return [equation, f"in {scheme} of dt = {_interval(state.dt)}{reflected}"]


def _start(state: State) -> str:
    if state.flat:
        return "flat, so the likelihood is given the first observation"
    if (law := getattr(state, "law", None)) is not None:
        return f"X ~ {prior_text(law)}"
    if state.stationary:
        return "X follows its stationary law"
    return f"X follows the initial law of {type(state).__name__}"


def _observation(model: "Model") -> list[str]:
    law = model.observation
    terms = {
        role: [f"{name} · {column}" for name, column in model.covariates.in_role(role).items()]
        for role in ("mean", "level")
    }
    if _is_stated(law, "equations"):
        return law.equations(terms["mean"], terms["level"])  # type: ignore[attr-defined]
    density = getattr(law.log_density, "plain", law.log_density)  # a `Measurement`'s is compiled
    lines = [f"log p(y | X) = {_written(law, density, 'log_density', 'y', 'X')}"]
    if terms["mean"]:
        lines.append(f"where y stands for {' − '.join(['y', *terms['mean']])}")
    if terms["level"]:
        lines.append(f"where X stands for {' + '.join(['X', *terms['level']])}")
    if model.step.depends_on_y:
        lines.append(f"y depends on the next X too, as {type(law).__name__} states")
    return lines


def _written(part: State | Observation, function: Formula, role: str, *variables: str) -> str:
    """A user's formula in the part's parameters; or its name, if symbols cannot follow it."""
    graph = Graph()
    values = defaultdict(lambda: graph.symbol("…"), {n: graph.symbol(n) for n in part.supports})
    try:
        interval = 1.0 if isinstance(part, State) else graph.symbol("dt")
        params: Constants = traced(graph, part.constants)(values, interval)
        value = traced(graph, function)(*map(graph.symbol, variables), params)
        text = Notation().text(graph.of(value))
    except Exception:  # a user's code can raise anything
        text = ""
    return text if 0 < len(text) <= _LONGEST else f"{role}({', '.join(variables)})"
