"""Draw a split rule for a node from its prior: an input, then a way to part what reaches it."""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.forest import ROOT, Tree
from bartsobol_engine.hard.sampler.grid import Grid
from bartsobol_engine.hard.sampler.rows import part_by_cut, part_by_levels
from bartsobol_engine.terms.trees import has_level

NO_RULE = -1


class Rule(NamedTuple):
    """A proposed split. The levels of a categorical one are kept apart."""

    input: int
    cut: int  # NO_RULE if the splits above leave nothing to part


@inline
def below(rng: np.random.Generator, count: int) -> int:
    """Draw one of 0 to count - 1."""
    return int(rng.random() * count)


@inline
def draw_input(rng: np.random.Generator, cumulative: np.ndarray) -> int:
    point, low, size = rng.random() * cumulative[-1], 0, len(cumulative)
    while size > 1:
        half = size // 2
        low += half * (cumulative[low + half - 1] <= point)
        size -= half
    return low


@inline
def draw_rule(
    rng: np.random.Generator, grid: Grid, tree: Tree, node: int, input: int, levels: np.ndarray
) -> Rule:
    """`levels` is scratch of two rows, and its first receives the levels that go left."""
    if grid.level_count[input]:
        _find_open_levels(tree, node, input, levels)
        return Rule(input, 0 if _draw_levels(rng, grid.level_count[input], levels) else NO_RULE)
    low, stop = _open_cuts(tree, node, input, grid.cut_start[input + 1] - grid.cut_start[input])
    return Rule(input, low + below(rng, stop - low) if low < stop else NO_RULE)


@inline
def part_rows(
    grid: Grid, place: np.ndarray, node: int, rule: Rule, levels: np.ndarray, parted: np.ndarray
) -> None:
    if grid.level_count[rule.input]:
        part_by_levels(place, node, grid.bins[rule.input], levels, parted)
    else:
        part_by_cut(place, node, grid.bins[rule.input], rule.cut, parted)


@inline
def _open_cuts(tree: Tree, node: int, input: int, n_cuts: int) -> tuple[int, int]:
    low, stop = 0, n_cuts
    while node > ROOT:
        parent = tree.node[node >> 1]
        if parent.input == input:
            low = max(low, parent.cut + 1) if node & 1 else low
            stop = stop if node & 1 else min(stop, parent.cut)
        node >>= 1
    return low, stop


@inline
def _find_open_levels(tree: Tree, node: int, input: int, levels: np.ndarray) -> None:
    for word in range(levels.shape[1]):
        levels[1, word], at = ~np.uint64(0), node
        while at > ROOT:
            if tree.node[at >> 1].input == input:
                left = tree.levels[at >> 1, word]
                levels[1, word] &= ~left if at & 1 else left
            at >>= 1


@routine
def _draw_levels(rng: np.random.Generator, n_levels: int, levels: np.ndarray) -> bool:
    """Send left, with equal odds, one of the open levels or a random part of them."""
    n_open = 0
    for level in range(n_levels):
        n_open += has_level(levels, 1, level)
    alone = below(rng, n_open) if rng.random() < 0.5 else -1
    while n_open > 1:
        n_seen = n_left = 0
        for word in range(levels.shape[1]):
            levels[0, word] = 0
        for level in range(n_levels):
            if has_level(levels, 1, level):
                if n_seen == alone or (alone < 0 and rng.random() < 0.5):
                    levels[0, level >> 6] |= np.uint64(1) << np.uint64(level & 63)
                    n_left += 1
                n_seen += 1
        if 0 < n_left < n_open:
            return True
    return False
