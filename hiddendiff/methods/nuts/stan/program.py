"""Assembles a model's Stan program, and its data.

The densities come from the model's own formulas (`laws`), so none is written a second time. The
folder `library` holds the few functions that know no model. Whatever is a matter of the data, the
fixed parameters and the pilot included, is passed as data, so one compiled program serves many series.
"""

import re
import unicodedata
from typing import Any

import numpy as np

from hiddendiff.data.dataset import TIME, Dataset
from hiddendiff.methods.nuts.stan import imitation, priors
from hiddendiff.methods.nuts.stan.first_state import (
    NUMERICAL_VARIABLES,
    first_state,
    flat_quadrature,
)
from hiddendiff.methods.nuts.stan.functions import LIBRARY, Function
from hiddendiff.methods.nuts.stan.laws import Laws
from hiddendiff.methods.nuts.stan.notation import Block, Scope, braced, called, wrapped
from hiddendiff.model import Array, Model, Values
from hiddendiff.model.equations import equations_of
from hiddendiff.model.expressions import BY_TIME, Expression, in_order

_FUNCTIONS = {"initial", "transition", "unobserved_transition", "observation", "stationary"}
_FUNCTIONS |= {"next_mean", "next_variance", "log_steps", "polynomial"}
_FUNCTIONS |= {"node_spacing", "nodes_beyond", "stationary_on"}
_FUNCTIONS |= {path.stem for path in LIBRARY.glob("*.stan")}
_INDEXES = {
    "seen": "the times at which y is observed",
    "measured": "those at which the measure is",
    "seen_steps": "the steps out of a time at which y is observed",
    "unseen_steps": "the other steps",
}
_VARIABLES = {"n", "y", "measure", "x", "x_next", "normals", "log_jacobian", "log_first"}
_VARIABLES |= {"m", "j", "nodes", "log_weights", "log_masses", "values", "t"}
_VARIABLES |= set(imitation.MEANINGS)
_VARIABLES |= {*_INDEXES, *(f"n_{name}" for name in _INDEXES)}
_ASCII = str.maketrans({"−": "-", "√": "sqrt", "²": "^2", "·": "*", "ε": "e", "ξ": "z", "η": "w"})
_REMARK = """\
Written by hiddendiff from the model's formulas. The posterior is stated in the model block. The path
x is sampled through `normals`, by a change of variables that makes NUTS quick."""


class Writer:
    """The program for a model and a series.

    Attributes
    ----------
    names
        The program's name for each estimated parameter: its own, unless Stan does not allow that.
    """

    def __init__(self, model: Model, series: Dataset) -> None:
        self.model = model
        self.series = series
        taken = (
            _FUNCTIONS | _VARIABLES | (set() if model.state.closed_form else NUMERICAL_VARIABLES)
        )
        self.laws = Laws(model, Scope(taken), uneven=series.gaps is not None)
        self.names = {name: self.laws.values[name].content for name in model.free}
        self.functions: list[Function] = []
        self.indexes: dict[str, Array] = {}  # the positions in each that the program uses
        steps = self._steps()
        observations = self._observations()
        self.statements = [*self.first.statements, *steps, *observations]
        self.functions = [*self.first.functions, *self.functions]
        self.imitation = imitation.imitation(self.laws)
        roots = [self.imitation.path, *(each.value for each in self.functions)]
        self.parts = {id(each): each for each in in_order(roots)}
        for each in self.parts.values():
            if each.operation == BY_TIME and id(each) not in self.laws.names:
                self.laws.names[id(each)] = self.laws.scope.new("by_time")

    def _steps(self) -> list[str]:
        """The statements of the transition."""
        depends_on_y, seen = self.model.step.depends_on_y, self.series.seen[:-1]
        meaning = f"log p(x[t + 1] | x[t]{', y[t]' * depends_on_y}), summed over time."
        transition = self.laws.transition("transition_lpdf", meaning, depends_on_y)
        self.functions.append(transition)
        if seen.all() or not depends_on_y:
            variables = ["x[2:n]", "x[1:n - 1]", "y[1:n - 1]"][: len(transition.variables)]
            return [transition.tilde(variables, "[1:n - 1]")]
        meaning = "log p(x[t + 1] | x[t]) where y[t] is missing, summed over time."
        unobserved = self.laws.transition("unobserved_transition_lpdf", meaning, given_y=False)
        self.functions.append(unobserved)
        lines = ["vector[n - 1] x_next = x[2:n];"]
        for density, index, where in (
            (transition, "seen_steps", seen),
            (unobserved, "unseen_steps", ~seen),
        ):
            self.indexes[index] = np.flatnonzero(where)
            variables = [f"{each.content}[{index}]" for each in density.variables]
            lines.append(density.tilde(variables, f"[{index}]"))
        return lines

    def _observations(self) -> list[str]:
        """The statements of the observed series. A flat start depends on them, and is set here."""
        series = [(self.laws.observation(), "y", "seen", self.series.y)]
        if self.series.measure is not None:
            series.append((self.laws.measure(), "measure", "measured", self.series.measure))
        lines, at_first = [], []
        for density, name, index, values in series:
            self.functions.append(density)
            subscript = ""
            if np.isnan(values).any():
                self.indexes[index] = np.flatnonzero(~np.isnan(values))
                subscript = f"[{index}]"
            lines.append(density.tilde([name + subscript, "x" + subscript], subscript))
            if not np.isnan(values[0]):
                at_first.append((density, name))
        self.first = first_state(self.laws, at_first)
        return lines

    def code(self) -> str:
        """The program's text."""
        known, estimated, path = self._transformed()
        space = self.model.prior_space()
        parameters, model = [], []
        for name, interval, prior in zip(space.names, space.intervals, space.priors, strict=True):
            renamed = "" if self.names[name] == name else f"  // {_in_ascii(name)}"
            parameters.append(priors.declaration(self.names[name], interval) + renamed)
            model += priors.statements(self.names[name], prior)
        blocks = {
            "functions": self._definitions(),
            "data": self._declarations(),
            "transformed data": known,
            "parameters": [*parameters, "vector[n] normals;  // from which the path is made"],
            "transformed parameters": [*estimated, *path],
            "model": [
                *model,
                "",
                *self.statements,
                "target += log_jacobian;  // from normals to x",
            ],
            "generated quantities": self.first.generated,
        }
        lines = self._header()
        for name, block in blocks.items():
            lines += braced(name, block) if block else []
        return "\n".join(map(wrapped, lines)) + "\n"

    def _header(self) -> list[str]:
        description = f": {self.model.description}" if self.model.description else ""
        lines = [f'Model "{self.model.name}"{description}', ""]
        for law, equations in equations_of(self.model).items():
            lines += [f"{law if i == 0 else '':13}{each}" for i, each in enumerate(equations)]
        text = _in_ascii("\n".join([*lines, "", _REMARK]))
        return [f"// {line}".rstrip() for line in text.splitlines()]

    def _definitions(self) -> list[str]:
        """The model's functions, after any from the library that they call; then those of the path."""
        groups = self._library([each.value for each in self.functions])
        groups += [each.lines(_FUNCTIONS) for each in self.functions]
        groups.append(self.first.definitions)
        groups.append(["// The rest serve only the change of variables."])
        defined = {each.name for each in self.functions}
        moments = [each for each in self.imitation.functions if each.name not in defined]
        groups += [each.lines(_FUNCTIONS) for each in moments]
        groups += self._library([self.imitation.path])
        return [line for group in groups if group for line in ("", *group)][1:]

    def _library(self, roots: list[Expression]) -> list[list[str]]:
        paths = [LIBRARY / f"{name}.stan" for name in sorted(called(roots))]
        return [path.read_text(encoding="utf-8").splitlines() for path in paths if path.exists()]

    def _inputs(self) -> list[tuple[str, Any, str]]:
        """The name, the value and the meaning of each real variable that the model takes as data."""
        laws, series = self.laws, self.series
        missing = ", with 0 for a missing one"
        meaning = "the observations" + missing * ("seen" in self.indexes)
        inputs: list[tuple[str, Any, str]] = [("y", series.y, meaning)]
        if series.measure is not None:
            meaning = "the second observed series, in logs" + missing * ("measured" in self.indexes)
            inputs.append(("measure", series.measure, meaning))
        if laws.gap is not None and series.gaps is not None:
            meaning = "the steps of dt to the next time; the last is not used"
            inputs.append((laws.gap.content, np.r_[series.gaps, 1.0], meaning))
        for column, symbol in laws.columns.items():
            inputs.append((symbol.content, series.covariates[column], "a covariate"))
        for each in self.parts.values():
            if each.operation == BY_TIME:
                entries = each.content[np.minimum(series.covariates[TIME], len(each.content) - 1)]
                inputs.append((laws.names[id(each)], entries, "a constant that varies in time"))
        for name, value in self.model.fixed.items():
            inputs.append((laws.values[name].content, value, "a fixed parameter"))
        for symbol, value in laws.numbers:
            if id(symbol) in self.parts:
                inputs.append((symbol.content, value, "a constant of the model"))
        return inputs

    def _imitation_inputs(self) -> list[Expression]:
        """The symbols of the change of variables that the program reads."""
        read = {each.content: each for each in self.parts.values() if isinstance(each.content, str)}
        return [read[name] for name in imitation.MEANINGS if name in read]

    def _declarations(self) -> list[str]:
        lines = ["int<lower=2> n;  // the number of times"]
        for name, value, meaning in self._inputs():
            lines.append(f"{'vector[n]' if np.ndim(value) else 'real'} {name};  // {meaning}")
        for name in self.indexes:
            lines.append(f"int<lower=0> n_{name};")
            lines.append(f"array[n_{name}] int<lower=1, upper=n> {name};  // {_INDEXES[name]}")
        if self.first.needs_nodes:
            lines += ["", "// A quadrature rule for the first state.", "int<lower=1> m;"]
            lines += ["vector[m] nodes;", "vector[m] log_weights;"]
        lines += [
            "",
            "// For the change of variables. These affect the speed, and not the posterior.",
        ]
        for symbol in self._imitation_inputs():
            kind = "vector[n]" if symbol.is_vector else "real"
            lines.append(f"{kind} {symbol.content};  // {imitation.MEANINGS[symbol.content]}")
        return lines

    def _transformed(self) -> tuple[list[str], list[str], list[str]]:
        """The statements of the known constants, of the estimated ones, and of the path."""
        laws = self.laws
        constants = [
            each for key, each in self.parts.items() if key in laws.names and each.operands
        ]
        leaves = {key: name for key, name in laws.names.items() if key not in map(id, constants)}
        block = Block(leaves, Scope(laws.scope.taken), "n")
        known: list[str] = []
        estimated: list[str] = []
        for each in in_order(constants):
            if (
                id(each) not in block.names
                and each.operands
                and (each.name or id(each) in laws.names)
            ):
                name = laws.names.get(id(each))
                block.scope.taken.discard(name)  # it was kept for this constant
                line = block.declaration(each, name or str(each.name))
                (estimated if laws.is_estimated(each) else known).append(line)
        local = block.declarations([self.imitation.path])
        local.append(f"(x, log_jacobian) = {block.text(self.imitation.path)};")
        remark = "// A linear, normal imitation of the model turns the normals into a path."
        path = ["vector[n] x;  // the hidden path", "real log_jacobian;"]
        return known, estimated, [*path, *braced("", [remark, *local])]

    def data(self, pilot: Values) -> dict[str, Any]:
        """The value of each variable of the data block, given a rough estimate of the parameters."""
        data: dict[str, Any] = {"n": len(self.series)}
        data |= {name: np.nan_to_num(value) for name, value, _ in self._inputs()}
        for name, positions in self.indexes.items():
            data |= {f"n_{name}": len(positions), name: positions + 1}
        if self.first.needs_nodes:
            nodes, weights = flat_quadrature(self.model, self.series, pilot)
            data |= {"m": len(nodes), "nodes": nodes, "log_weights": np.log(weights)}
        fitted = imitation.imitation_data(self.model, self.series, pilot)
        data |= {each.content: fitted[each.content] for each in self._imitation_inputs()}
        return {name: np.asarray(value).tolist() for name, value in data.items()}

    def start(self, values: Values) -> dict[str, Any]:
        """A chain's first point: these parameters, and the imitation's mean path."""
        parameters = {own: float(values[name]) for name, own in self.names.items()}
        return parameters | {"normals": [0.0] * len(self.series)}


def _in_ascii(text: str) -> str:
    """Text for a comment, in the characters that every Stan interface reads alike."""
    text = re.sub(r"√(\w+)", r"√(\1)", text)
    decomposed = unicodedata.normalize("NFKD", text.translate(_ASCII))
    return decomposed.encode("ascii", "ignore").decode()
