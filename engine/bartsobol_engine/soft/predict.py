"""Evaluate soft draws at points."""

import numpy as np

from bartsobol_engine.compiling.compiler import kernel
from bartsobol_engine.compiling.lanes import TILE, make_rows
from bartsobol_engine.soft.gates import (
    ROOT,
    Gates,
    add_scaled,
    divide,
    read_gates,
    weigh,
    write_logs,
)
from bartsobol_engine.soft.trees import MAX_DEPTH, SoftDraws


def predict(draws: SoftDraws, x: np.ndarray) -> np.ndarray:
    """Return f (draw, row) for x (row, input), which holds a level's number for a categorical."""
    gates = read_gates(draws)
    # Gates are renumbered to the rows of `values`, which has only the inputs in use.
    used, gates.gate["factor"] = np.unique(gates.gate["factor"], return_inverse=True)
    values = np.ascontiguousarray(x[:, used].T, np.float64)
    total = np.repeat(gates.constant[:, None], len(x), axis=1)
    _add_jumps(gates, values, np.empty_like(values), make_rows(2 * MAX_DEPTH + 2), total)
    return draws.offset + draws.scale * total


@kernel
def _add_jumps(
    gates: Gates, values: np.ndarray, logs: np.ndarray, reach: np.ndarray, total: np.ndarray
) -> None:
    """Add each gate's jump, times the weight that it sends right, to `total` (draw, point).

    `values` is (input, point). For a tile of points, rows 2d and 2d + 1 of `reach` take the weights
    that reach the left and the right node at depth d. Row 0 is ones.
    """
    for variable in range(len(values)):
        write_logs(values[variable], logs[variable])
    for first in range(0, total.shape[1], TILE):
        stop = min(first + TILE, total.shape[1])
        for draw in range(len(total)):
            for gate in gates.gate[gates.start[draw] : gates.start[draw + 1]]:
                right = reach[2 * gate.depth + 3, : stop - first]
                row = gate.factor
                weigh(gate, gates.levels, values[row, first:stop], logs[row, first:stop], right)
                above = 2 * gate.depth + (gate.parent != ROOT and gate.parent & 1)
                divide(reach[2 * gate.depth + 2], right, reach[above])
                add_scaled(total[draw, first:stop], gate.jump, right)
