"""The forward filter's inner loop, on eight nodes at once.

Numba does not vectorise loops as short as a kernel's band, so this one is spelt out for LLVM,
which maps it onto whatever vector instructions the processor has.
"""

from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
ROWS = 4  # summed side by side, so that no addition waits for the one before it


def _update_block(
    context: Any, p: Any, sources: Any, tiles: Any, tile: Any, g: Any, at: Any, out: Any, scale: Any
) -> Any:
    """With (a, b) = sources and (t, j) = at, on float arrays whose rows are contiguous:

    p[out : out + 8] = scale * g[t, j : j + 8] * (p[a:b] @ tiles[tile : tile + b - a])
    return p[out : out + 8].sum()

    b − a is a multiple of ROWS.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        p, tiles, g = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2, 4)
        )
        begin, end = cgutils.unpack_tuple(builder, arguments[1])
        time, node = cgutils.unpack_tuple(builder, arguments[5])

        def lanes(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        def shuffle(value: Any, order: list[int]) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
            return builder.shuffle_vector(value, value, mask)

        def spread(scalar: Any) -> Any:
            return shuffle(builder.insert_element(vector(None), scalar, begin.type(0)), [0] * LANES)

        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(ROWS)]
        groups = (begin.type(0), builder.sub(end, begin), begin.type(ROWS))
        with cgutils.for_range_slice(builder, *groups) as (group, _):
            for place, total in enumerate(sums):
                index = builder.add(group, begin.type(place))
                mass = builder.load(builder.gep(p.data, [builder.add(begin, index)]))
                offset = builder.mul(builder.add(arguments[3], index), begin.type(LANES))
                row = builder.load(lanes(tiles, offset), align=8)
                term = builder.fmul(spread(mass), row, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
        ahead = reduce(builder.fadd, map(builder.load, sums))
        stride = builder.sdiv(cgutils.unpack_tuple(builder, g.strides)[0], begin.type(8))
        density = builder.load(lanes(g, builder.add(builder.mul(time, stride), node)), align=8)
        result = builder.fmul(ahead, builder.fmul(density, spread(arguments[7])))
        builder.store(result, lanes(p, arguments[6]), align=8)
        for half in (4, 2, 1):
            result = builder.fadd(result, shuffle(result, [j ^ half for j in range(LANES)]))
        return builder.extract_element(result, begin.type(0))

    return types.float64(p, sources, tiles, tile, g, at, out, scale), generate


update_block: Any = intrinsic(_update_block)  # Numba supplies the first argument
