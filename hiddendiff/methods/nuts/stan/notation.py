"""Expressions in Stan's words: its operators, its functions, and the names that it allows."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from hiddendiff.model.expressions import NUMBER, SYMBOL, Expression, in_order
from hiddendiff.model.notation import ATOM, PRODUCT, Notation

WIDTH = 100  # of a line
# The functions that NumPy or SciPy and Stan call alike, and those that they do not.
_ALIKE = "cbrt cos cosh erf erfc exp expm1 hypot log log10 log1p log2 sin sinh sqrt square tan tanh"
_FUNCTIONS = {name: name for name in _ALIKE.split()}
_FUNCTIONS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_FUNCTIONS |= {"absolute": "abs", "fabs": "abs", "arctan2": "atan2", "reciprocal": "inv"}
_FUNCTIONS |= {"maximum": "fmax", "fmax": "fmax", "minimum": "fmin", "fmin": "fmin"}
_FUNCTIONS |= {"gammaln": "lgamma", "gamma": "tgamma", "betaln": "lbeta", "psi": "digamma"}
_FUNCTIONS |= {"expit": "inv_logit", "logit": "logit", "ndtr": "Phi", "exp2": "exp2"}
_FUNCTIONS |= {"logaddexp": "log_sum_exp", "power": "pow", "floor": "floor", "ceil": "ceil"}
_KEYWORDS = """array auto break cholesky_factor_corr cholesky_factor_cov column_stochastic_matrix
complex complex_matrix complex_row_vector complex_vector continue corr_matrix cov_matrix data else
export extern false fatal_error for functions generated if in int jacobian lower matrix model
multiplier offset ordered parameters positive_ordered print profile quantities real reject repeat
return row_stochastic_matrix row_vector simplex static struct sum_to_zero_matrix sum_to_zero_vector
target then transformed true truncate tuple typedef unit_vector until upper var vector void while"""
_OWN = "stan:"  # marks an operation that is a function of Stan's, or of the program's
_UNBREAKABLE = "\N{NO-BREAK SPACE}"
_LARGEST_INTEGER = 2**31 - 1


class UntranslatableError(TypeError):
    """A formula does something that cannot be written in Stan. The message says what."""


def call(function: str, *arguments: Expression, is_vector: bool | None = None) -> Expression:
    """A call of a function by its name in Stan. By default it works entry by entry."""
    value = arguments[0].graph.apply(_OWN + function, *arguments)
    if is_vector is not None:
        value.is_vector = is_vector
    return value


def called(roots: list[Expression]) -> set[str]:
    """The functions of which these expressions hold a `call`."""
    operations = {each.operation for each in in_order(roots)}
    return {name.removeprefix(_OWN) for name in operations if name.startswith(_OWN)}


def number(value: float) -> str:
    """A number, with all its digits."""
    if np.isnan(value):
        return "not_a_number()"
    if np.isinf(value):
        return "positive_infinity()" if value > 0 else "negative_infinity()"
    is_integer = value == int(value) and abs(value) <= _LARGEST_INTEGER
    return str(int(value)) if is_integer else repr(float(value))


class Scope:
    """The names that are taken in a function, or in the program's blocks."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = {*_KEYWORDS.split(), *taken}

    def new(self, wanted: str) -> str:
        """Take a name that Stan allows: this one, or one as near to it as is free."""
        unaccented = unicodedata.normalize("NFKD", wanted).encode("ascii", "ignore").decode()
        name = stem = re.sub(r"\W+", "_", unaccented).strip("_")
        if not stem[:1].isalpha():
            name = stem = f"v{stem}"
        count = 1
        while name in self.taken:
            count += 1
            name = f"{stem}_{count}"
        self.taken.add(name)
        return name


class Block(Notation):
    """Writes statements, and remembers the variables that they declare.

    `names` holds, by `id`, the expressions that are variables already. `length` is Stan's expression
    for the length of every vector; None if the block works on one entry of each.
    """

    def __init__(self, names: dict[int, str], scope: Scope, length: str | None) -> None:
        super().__init__(names)
        self.scope = scope
        self.length = length

    def declarations(self, roots: list[Expression]) -> list[str]:
        """A statement for each part of these expressions that has a name, or is computed twice."""
        parts = [each for each in in_order(roots, self.names) if id(each) not in self.names]
        uses = [id(operand) for each in parts for operand in each.operands]
        lines = []
        for each in parts:
            is_shared = each.is_vector and uses.count(id(each)) > 1 and not self._is_brief(each)
            if each.operation not in (SYMBOL, NUMBER) and (each.name or is_shared):
                lines.append(self.declaration(each, each.name or self._suggestion(each)))
        return lines

    def declaration(self, expression: Expression, wanted: str) -> str:
        """The statement that makes an expression a variable."""
        value = self.text(expression)
        name = self.names[id(expression)] = self.scope.new(wanted)
        kind = f"vector[{self.length}]" if self._is_vector(expression) else "real"
        return f"{kind} {name} = {value};"

    def _is_vector(self, expression: Expression) -> bool:
        return expression.is_vector and self.length is not None

    def _is_brief(self, expression: Expression) -> bool:
        """Whether it is as short as y + 1."""
        is_sum = expression.operation in ("add", "subtract")
        return is_sum and all(
            self.text(each).isidentifier() or each.operation == NUMBER
            for each in expression.operands
        )

    def _suggestion(self, expression: Expression) -> str:
        """A name such as log_x."""
        words = re.findall(r"[A-Za-z]\w*", self.text(expression))
        return "_".join(words) if len(words) == 2 and len(expression.operands) == 1 else "term"

    def number(self, value: float) -> str:
        return number(value)

    def operator(self, expression: Expression) -> str:
        left, right = map(self._is_vector, expression.operands)
        if expression.operation == "multiply" and left and right:
            return ".*"
        return "./" if expression.operation == "divide" and right else super().operator(expression)

    def infix(self, expression: Expression) -> tuple[str, int]:
        return (
            self.call(expression) if expression.operation == "power" else super().infix(expression)
        )

    def call(self, expression: Expression) -> tuple[str, int]:
        operation = expression.operation
        arguments = [self.text(operand) for operand in expression.operands]
        if operation == "sign":  # which Stan lacks
            value = self.text(expression.operands[0], ATOM)
            over = "./" if self._is_vector(expression) else "/"
            return f"{value} {over} fmax(abs({arguments[0]}), 1e-100)", PRODUCT
        if not operation.startswith(_OWN) and operation not in _FUNCTIONS:
            raise UntranslatableError(f'it uses "{operation}", for which Stan has no function')
        function = _FUNCTIONS.get(operation, operation.removeprefix(_OWN))
        if function.endswith("_lpdf"):
            return f"{function}({arguments[0]} | {', '.join(arguments[1:])})", ATOM
        return f"{function}({', '.join(arguments)})", ATOM


def indented(lines: Iterable[str]) -> list[str]:
    """The lines, one level further in."""
    return [f"  {line}" if line else "" for line in lines]


def braced(head: str, lines: Iterable[str]) -> list[str]:
    """The lines in braces, after a head such as "model"."""
    return [f"{head} {{".lstrip(), *indented(lines), "}"]


def wrapped(line: str) -> str:
    """A line, broken at its spaces where it is too long. One that has a comment is left alone."""
    if len(line) <= WIDTH or "//" in line:
        return line
    indent = " " * (len(line) - len(line.lstrip()) + 4)
    options = {"break_long_words": False, "break_on_hyphens": False}
    glued = re.sub(r"(?<=[( ])(real|vector|int) |(?<=[^,]) (?=[*/.])|(?<=[*/]) ", _glue, line)
    broken = textwrap.fill(glued, WIDTH, subsequent_indent=indent, **options)  # type: ignore[arg-type]
    return broken.replace(_UNBREAKABLE, " ")


def _glue(found: re.Match[str]) -> str:
    """Keep a type with its variable, and a factor with its operator."""
    return found[0].replace(" ", _UNBREAKABLE)
