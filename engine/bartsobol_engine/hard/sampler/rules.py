"""Draw a split rule for a node from its prior: an input, then a way to part what reaches it.

A cut or a level is *open* at a node if the splits above it have not already decided it.
"""

from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, routine
from bartsobol_engine.hard.sampler.forest import ROOT, Tree
from bartsobol_engine.hard.sampler.rows import part_by_cut, part_by_levels
from bartsobol_engine.hard.sampler.state import ChainParts
from bartsobol_engine.sampling.variates import below
from bartsobol_engine.terms.trees import has_level

NO_RULE = -1
# The rows of `Scratch.levels`.
GOING_LEFT = 0
_OPEN = 1


class Rule(NamedTuple):
    """A proposed split. The levels of a categorical one are kept apart."""

    input: int
    cut: int  # NO_RULE if the splits above leave nothing to part


@inline
def draw_rule(chain: ChainParts, tree: Tree, node: int) -> Rule:
    """Draw a rule for a node. A categorical one leaves its levels in the chain's scratch."""
    grid = chain.grid
    input = _draw_input(chain.rng, chain.state.cumulative_weight)
    if grid.level_count[input]:
        _find_open_levels(tree, node, input, chain.scratch.levels)
        is_drawn = _draw_levels(chain.rng, grid.level_count[input], chain.scratch.levels)
        return Rule(input, 0 if is_drawn else NO_RULE)
    first, stop = _open_cuts(tree, node, input, grid.cut_start[input + 1] - grid.cut_start[input])
    if first >= stop:
        return Rule(input, NO_RULE)
    return Rule(input, first + below(chain.rng, stop - first))


@inline
def part_rows(chain: ChainParts, place: np.ndarray, node: int, rule: Rule) -> None:
    """Write to the scratch where each row would fall, if a node had the rule just drawn."""
    bins = chain.grid.bins[rule.input]
    if chain.grid.level_count[rule.input]:
        part_by_levels(place, node, bins, chain.scratch.levels, chain.scratch.parted)
    else:
        part_by_cut(place, node, bins, rule.cut, chain.scratch.parted)


@inline
def _draw_input(rng: np.random.Generator, cumulative_weight: np.ndarray) -> int:
    """Draw an input by its weight, with a binary search that does not branch."""
    point = rng.random() * cumulative_weight[-1]
    first = 0
    size = len(cumulative_weight)
    while size > 1:
        half = size // 2
        first += half * (cumulative_weight[first + half - 1] <= point)
        size -= half
    return first


@inline
def _open_cuts(tree: Tree, node: int, input: int, n_cuts: int) -> tuple[int, int]:
    """Return the first of an input's open cuts, and the one after the last."""
    first = 0
    stop = n_cuts
    while node > ROOT:
        parent = tree.node[node >> 1]
        if parent.input == input:
            is_right_child = node & 1
            if is_right_child:
                first = max(first, parent.cut + 1)
            else:
                stop = min(stop, parent.cut)
        node >>= 1
    return first, stop


@inline
def _find_open_levels(tree: Tree, node: int, input: int, levels: np.ndarray) -> None:
    for word in range(levels.shape[1]):
        levels[_OPEN, word] = ~np.uint64(0)
        child = node
        while child > ROOT:
            parent = child >> 1
            if tree.node[parent].input == input:
                going_left = tree.levels[parent, word]
                levels[_OPEN, word] &= ~going_left if child & 1 else going_left
            child = parent


@routine
def _draw_levels(rng: np.random.Generator, n_levels: int, levels: np.ndarray) -> bool:
    """Send left, with equal odds, one of the open levels or a random part of them.

    Return False if there are too few to part.
    """
    n_open = 0
    for level in range(n_levels):
        n_open += has_level(levels, _OPEN, level)
    is_one_alone = rng.random() < 0.5
    lone = below(rng, n_open) if is_one_alone else -1
    # Try until each side has a level.
    while n_open > 1:
        for word in range(levels.shape[1]):
            levels[GOING_LEFT, word] = 0
        n_seen = 0
        n_left = 0
        for level in range(n_levels):
            if has_level(levels, _OPEN, level):
                goes_left = n_seen == lone if is_one_alone else rng.random() < 0.5
                if goes_left:
                    levels[GOING_LEFT, level >> 6] |= np.uint64(1) << np.uint64(level & 63)
                    n_left += 1
                n_seen += 1
        if 0 < n_left < n_open:
            return True
    return False
