"""The rank discrepancy of Horiguchi, Pratola and Santner.

Their procedure takes the items in the reference's order, breaking its ties by the estimate, and
counts the remaining items that the estimate puts strictly ahead. Summed, that counts each pair that
the two rankings order in strictly opposite ways.
"""

import numpy as np

from bartsobol_engine.compiling.compiler import kernel


def discrepancies(reference: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Return the discrepancy (ranking) between a reference (item) and estimates (ranking, item).

    Only their order matters, and lower is better.
    """
    order = np.argsort(reference, kind="stable")
    first_behind = np.searchsorted(reference[order], reference[order], side="right")
    opposed = np.zeros(len(estimates), np.int64)
    _count_opposed(first_behind, np.array(estimates[:, order], np.float64, order="C"), opposed)
    return 2 * opposed


@kernel
def _count_opposed(first_behind: np.ndarray, estimates: np.ndarray, opposed: np.ndarray) -> None:
    """Count the opposed pairs of each ranking.

    Items are in the reference's order, which puts those from first_behind[i] on strictly behind i.
    """
    for row in range(len(estimates)):
        for item in range(len(first_behind)):
            estimate = estimates[row, item]
            behind = estimates[row, first_behind[item] :]
            count = 0
            for other in range(len(behind)):
                count += behind[other] < estimate
            opposed[row] += count
