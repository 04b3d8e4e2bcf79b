"""Compiled loops of the alternating least squares.

Factors are float32 arrays whose width is a multiple of `LANES`. The two operations on a line are written as
vector instructions: lines are too short for the compiler's own vectoriser, which falls back to scalar code.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from subspan.arrays import Floats, Integers
from subspan.factorization.compiling import kernel

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_FAST = ("fast",)


def _line(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """The address of `array[index]` as vectors, and how many vectors it holds."""
    view = context.make_array(kind)(context, builder, array)
    width = builder.extract_value(view.shape, 1)
    start = builder.gep(view.data, [builder.mul(index, width)])
    return builder.bitcast(start, _VECTOR.as_pointer()), builder.udiv(width, width.type(LANES))


def _load(builder: Any, line: Any, index: Any) -> Any:
    return builder.load(builder.gep(line, [index]), align=4)


def _shuffle(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes))


def _define_dot(typing_context: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """`_dot(left, i, right, j)` is `left[i] @ right[j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, count = _line(context, builder, left, *arguments[:2])
        second, _ = _line(context, builder, right, *arguments[2:])
        slot = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [0.0] * LANES))
        with cgutils.for_range(builder, count) as loop:
            pair = _load(builder, first, loop.index), _load(builder, second, loop.index)
            builder.store(
                builder.fadd(builder.load(slot), builder.fmul(*pair, flags=_FAST), flags=_FAST), slot
            )
        total = builder.load(slot)
        for step in (4, 2, 1):
            total = builder.fadd(total, _shuffle(builder, total, [k ^ step for k in range(LANES)]))
        return builder.extract_element(total, ir.IntType(32)(0))

    return types.float32(left, types.intp, right, types.intp), generate


def _define_add(typing_context: Any, left: Any, i: Any, scale: Any, right: Any, j: Any) -> Any:
    """`_add(left, i, scale, right, j)` is `left[i] += scale * right[j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, count = _line(context, builder, left, *arguments[:2])
        second, _ = _line(context, builder, right, *arguments[3:])
        single = builder.insert_element(ir.Constant(_VECTOR, None), arguments[2], ir.IntType(32)(0))
        scales = _shuffle(builder, single, [0] * LANES)
        with cgutils.for_range(builder, count) as loop:
            term = builder.fmul(scales, _load(builder, second, loop.index), flags=_FAST)
            total = builder.fadd(_load(builder, first, loop.index), term, flags=_FAST)
            builder.store(total, builder.gep(first, [loop.index]), align=4)
        return context.get_dummy_value()

    return types.none(left, types.intp, types.float32, right, types.intp), generate


_dot: Any = intrinsic(_define_dot)
_add: Any = intrinsic(_define_add)


@kernel
def multiply(
    starts: Integers, others: Integers, values: Floats, fixed: Floats, out: Floats, first: int, last: int
) -> None:
    """Add lines `first` to `last` of (sparse matrix) @ `fixed` to `out`."""
    for line in range(first, last):
        for k in range(starts[line], starts[line + 1]):
            _add(out, line, values[k], fixed, others[k])


@kernel
def refine(
    starts: Integers,
    others: Integers,
    values: Floats,
    fixed: Floats,
    moving: Floats,
    energy: Floats,
    ridge: float,
    work: Floats,
    first: int,
    last: int,
) -> float:
    """Take two conjugate-gradient steps on each line's ridge regression, and return the squared residuals.

    `energy` is the mean square of each column of `fixed`, which preconditions the steps, and `work` has four
    lines of scratch space.
    """
    residual, direction, product, scaled = 0, 1, 2, 3
    width = moving.shape[1]
    squares = 0.0
    for line in range(first, last):
        begin, end = starts[line], starts[line + 1]
        for lane in range(width):
            work[residual, lane] = -ridge * moving[line, lane]
            work[direction, lane] = 0
        for k in range(begin, end):
            error = values[k] - _dot(moving, line, fixed, others[k])
            squares += error * error
            _add(work, residual, error, fixed, others[k])
        previous = 1.0
        for _ in range(2):
            for lane in range(width):
                work[scaled, lane] = work[residual, lane] / np.float32((end - begin) * energy[lane] + ridge)
            size = _dot(work, residual, work, scaled)
            if size < 1e-24:
                break
            for lane in range(width):
                work[direction, lane] = work[scaled, lane] + size / previous * work[direction, lane]
                work[product, lane] = ridge * work[direction, lane]
            for k in range(begin, end):
                _add(work, product, _dot(work, direction, fixed, others[k]), fixed, others[k])
            step = size / max(_dot(work, direction, work, product), size * 1e-3)
            _add(moving, line, step, work, direction)
            _add(work, residual, -step, work, product)
            squares -= step * size
            previous = size
    return squares
