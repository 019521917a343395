"""Arithmetic on rows of numbers, written out as vector instructions.

The compiler vectorises a plain sum only if it may choose the order of addition, which would make
results depend on the processor. It also guards each short loop with tests that cost as much as it.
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
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_SINGLES = ir.VectorType(ir.FloatType(), LANES)


def make_rows(
    count: int, length: int = TILE, dtype: Any = np.float64, fill: float = 1
) -> np.ndarray:
    """Return rows that start on cache lines, so that no vector straddles two."""
    # Zeros take no memory until they are written.
    room = np.zeros(count * length + 2 * LANES, dtype)
    if fill:
        room[:] = fill
    start = -room.ctypes.data % 64 // room.itemsize
    return room[start : start + count * length].reshape(count, length)


def padded(length: int) -> int:
    return -(-length // LANES) * LANES


class Lanes:
    """Eight numbers of a row while code is generated. Operators emit instructions."""

    def __init__(
        self, builder: Any, value: Any, address: Any = None, is_single: bool = False
    ) -> None:
        self.builder, self.value, self.address, self.is_single = builder, value, address, is_single

    def __add__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __sub__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fsub(self.value, other.value))

    def __mul__(self, other: "Lanes") -> "Lanes":
        # A product of singles is exact, so fusing it with a sum changes no bit on any processor.
        flags = ["contract"] if self.is_single and other.is_single else []
        return Lanes(self.builder, self.builder.fmul(self.value, other.value, flags=flags))

    def store(self, other: "Lanes") -> None:
        self.builder.store(other.value, self.address, align=8)


def rowwise(step: Callable[..., Lanes | None]) -> Any:
    """Compile `step` for one tuple of TILE-long rows and numbers. What it returns is summed."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature.args[0], arguments[0])
        blocks = map(ir.IntType(32), range(TILE // LANES))
        terms = (step(*(each(at) for each in operands)) for at in blocks)
        values = [term.value for term in terms if term is not None]
        return _across(builder, _add_up(builder, values)) if values else ir.DoubleType()(0)

    def choose(_context: Any, operands: Any) -> Any:
        return (float64(operands), emit) if all(map(_is_operand, operands)) else None

    return intrinsic(choose)


def blockwise(n_sums: int = 0) -> Callable[[Callable[..., Any]], Any]:
    """Compile a step for (first, stop, operands), where the step returns `n_sums` things to sum.

    The span is widened to whole blocks of lanes, so rows need padding to a multiple of LANES.
    """

    def decorate(step: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = _operands(context, builder, signature.args[2], arguments[2])
            three, seven = (ir.IntType(64)(each) for each in (3, LANES - 1))
            first = builder.ashr(arguments[0], three)
            stop = builder.ashr(builder.add(arguments[1], seven), three)
            sums = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(n_sums)]
            with cgutils.for_range(builder, stop, first) as loop:
                terms = step(*(each(loop.index) for each in operands)) or ()
                for total, term in zip(sums, terms, strict=True):
                    added = builder.fadd(builder.load(total), term.value, flags=["contract"])
                    builder.store(added, total)
            totals = [_across(builder, builder.load(each)) for each in sums]
            return context.make_tuple(builder, signature.return_type, totals)

        def choose(_context: Any, first: Any, stop: Any, operands: Any) -> Any:
            signature = types.Tuple([float64] * n_sums)(int64, int64, operands)
            return (signature, emit) if all(map(_is_operand, operands)) else None

        return intrinsic(choose)

    return decorate


def _is_operand(kind: Any) -> bool:
    return bool(kind == float64 or (kind.dtype in (float64, float32) and kind.layout == "C"))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Callable[[Any], Lanes]]:
    return [
        _operand(context, builder, kind, builder.extract_value(values, at))
        for at, kind in enumerate(kinds)
    ]


def _operand(context: Any, builder: Any, kind: Any, value: Any) -> Callable[[Any], Lanes]:
    """Return what loads the nth lanes of a row, or repeats a number."""
    if kind == float64:
        repeated = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            repeated = builder.insert_element(repeated, value, ir.IntType(32)(lane))
        return lambda _: Lanes(builder, repeated)
    data, is_single = context.make_array(kind)(context, builder, value).data, kind.dtype == float32
    start = builder.bitcast(data, (_SINGLES if is_single else _VECTOR).as_pointer())

    def load(at: Any) -> Lanes:
        address = builder.gep(start, [at])
        loaded = builder.load(address, align=4 if is_single else 8)
        return Lanes(
            builder, builder.fpext(loaded, _VECTOR) if is_single else loaded, address, is_single
        )

    return load


def _across(builder: Any, vector: Any) -> Any:
    return _add_up(
        builder, [builder.extract_element(vector, ir.IntType(32)(n)) for n in range(LANES)]
    )


def _add_up(builder: Any, terms: list[Any]) -> Any:
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return _add_up(builder, list(map(builder.fadd, terms[:half], terms[half:])))
