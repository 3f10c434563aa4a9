"""Writes an expression as a function of a Stan program."""

from dataclasses import dataclass
from pathlib import Path

from hiddendiff.methods.nuts.stan.notation import Block, Scope, braced, call, indented
from hiddendiff.model.expressions import BRANCH, Expression, in_order

LIBRARY = Path(__file__).with_name("library")  # of the functions that are written by hand
_LOCALS = ("n", "t", "values")  # of the statements that are written here


@dataclass(frozen=True, eq=False)
class Function:
    """A function of some variables, such as x, and of the constants that its value needs.

    Attributes
    ----------
    meaning
        For the comment above it.
    variables, constants
        Its arguments, in this order.
    names
        Their names, by `id`.
    """

    name: str
    meaning: str
    value: Expression
    variables: list[Expression]
    constants: list[Expression]
    names: dict[int, str]

    @property
    def is_density(self) -> bool:
        """Whether it sums its value over time, and can stand after a tilde."""
        return self.name.endswith("_lpdf")

    def __call__(self, *variables: Expression) -> Expression:
        """The expression that calls it."""
        return call(self.name, *variables, *self.constants)

    def constants_text(self, index: str = "") -> list[str]:
        """Its constants as arguments. Those that vary in time are given an index, such as "[1]"."""
        return [self.names[id(each)] + index * each.is_vector for each in self.constants]

    def tilde(self, variables: list[str], index: str = "") -> str:
        """The statement that the first of these variables has this density, given the others."""
        given = ", ".join([*variables[1:], *self.constants_text(index)])
        return f"{variables[0]} ~ {self.name.removesuffix('_lpdf')}({given});"

    def lines(self, taken: set[str]) -> list[str]:
        """Its definition, in which no variable has a name that is `taken`."""
        arguments = [*self.variables, *self.constants]
        names = {id(each): self.names[id(each)] for each in arguments}
        vectors = [names[id(each)] for each in arguments if each.is_vector]
        scope = Scope([*taken, *names.values(), *_LOCALS])
        if vectors and self.value.operation == BRANCH:
            by_entry = {id(each): f"{names[id(each)]}[t]" for each in arguments if each.is_vector}
            body = self._loop(Block(names | by_entry, scope, None))
        else:
            body = _statements(self.value, Block(names, scope, "n"), "return {};")
        if vectors and any("[n]" in line for line in body):
            body.insert(0, f"int n = rows({vectors[0]});")
        kind = "vector" if vectors and not self.is_density else "real"
        typed = [
            f"{'vector' if each.is_vector else 'real'} {names[id(each)]}" for each in arguments
        ]
        return [f"// {self.meaning}", *braced(f"{kind} {self.name}({', '.join(typed)})", body)]

    def _loop(self, block: Block) -> list[str]:
        """The body of a function that branches, which must take one time after another."""
        loop = braced("for (t in 1:n)", _statements(self.value, block, "values[t] = {};"))
        return [
            "vector[n] values;",
            *loop,
            f"return {'sum(values)' if self.is_density else 'values'};",
        ]


def function(
    name: str, meaning: str, value: Expression, variables: list[Expression], known: dict[int, str]
) -> Function:
    """The function with this value. `known` names the program's variables, by `id`."""
    names = known | {id(each): each.content for each in variables}
    read = {id(each): each for each in in_order([value], names) if id(each) in names}
    own = set(map(id, variables))
    constants = [read[key] for key in known if key in read and key not in own]
    return Function(name, meaning, value, variables, constants, names)


def _statements(value: Expression, block: Block, ending: str) -> list[str]:
    """Compute a value, and end with the statement `ending`, which has a place for it."""
    if value.operation != BRANCH:
        return [*block.declarations([value]), ending.format(block.text(value))]
    condition, *ways = value.operands
    lines = block.declarations([condition])
    one, other = (
        _statements(way, Block(block.names, Scope(block.scope.taken), block.length), ending)
        for way in ways
    )
    lines += [f"if ({block.text(condition)}) {{", *indented(one)]
    return [*lines, *braced("} else", other)]
