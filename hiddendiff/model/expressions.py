"""Formulas as expressions: what a formula gives when it is run on symbols in place of numbers.

An expression records each operation, so it can be written out again: as an equation when a model is
printed, or as the code of a Stan program. `tracing` runs the formulas, and `notation` does the writing.
"""

import inspect
from numbers import Real
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# The operations that have no operands. Others have the names of NumPy's functions.
SYMBOL, NUMBER, BY_TIME = "symbol", "number", "by time"
BRANCH = "branch"  # its operands are a condition, the value if that holds, and the value if not
COMPARISONS = ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal")


class UndecidedError(Exception):
    """A formula asked whether a condition holds, and no answer has been assumed."""

    def __init__(self, condition: "Expression") -> None:
        super().__init__("it branches on a value")
        self.condition = condition


class Expression(NDArrayOperatorsMixin):
    """An operation on other expressions. Arithmetic and NumPy's functions on it give a new one.

    Attributes
    ----------
    content
        A symbol's name, a number's value, or an array with an entry for each time.
    is_vector
        Whether it has an entry for each time.
    is_positive
        Whether it is known never to be negative.
    name
        That of the variable in which a formula kept it, if any did.
    """

    def __init__(self, graph: "Graph", operation: str, operands: tuple["Expression", ...]) -> None:
        self.graph = graph
        self.operation = operation
        self.operands = operands
        self.content: Any = None
        self.is_vector: bool = any(operand.is_vector for operand in operands)
        self.is_positive: bool = operation in ("sqrt", "exp", "square") or (
            operation in ("add", "multiply", "divide")
            and all(each.is_positive for each in operands)
        )
        self.name: str | None = None

    def __array_ufunc__(self, ufunc: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
        keywords.pop("out", None)  # of `total += term`, which may as well give a new expression
        if method != "__call__" or keywords:
            raise TypeError(f"it uses {ufunc.__name__} on a whole array")
        value = self.graph.apply(ufunc.__name__, *arguments)
        return self.graph.decide(value) if ufunc.__name__ in COMPARISONS else value

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function is np.where:
            return arguments[1] if arguments[0] else arguments[2]
        if function is np.clip and not keywords:
            return np.minimum(np.maximum(arguments[0], arguments[1]), arguments[2])
        raise TypeError(f"it uses numpy.{function.__name__}")

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __float__(self) -> NoReturn:
        raise TypeError("it needs a plain number, as int() and a loop over range() do")

    __index__ = __float__

    def is_number(self, value: float) -> bool:
        """Whether it is just this number."""
        return self.operation == NUMBER and self.content == value


class Graph:
    """Makes expressions, each of them once: a value that two formulas compute is then shared.

    Attributes
    ----------
    assumed
        The answer to each condition, on the way through a formula's branches that is being taken.
    frames
        The Python calls in which expressions were made, whose variables give them their names.
    """

    def __init__(self) -> None:
        self._made: dict[Any, Expression] = {}
        self.assumed: dict[int, bool] = {}
        self.frames: dict[FrameType, None] = {}

    def symbol(self, name: str, is_vector: bool = False) -> Expression:
        """A variable."""
        return self._leaf(SYMBOL, (name, is_vector), name, is_vector)

    def of(self, value: Any) -> Expression:
        """The expression for a number, or for an array with an entry for each time."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, np.ndarray) and value.ndim == 1 and value.size > 1:
            return self._leaf(BY_TIME, value.tobytes(), value, True)
        if isinstance(value, np.ndarray | np.generic) and value.size == 1:
            value = value.item()
        if not isinstance(value, Real):
            raise TypeError(f"it computes with a {type(value).__name__}, and not a number")
        return self._leaf(NUMBER, float(value), float(value), False)

    def apply(self, operation: str, *arguments: Any) -> Any:
        """The operation on these arguments, simplified. It is a float if nothing else remains."""
        operands = tuple(map(self.of, arguments))
        self._note_frames()
        value = self._simplified(operation, *operands)
        if value is None:
            key = (operation, *map(id, operands))
            value = self._made.setdefault(key, Expression(self, operation, operands))
        return value.content if self.of(value) is value and value.operation == NUMBER else value

    def decide(self, condition: Expression) -> np.bool_:
        """The answer that is assumed for a condition."""
        if id(condition) not in self.assumed:
            raise UndecidedError(condition)
        return np.bool_(self.assumed[id(condition)])

    def _leaf(self, operation: str, key: Any, content: Any, is_vector: bool) -> Expression:
        leaf = self._made.setdefault((operation, key), Expression(self, operation, ()))
        leaf.content = content
        leaf.is_vector = is_vector
        return leaf

    def _note_frames(self) -> None:
        frame = inspect.currentframe()
        while frame is not None:
            self.frames[frame] = None
            frame = frame.f_back

    def _simplified(self, operation: str, *operands: Expression) -> Any:
        """Something plainer with the same value, or None."""
        if len(operands) == 1:
            return self._undone(operation, operands[0])
        a, b = operands[:2]
        if operation == "multiply":
            return self._plainer_product(a, b)
        if operation in ("add", "subtract") and b.is_number(0):
            return a
        if operation in ("add", "subtract") and a.is_number(0):
            return b if operation == "add" else -b
        if operation in ("divide", "power") and b.is_number(1):
            return a
        if operation == "power" and b.is_number(2):
            return np.square(a)
        return None

    def _plainer_product(self, a: Expression, b: Expression) -> Any:
        for factor, other in ((a, b), (b, a)):
            if factor.is_number(0):
                return factor
            if factor.is_number(1):
                return other
        if b.operation == "divide" and b.operands[0].is_number(1):
            return a / b.operands[1]
        return np.square(a) if a is b else None

    def _undone(self, operation: str, a: Expression) -> Any:
        if operation == "positive":
            return a
        if (operation, a.operation) in (("negative", "negative"), ("square", "sqrt")):
            return a.operands[0]
        if (operation, a.operation) == ("sqrt", "square") and a.operands[0].is_positive:
            return a.operands[0]
        if (operation, a.operation) == ("negative", "maximum"):
            negated = [-each.content if each.operation == NUMBER else -each for each in a.operands]
            return self.apply("minimum", *negated)
        return None


def in_order(roots: list[Expression], known: Any = ()) -> list[Expression]:
    """The expressions that these are made of, each after its operands.

    Those whose `id` is `known` are listed, and not looked into.
    """
    found: dict[int, Expression] = {}

    def visit(expression: Expression) -> None:
        if id(expression) not in found:
            for operand in () if id(expression) in known else expression.operands:
                visit(operand)
            found[id(expression)] = expression

    for root in roots:
        visit(root)
    return list(found.values())
