"""Arithmetic on rows of numbers, written out as vector instructions.

The compiler vectorises a plain sum only if it may choose the order of addition, which would make
results depend on the processor. It also guards each short loop with tests that cost as much as it.

A step is written in Python for one *block* of LANES numbers. Its *operands* are contiguous rows,
of which it gets each block in turn, and numbers, which it gets repeated in every lane.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, float64, int64, types
from numba.core import cgutils
from numba.extending import intrinsic

TILE = 128
LANES = 8
_LANE_BITS = LANES.bit_length() - 1
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)


def make_rows(
    count: int, length: int = TILE, dtype: Any = np.float64, fill: float = 1
) -> np.ndarray:
    """Return rows (count, length) that start on cache lines, so that no vector straddles two."""
    # Zeros take no memory until they are written.
    room = np.zeros(count * length + 2 * LANES, dtype)
    if fill:
        room[:] = fill
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + count * length].reshape(count, length)


def padded(length: int) -> int:
    """Round a length up to whole blocks."""
    return -(-length // LANES) * LANES


class Lanes:
    """Eight numbers of a row while code is generated. Operators emit instructions."""

    def __init__(
        self, builder: Any, value: Any, address: Any = None, is_single: bool = False
    ) -> None:
        self.builder = builder
        self.value = value
        self.address = address  # where it was loaded from, if it was
        self.is_single = is_single  # whether it was loaded from single precision

    def __add__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __sub__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fsub(self.value, other.value))

    def __mul__(self, other: "Lanes") -> "Lanes":
        # A product of singles is exact, so fusing it with a sum changes no bit on any processor.
        flags = ["contract"] if self.is_single and other.is_single else []
        return Lanes(self.builder, self.builder.fmul(self.value, other.value, flags=flags))

    def store(self, other: "Lanes") -> None:
        """Write other numbers to where these came from."""
        self.builder.store(other.value, self.address, align=8)


# Takes the number of a block, and emits the code that gives an operand's lanes there.
_Loader = Callable[[Any], Lanes]


def rowwise(step: Callable[..., Lanes | None]) -> Any:
    """Compile `step` for one tuple of TILE-long rows and numbers. What it returns is summed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        loaders = _loaders(context, builder, signature.args[0], arguments[0])
        terms = []
        for block in range(TILE // LANES):
            term = step(*[load(_INT32(block)) for load in loaders])
            if term is not None:
                terms.append(term.value)
        if not terms:
            return ir.DoubleType()(0)
        return _sum_of_lanes(builder, _add_in_pairs(builder, terms))

    def choose(_context: Any, operands: Any) -> Any:
        return (float64(operands), emit) if all(map(_is_operand, operands)) else None

    return intrinsic(choose)


def blockwise(n_sums: int = 0) -> Callable[[Callable[..., Any]], Any]:
    """Compile a step for (first, stop, operands), where the step returns `n_sums` things to sum.

    The span is widened to whole blocks of lanes, so rows need padding to a multiple of LANES.
    """

    def decorate(step: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first, stop, operands = arguments
            loaders = _loaders(context, builder, signature.args[2], operands)
            first_block = builder.ashr(first, _INT64(_LANE_BITS))
            stop_block = builder.ashr(builder.add(stop, _INT64(LANES - 1)), _INT64(_LANE_BITS))
            sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(n_sums)]
            with cgutils.for_range(builder, stop_block, first_block) as loop:
                terms = step(*[load(loop.index) for load in loaders]) or ()
                for running, term in zip(sums, terms, strict=True):
                    added = builder.fadd(builder.load(running), term.value, flags=["contract"])
                    builder.store(added, running)
            totals = [_sum_of_lanes(builder, builder.load(running)) for running in sums]
            return context.make_tuple(builder, signature.return_type, totals)

        def choose(_context: Any, first: Any, stop: Any, operands: Any) -> Any:
            signature = types.Tuple([float64] * n_sums)(int64, int64, operands)
            return (signature, emit) if all(map(_is_operand, operands)) else None

        return intrinsic(choose)

    return decorate


def _is_operand(kind: Any) -> bool:
    return bool(kind == float64 or (kind.dtype in (float64, float32) and kind.layout == "C"))


def _loaders(context: Any, builder: Any, kinds: Any, operands: Any) -> list[_Loader]:
    """Return a loader for each of a tuple of operands."""
    loaders = []
    for position, kind in enumerate(kinds):
        operand = builder.extract_value(operands, position)
        if kind == float64:
            loaders.append(_number_loader(builder, operand))
        else:
            loaders.append(_row_loader(context, builder, kind, operand))
    return loaders


def _number_loader(builder: Any, number: Any) -> _Loader:
    repeated = _VECTOR(ir.Undefined)
    for lane in range(LANES):
        repeated = builder.insert_element(repeated, number, _INT32(lane))
    return lambda _block: Lanes(builder, repeated)


def _row_loader(context: Any, builder: Any, kind: Any, row: Any) -> _Loader:
    is_single = kind.dtype == float32
    data = context.make_array(kind)(context, builder, row).data
    start = builder.bitcast(data, (_SINGLES if is_single else _VECTOR).as_pointer())

    def load(block: Any) -> Lanes:
        address = builder.gep(start, [block])
        if is_single:
            value = builder.fpext(builder.load(address, align=4), _VECTOR)
        else:
            value = builder.load(address, align=8)
        return Lanes(builder, value, address, is_single)

    return load


def _sum_of_lanes(builder: Any, vector: Any) -> Any:
    lanes = [builder.extract_element(vector, _INT32(lane)) for lane in range(LANES)]
    return _add_in_pairs(builder, lanes)


def _add_in_pairs(builder: Any, terms: list[Any]) -> Any:
    """Add the second half of the terms to the first, until one is left. They are a power of two."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return _add_in_pairs(builder, list(map(builder.fadd, terms[:half], terms[half:])))
