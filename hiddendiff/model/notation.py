"""Writes an `Expression` as text, with no more brackets than it needs."""

from hiddendiff.model.expressions import BRANCH, BY_TIME, COMPARISONS, NUMBER, SYMBOL, Expression

# How tightly each operator binds its operands.
COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)
OPERATORS = {"add": ("+", SUM), "subtract": ("-", SUM), "power": ("^", POWER)}
OPERATORS |= {"multiply": ("*", PRODUCT), "divide": ("/", PRODUCT)}
_RELATIONS = ("<", "<=", ">", ">=", "==", "!=")
OPERATORS |= {name: (sign, COMPARISON) for name, sign in zip(COMPARISONS, _RELATIONS, strict=True)}


class Notation:
    """Plain text, for people. A subclass spells numbers, operators and functions as a language does.

    `names` holds, by `id`, the expressions that are written as a name.
    """

    def __init__(self, names: dict[int, str] | None = None) -> None:
        self.names = dict(names or {})

    def text(self, expression: Expression, binding: int = COMPARISON) -> str:
        """The expression, in brackets if it binds less tightly than `binding`."""
        if id(expression) in self.names:
            return self.names[id(expression)]
        text, own_binding = self._written(expression)
        return f"({text})" if own_binding < binding else text

    def _written(self, expression: Expression) -> tuple[str, int]:
        operation, operands = expression.operation, expression.operands
        if operation == SYMBOL:
            return expression.content, ATOM
        if operation == NUMBER:
            return self.number(expression.content), SIGN if expression.content < 0 else ATOM
        if operation == BY_TIME:
            return "c(t)", ATOM
        if operation == "negative":
            return "-" + self.text(operands[0], POWER), SIGN
        if operation == BRANCH:
            condition, one, other = map(self.text, operands)
            return f"({one} if {condition} else {other})", ATOM
        return self.infix(expression) if operation in OPERATORS else self.call(expression)

    def infix(self, expression: Expression) -> tuple[str, int]:
        """An operator between two operands, and how tightly it binds."""
        left, right = expression.operands
        binding = OPERATORS[expression.operation][1]
        first = self.text(left, ATOM if binding == POWER else binding)
        return f"{first} {self.operator(expression)} {self.text(right, binding + 1)}", binding

    def operator(self, expression: Expression) -> str:
        """The sign of its operator."""
        return OPERATORS[expression.operation][0]

    def number(self, value: float) -> str:
        """A number."""
        return f"{value:.6g}"

    def call(self, expression: Expression) -> tuple[str, int]:
        """A function of its operands, and how tightly that binds."""
        if expression.operation == "square":
            return self.text(expression.operands[0], ATOM) + "²", POWER
        return f"{expression.operation}({', '.join(map(self.text, expression.operands))})", ATOM
