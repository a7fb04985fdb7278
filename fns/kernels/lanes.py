"""Kernels for `LANES` real vectors at once. They are the columns of one array, so each entry of A is read only once."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from fns.kernels.compiling import Array, jit

LANES = 16
_ONE = np.uint64(1)


def _row_operation(adds: bool) -> Any:
    """Numba would handle the lanes one by one, which takes four times as long as one vector instruction does."""

    def operation(_: Any, out: Any, i: Any, factor: Any, x: Any, j: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            row = ir.VectorType(context.get_value_type(out.dtype), LANES)

            def address(array: int, index: int) -> Any:
                data = context.make_array(signature.args[array])(context, builder, values[array]).data
                place = context.cast(builder, values[index], signature.args[index], types.int64)
                return builder.gep(builder.bitcast(data, row.as_pointer()), [place], source_etype=row)

            number, factors = context.cast(builder, values[2], factor, out.dtype), ir.Constant(row, ir.Undefined)
            for lane in range(LANES):
                factors = builder.insert_element(factors, number, ir.IntType(32)(lane))
            result = builder.fmul(factors, builder.load(address(3, 4), align=4, typ=row), flags=["contract"])
            if adds:
                result = builder.fadd(result, builder.load(address(0, 1), align=4, typ=row), flags=["contract"])
            builder.store(result, address(0, 1), align=4)

        is_sound = out.layout == x.layout == "C" and out.dtype == x.dtype and isinstance(out.dtype, types.Float)
        return (types.void(out, i, factor, x, j), generate) if is_sound else None

    return intrinsic(operation)


# out[i] += factor · x[j], and out[i] = factor · x[j].
add_row, set_row = _row_operation(adds=True), _row_operation(adds=False)


@jit
def add_product(start: int, stop: int, out: Array, A: Any, x: Array, sign: float, afresh: bool) -> None:
    """out += sign · A x, from zero if `afresh`."""
    (starts, columns, values), zero = A, np.zeros((1, LANES), out.dtype)
    for i in range(np.uint64(start), np.uint64(stop)):
        if afresh:
            set_row(out, i, 1.0, zero, 0)
        for e in range(starts[i], starts[i + _ONE]):
            add_row(out, i, sign * values[e], x, columns[e])


@jit
def dots(start: int, stop: int, x: Array, y: Array) -> Array:
    totals = np.zeros(LANES)
    for i in range(np.uint64(start), np.uint64(stop)):
        for lane in range(LANES):
            totals[lane] += x[i, lane] * y[i, lane]
    return totals


@jit
def turn(start: int, stop: int, direction: Array, z: Array, keep: Array) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):
        for lane in range(LANES):
            direction[i, lane] = z[i, lane] + keep[lane] * direction[i, lane]


@jit
def advance(start: int, stop: int, vectors: Any, narrow: Array, steps: Array, weights: Array) -> Array:
    """One step of CG in each lane. `narrow` gets a copy of r. It returns the squares of ‖r‖ and of ‖weights ⊙ r‖."""
    (x, r, direction, image), squares = vectors, np.zeros((2, LANES))
    for i in range(np.uint64(start), np.uint64(stop)):
        for lane in range(LANES):
            x[i, lane] += steps[lane] * direction[i, lane]
            r[i, lane] = narrow[i, lane] = left = r[i, lane] - steps[lane] * image[i, lane]
            squares[0, lane] += left * left
            squares[1, lane] += (left * weights[i]) ** 2
    return squares
