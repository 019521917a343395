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
    variable: np.ndarray  # (input): its number among all inputs, with those that do not vary
    cut_start: np.ndarray  # input i's cuts are rules[cut_start[i]:cut_start[i + 1]]
    level_count: np.ndarray  # (input): 0 for a numeric one


def make_grid(
    columns: Sequence[np.ndarray], level_counts: np.ndarray, n_cuts: int, kind: str
) -> tuple[Grid, Rules]:
    """Bin each input's values (row) on one of the `GRIDS`. Also return the rule of every cut."""
    varying = [number for number, column in enumerate(columns) if column.min() < column.max()]
    bins = np.empty((len(varying), len(columns[0])), np.uint16)
    cuts_by_input = []
    for input, variable in enumerate(varying):
        if level_counts[variable]:
            cuts = np.empty(0)
            bins[input] = columns[variable]
        else:
            cuts = choose_cuts(columns[variable], n_cuts, kind)
            bins[input] = np.searchsorted(cuts, columns[variable])
        cuts_by_input.append(cuts)

    cut_count = [len(cuts) for cuts in cuts_by_input]
    grid = Grid(
        bins=bins,
        variable=np.array(varying),
        cut_start=np.append(0, np.cumsum(cut_count)),
        level_count=level_counts[varying].astype(np.int64),
    )
    variable_of_cut = np.repeat(varying, cut_count)
    all_cuts = np.concatenate(cuts_by_input)
    return grid, ordered_rules(variable_of_cut, all_cuts, AT_MOST, level_words(level_counts))


def choose_cuts(values: np.ndarray, n_cuts: int, kind: str) -> np.ndarray:
    """Return up to `n_cuts` sorted cuts for an input's values.

    They lie between the values if those are few, and else evenly or, if they crowd, by quantile.
    """
    distinct = np.unique(values)
    fractions = np.arange(1, n_cuts + 1) / (n_cuts + 1)
    is_discrete = len(distinct) <= min(n_cuts + 1, len(values) // 2)
    if not is_discrete and kind != "quantile":
        even = np.unique(distinct[0] * (1 - fractions) + distinct[-1] * fractions)
        fullest = np.bincount(np.searchsorted(even, distinct)).max()
        if kind == "even" or fullest <= _CROWDED * max(len(distinct) / n_cuts, 1):
            return even

    # Between neighbouring doubles, the middle may round up to the larger.
    middles = np.minimum(distinct[:-1] / 2 + distinct[1:] / 2, np.nextafter(distinct[1:], -np.inf))
    if len(middles) <= n_cuts:
        return middles
    quantiles = np.quantile(values, fractions, method="lower")
    gap_above = np.searchsorted(distinct, quantiles).clip(max=len(middles) - 1)
    return middles[np.unique(gap_above)]
