"""The product of small matrices inside a compiled loop, where a call of BLAS costs more than it."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from smc_engine.arrays import Array
from smc_engine.kernels import apart, inner

LANES, ROWS = 8, 4  # a block of the product stays in registers: so many rows, of one or two vectors


@inner
def padded(count: int) -> int:
    """Return the rows or columns that an operand of `multiply` must have room for."""
    return -(-count // LANES) * LANES


def _block(context: Any, builder: Any, signature: Any, arguments: Any, vectors: int) -> None:
    """Emit c = a @ b for one block. Each matrix is its first number and its strides."""
    a, b, c = (
        context.make_array(signature.args[i])(context, builder, arguments[i]).data for i in range(3)
    )
    a_row, a_column, b_row, c_row, depth = arguments[3:]
    vector, whole = ir.VectorType(ir.DoubleType(), LANES), depth.type
    first_lane, zero = ir.Constant(ir.VectorType(ir.IntType(32), LANES), None), vector(None)

    def place(data: Any, row: Any, stride: Any, column: Any) -> Any:
        return builder.gep(data, [builder.add(builder.mul(row, stride), column)])

    def lanes(data: Any, row: Any, stride: Any, v: int) -> Any:
        return builder.bitcast(place(data, row, stride, whole(v * LANES)), vector.as_pointer())

    sums = [[cgutils.alloca_once_value(builder, zero) for _ in range(vectors)] for _ in range(ROWS)]
    with cgutils.for_range(builder, depth) as loop:
        right = [builder.load(lanes(b, loop.index, b_row, v), align=8) for v in range(vectors)]
        for i, row in enumerate(sums):
            number = builder.load(place(a, whole(i), a_row, builder.mul(loop.index, a_column)))
            left = builder.insert_element(zero, number, ir.IntType(32)(0))
            left = builder.shuffle_vector(left, left, first_lane)
            for v, cell in enumerate(row):
                term = builder.fmul(left, right[v], flags=["contract"])
                builder.store(builder.fadd(builder.load(cell), term, flags=["contract"]), cell)
    for i, row in enumerate(sums):
        for v, cell in enumerate(row):
            builder.store(builder.load(cell), lanes(c, whole(i), c_row, v), align=8)


@intrinsic(prefer_literal=True)
def _multiply_block(_: Any, a: Any, b: Any, c: Any, strides: Any, depth: Any, vectors: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        given = [*arguments[:3], *cgutils.unpack_tuple(builder, arguments[3]), arguments[4]]
        _block(context, builder, signature, given, vectors.literal_value)
        return context.get_dummy_value()

    return types.none(a, b, c, strides, types.int64, vectors), emit


@apart
def multiply(
    a: Array, turned: bool, b: Array, stride: int, c: Array, rows: int, depth: int, columns: int
) -> None:
    """Write c[:rows, :columns] = a[:rows, :depth] @ B, with a.T in place of `a` if it is `turned`.

    Row k of B starts at b[k * stride]. Rows and columns up to their `padded` counts are read and
    overwritten too. Only compiled code may call this.
    """
    a_row, a_column = (1, a.shape[1]) if turned else (a.shape[1], 1)
    strides = a_row, a_column, stride, c.shape[1]
    for j in range(0, columns, 2 * LANES):
        for i in range(0, rows, ROWS):
            first = a[0, i:] if turned else a[i, 0:]
            if columns - j > LANES:
                _multiply_block(first, b[j:], c[i, j:], strides, depth, 2)
            else:
                _multiply_block(first, b[j:], c[i, j:], strides, depth, 1)
