"""A Numba type for eight floats, so that a model's formulas run on eight nodes at once.

Numba does not vectorise loops as short as a kernel's band, nor any loop that calls exp or log. Here
each arithmetic operation is spelt out for LLVM, which maps it onto whatever vector instructions the
processor has. No statistics happens in this file: `lanes.PLAIN` does the same on single floats.
"""

import math
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import signature
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.polynomial import Chebyshev, Polynomial

from hiddendiff.model import formulas

WIDTH = 8
_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest integer in a float's last bits
_EXP = Chebyshev.interpolate(np.exp, 8, [-0.347, 0.347]).convert(kind=Polynomial).coef.tolist()


class VectorType(types.Type):
    """Eight floats, or eight truth values."""


VECTOR, MASK = VectorType("Vector"), VectorType("Mask")


@register_model(VectorType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        held = _FLOATS if kind == VECTOR else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, held)


class _Code:
    """Writes LLVM's instructions on vectors. A Python float stands for eight copies of itself."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def __getattr__(self, instruction: str) -> Callable[..., Any]:
        def write(*operands: Any) -> Any:
            fused = {"flags": ["contract"]} if instruction in ("fadd", "fsub", "fmul") else {}
            return getattr(self.builder, instruction)(*map(self.constant, operands), **fused)

        return write

    @staticmethod
    def constant(value: Any) -> Any:
        if isinstance(value, int | float):
            return (_FLOATS if isinstance(value, float) else _INTEGERS)([value] * WIDTH)
        return value

    def shuffled(self, value: Any, order: list[int]) -> Any:
        return self.shuffle_vector(value, value, ir.VectorType(ir.IntType(32), WIDTH)(order))

    def spread(self, scalar: Any) -> Any:
        in_first_lane = self.insert_element(_FLOATS(None), scalar, ir.IntType(32)(0))
        return self.shuffled(in_first_lane, [0] * WIDTH)

    def llvm(self, name: str, *operands: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [each.type for each in operands])
        return self.call(cgutils.get_or_insert_function(self.builder.module, kind, name), operands)

    def maximum(self, a: Any, b: Any) -> Any:
        return self.select(self.fcmp_ordered("<", a, b), b, a)

    def minimum(self, a: Any, b: Any) -> Any:
        return self.select(self.fcmp_ordered(">", a, b), b, a)

    def across(self, combine: Callable[[Any, Any], Any], value: Any) -> Any:
        for half in (4, 2, 1):
            value = combine(value, self.shuffled(value, [j ^ half for j in range(WIDTH)]))
        return self.extract_element(value, ir.IntType(32)(0))

    def polynomial(self, x: Any, coefficients: list[Any]) -> Any:
        """Horner's rule."""
        return reduce(lambda total, a: self.fadd(self.fmul(total, x), a), coefficients[::-1])

    def exp(self, x: Any) -> Any:
        """2ⁿ exp(r), with |r| ≤ log(2) / 2, to 2e-12. Below e^−700 it is zero, never denormal."""
        capped = self.minimum(x, 709.0)
        rounded = self.fadd(self.fmul(capped, 1 / math.log(2)), _ROUNDER)
        n = self.fsub(rounded, _ROUNDER)
        r = self.fsub(capped, self.fmul(n, math.log(2)))
        series = self.polynomial(r, _EXP)
        exponent = self.shl(self.bitcast(rounded, _INTEGERS), 52)
        bits = self.add(self.bitcast(series, _INTEGERS), exponent)
        return self.select(self.fcmp_ordered(">", x, -700.0), self.bitcast(bits, _FLOATS), 0.0)

    def log(self, x: Any) -> Any:
        """n log 2 + 2 artanh((m − 1) / (m + 1)), for x = 2ⁿ m with m between √½ and √2."""
        root, one = (int(np.float64(each).view(np.int64)) for each in (math.sqrt(0.5), 1.0))
        bits = self.add(self.bitcast(x, _INTEGERS), one - root)
        exponent = self.or_(self.lshr(bits, 52), int(np.float64(2**52).view(np.int64)))
        n = self.fsub(self.bitcast(exponent, _FLOATS), float(2**52 + 1023))
        m = self.bitcast(self.add(self.and_(bits, 2**52 - 1), root), _FLOATS)
        s = self.fdiv(self.fsub(m, 1.0), self.fadd(m, 1.0))
        series = self.polynomial(self.fmul(s, s), [2 / power for power in range(1, 19, 2)])
        value = self.fadd(self.fmul(n, math.log(2)), self.fmul(s, series))
        return self.select(self.fcmp_ordered(">", x, 0.0), value, -math.inf)

    def log1p(self, x: Any) -> Any:
        """log(1 + x), with the digits of a small x that the sum has lost."""
        total = self.fadd(x, 1.0)
        lost = self.builder.fsub(x, self.builder.fsub(total, self.constant(1.0)))
        return self.fadd(self.log(total), self.fmul(lost, self.maximum(self.fsub(2.0, total), 0.0)))

    def sign(self, x: Any) -> Any:
        negative = self.select(self.fcmp_ordered("<", x, 0.0), -1.0, 0.0)
        return self.select(self.fcmp_ordered(">", x, 0.0), 1.0, negative)


def _as_vectors(context: Any, builder: Any, called: Any, values: Any) -> Iterator[Any]:
    """A call's arguments, with each number among them spread over the lanes."""
    for value, kind in zip(values, called.args, strict=True):
        if not isinstance(kind, VectorType):
            value = _Code(builder).spread(context.cast(builder, value, kind, types.float64))
        yield value


def _define(function: Any, arity: int, write: Callable[..., Any], result: Any = VECTOR) -> None:
    """Teach Numba a function of vectors. Numbers among its arguments are spread over the lanes."""

    class Typing(AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            vectors = [isinstance(each, VectorType) for each in arguments]
            if function is operator.pow and not isinstance(arguments[-1], types.Integer):
                return None
            return signature(result, *arguments) if len(vectors) == arity and any(vectors) else None

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        return write(_Code(builder), *_as_vectors(context, builder, called, values))

    infer_global(function, types.Function(Typing))
    for choice in range(2**arity - 1):
        kinds = [types.Number if choice >> place & 1 else VectorType for place in range(arity)]
        lower_builtin(function, *kinds)(lower)


def _power(code: _Code, x: Any, power: Any) -> Any:
    """x to a whole power, which LLVM turns into products."""
    whole = code.fptosi(code.extract_element(power, ir.IntType(32)(0)), ir.IntType(32))
    return code.llvm(f"llvm.powi.v{WIDTH}f64.i32", x, whole)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_function, 2, lambda code, a, b, name=_instruction: getattr(code, name)(a, b))
for _name in ("exp", "log", "log1p", "sign"):
    _define(getattr(np, _name), 1, getattr(_Code, _name))
_define(np.maximum, 2, _Code.maximum)
_define(np.minimum, 2, _Code.minimum)
_define(np.sqrt, 1, lambda code, x: code.llvm(f"llvm.sqrt.v{WIDTH}f64", x))
_define(np.abs, 1, lambda code, x: code.llvm(f"llvm.fabs.v{WIDTH}f64", x))
_define(operator.neg, 1, lambda code, x: code.fneg(x))
_define(operator.pow, 2, _power)
_define(operator.lt, 2, lambda code, a, b: code.fcmp_ordered("<", a, b), MASK)
_define(operator.gt, 2, lambda code, a, b: code.fcmp_ordered(">", a, b), MASK)
_define(formulas.where, 3, lambda code, mask, a, b: code.select(mask, a, b))
_define(formulas.largest, 1, lambda code, x: code.across(code.maximum, x), types.float64)
_define(formulas.summed, 1, lambda code, x: code.across(code.fadd, x), types.float64)


def load(array: Any, at: int) -> Any:
    """array[at : at + 8], of a contiguous array of floats. This and the next two are for compiled code."""
    raise NotImplementedError


def store(array: Any, at: int, value: Any) -> None:
    """array[at : at + 8] = value."""
    raise NotImplementedError


def arange(first: float, step: float) -> Any:
    """first, first + step, ..., first + 7 step."""
    raise NotImplementedError


type_callable(load)(lambda context: lambda array, at: VECTOR)
type_callable(store)(lambda context: lambda array, at, value: types.none)
type_callable(arange)(lambda context: lambda first, step: VECTOR)


def _address(context: Any, builder: Any, called: Any, values: Any) -> Any:
    array = context.make_array(called.args[0])(context, builder, values[0])
    return builder.bitcast(builder.gep(array.data, [values[1]]), _FLOATS.as_pointer())


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, called: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, called, values), align=8)


@lower_builtin(store, types.Array, types.Integer, VectorType)
def _store(context: Any, builder: Any, called: Any, values: Any) -> Any:
    builder.store(values[2], _address(context, builder, called, values), align=8)
    return context.get_dummy_value()


@lower_builtin(arange, types.Number, types.Number)
def _arange(context: Any, builder: Any, called: Any, values: Any) -> Any:
    code = _Code(builder)
    first, step = _as_vectors(context, builder, called, values)
    return code.fadd(first, code.fmul(step, _FLOATS([*map(float, range(WIDTH))])))
