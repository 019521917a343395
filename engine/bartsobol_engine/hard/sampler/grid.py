"""The cuts that the sampler may choose from, and the data as positions among them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.terms.trees import AT_MOST, Rules, level_words, ordered_rules

GRIDS = ("auto", "even", "quantile")
MAX_CUTS = 10_000

# An even grid is abandoned when one of its cells would hold this many times its share of values.
_CROWDED = 10


class Grid(NamedTuple):
    """The inputs that vary. A row goes right if its bin is above the number of the cut."""

    bins: np.ndarray  # uint16 (input, row): the number of cuts below the value, or its level
    variable: np.ndarray  # each one's number among all inputs
    cut_start: np.ndarray  # input i's cuts are rules[cut_start[i]:cut_start[i + 1]]
    level_count: np.ndarray  # 0 for a numeric input


def make_grid(
    columns: Sequence[np.ndarray], level_counts: np.ndarray, n_cuts: int, kind: str
) -> tuple[Grid, Rules]:
    """Bin the columns. Also return the rule of every cut."""
    varying = [at for at, values in enumerate(columns) if values.min() < values.max()]
    bins = np.empty((len(varying), len(columns[0])), np.uint16)
    cuts = []
    for row, at in enumerate(varying):
        cuts.append(np.empty(0) if level_counts[at] else choose_cuts(columns[at], n_cuts, kind))
        bins[row] = columns[at] if level_counts[at] else np.searchsorted(cuts[-1], columns[at])
    counts = list(map(len, cuts))
    rules = ordered_rules(
        np.repeat(varying, counts), np.concatenate(cuts), AT_MOST, level_words(level_counts)
    )
    start = np.append(0, np.cumsum(counts))
    return Grid(bins, np.array(varying), start, level_counts[varying].astype(np.int64)), rules


def choose_cuts(values: np.ndarray, n_cuts: int, kind: str) -> np.ndarray:
    """Cut between the values if they are few, and else evenly or, if they crowd, by quantile."""
    distinct = np.unique(values)
    # Between neighbouring doubles, the middle may round up to the larger.
    middles = np.minimum(distinct[:-1] / 2 + distinct[1:] / 2, np.nextafter(distinct[1:], -np.inf))
    fractions = np.arange(1, n_cuts + 1) / (n_cuts + 1)
    is_discrete = len(distinct) <= min(n_cuts + 1, len(values) // 2)
    if not is_discrete and kind != "quantile":
        even = np.unique(distinct[0] * (1 - fractions) + distinct[-1] * fractions)
        fullest = np.bincount(np.searchsorted(even, distinct)).max()
        if kind == "even" or fullest <= _CROWDED * max(len(distinct) / n_cuts, 1):
            return even
    if len(middles) <= n_cuts:
        return middles
    quantiles = np.quantile(values, fractions, method="lower")
    return middles[np.unique(np.searchsorted(distinct, quantiles).clip(max=len(middles) - 1))]
