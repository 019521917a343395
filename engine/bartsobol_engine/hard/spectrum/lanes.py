"""Arithmetic on rows of TILE numbers, written out as vector instructions.

The compiler vectorises a plain sum only if it may choose the order of addition, which would make
results depend on the processor. It also guards each short loop with tests that cost as much as it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64
from numba.extending import intrinsic

TILE = 128
_LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)


def make_rows(count: int) -> np.ndarray:
    """Return rows of ones that start on cache lines, so that no vector straddles two."""
    room = np.ones(count * TILE + _LANES)
    start = -room.ctypes.data // room.itemsize % _LANES
    return room[start : start + count * TILE].reshape(count, TILE)


class Lanes:
    """Eight numbers of a row while code is generated. Operators emit instructions."""

    def __init__(self, builder: Any, value: Any, address: Any = None) -> None:
        self.builder, self.value, self.address = builder, value, address

    def __add__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fadd(self.value, other.value))

    def __mul__(self, other: "Lanes") -> "Lanes":
        return Lanes(self.builder, self.builder.fmul(self.value, other.value))

    def store(self, other: "Lanes") -> None:
        self.builder.store(other.value, self.address, align=8)


def rowwise(step: Callable[..., Lanes | None]) -> Any:
    """Compile `step` for one tuple of rows and numbers. What it returns is summed along the row."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [
            _operand(context, builder, kind, builder.extract_value(arguments[0], at))
            for at, kind in enumerate(signature.args[0])
        ]
        terms = (step(*(each(at) for each in operands)) for at in range(TILE // _LANES))
        values = [term.value for term in terms if term is not None]
        if not values:
            return ir.DoubleType()(0)
        total = _add_up(builder, values)
        lanes = [builder.extract_element(total, ir.IntType(32)(n)) for n in range(_LANES)]
        return _add_up(builder, lanes)

    def choose(_context: Any, operands: Any) -> Any:
        known = all(x == float64 or (x.dtype == float64 and x.layout == "C") for x in operands)
        return (float64(operands), emit) if known else None

    return intrinsic(choose)


def _operand(context: Any, builder: Any, kind: Any, value: Any) -> Callable[[int], Lanes]:
    """Return what loads the nth lanes of a row, or repeats a number."""
    if kind == float64:
        repeated = _VECTOR(ir.Undefined)
        for lane in range(_LANES):
            repeated = builder.insert_element(repeated, value, ir.IntType(32)(lane))
        return lambda _: Lanes(builder, repeated)
    data = context.make_array(kind)(context, builder, value).data
    start = builder.bitcast(data, _VECTOR.as_pointer())

    def load(at: int) -> Lanes:
        address = builder.gep(start, [ir.IntType(32)(at)])
        return Lanes(builder, builder.load(address, align=8), address)

    return load


def _add_up(builder: Any, terms: list[Any]) -> Any:
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return _add_up(builder, list(map(builder.fadd, terms[:half], terms[half:])))
