"""The tree model: batches of draws, each a sum of binary trees written out in pre-order.

Pre-order is a node, its left subtree, then its right subtree. A tree ends when it has one more
leaf than splits, so neither child pointers nor tree boundaries are kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.compiling.compiler import inline, kernel, lowest_bit
from bartsobol_engine.terms.set_table import GOLDEN

LEAF = -1

# Which values of an input a rule sends left.
AT_MOST = 0
BELOW = 1
AMONG = 2

_MANY_RULES = 1 << 14


class Rules(NamedTuple):
    """Split rules. In `Draws` they are distinct, and sorted by input and then by cut."""

    variable: np.ndarray  # int32
    side: np.ndarray  # int8: AT_MOST, BELOW or AMONG
    cut: np.ndarray  # float64; 0 for AMONG
    levels: np.ndarray  # uint64 (rule, word): a bit for each level that goes left

    def take(self, rows: np.ndarray | slice) -> "Rules":
        return Rules(*(column[rows] for column in self))


class Draws(NamedTuple):
    """Consecutive draws that share a table of rules. Draw d is offset + scale * (sum of trees)."""

    node_count: np.ndarray  # int64, for each draw
    node: np.ndarray  # int32: a row of `rules`, or LEAF
    leaf: np.ndarray  # float64, in the order in which the leaves appear
    rules: Rules
    offset: float
    scale: float

    @property
    def n_draws(self) -> int:
        return len(self.node_count)

    def between(self, first: int, stop: int) -> "Draws":
        """Return a view of draws `first` to `stop`."""
        if first == 0 and stop >= self.n_draws:
            return self
        skipped = int(self.node_count[:first].sum())
        node = self.node[skipped : skipped + int(self.node_count[first:stop].sum())]
        leaves_skipped = np.count_nonzero(self.node[:skipped] == LEAF)
        leaf = self.leaf[leaves_skipped : leaves_skipped + np.count_nonzero(node == LEAF)]
        return self._replace(node_count=self.node_count[first:stop], node=node, leaf=leaf)


def level_words(level_counts: np.ndarray) -> int:
    """Return the width of `Rules.levels` for inputs with these numbers of levels (0 if numeric)."""
    return -(-int(level_counts.max(initial=0)) // 64)


def pack_levels(goes_left: np.ndarray, words: int) -> np.ndarray:
    """Turn a Boolean table (rule, level) into rows of `Rules.levels`."""
    packed = np.zeros((len(goes_left), 8 * words), np.uint8)
    bits = np.packbits(goes_left, axis=1, bitorder="little")
    packed[:, : bits.shape[1]] = bits
    return packed.view("<u8").astype(np.uint64)


def unpack_levels(levels: np.ndarray, count: int) -> np.ndarray:
    """Undo `pack_levels`."""
    as_bytes = np.ascontiguousarray(levels, "<u8").view(np.uint8)
    return np.unpackbits(as_bytes, axis=1, count=count, bitorder="little").astype(bool)


@inline
def has_level(levels: np.ndarray, row: int, level: int) -> bool:
    return (levels[row, level >> 6] >> np.uint64(level & 63)) & np.uint64(1) != 0


def ordered_rules(variable: np.ndarray, cut: np.ndarray, side: int, words: int = 0) -> Rules:
    """Make rules that all compare a number with a cut."""
    count = len(variable)
    return Rules(
        variable.astype(np.int32),
        np.full(count, side, np.int8),
        cut.astype(np.float64),
        np.zeros((count, words), np.uint64),
    )


def make_draws(
    node_count: np.ndarray,
    is_leaf: np.ndarray,
    splits: Rules,
    leaf: np.ndarray,
    offset: float = 0.0,
    scale: float = 1.0,
) -> Draws:
    """Make draws from a rule for each split and a value for each leaf, both in pre-order."""
    rules, row = distinct_rules(splits)
    node = np.full(len(is_leaf), LEAF, np.int32)
    node[np.flatnonzero(~is_leaf)] = row
    leaf = np.array(leaf, np.float64)
    return Draws(np.array(node_count, np.int64), node, leaf, rules, float(offset), float(scale))


def distinct_rules(rules: Rules) -> tuple[Rules, np.ndarray]:
    """Sort rules and drop repeats. Also return the new row of each old one."""
    if len(rules.cut) < _MANY_RULES or rules.levels.size:
        return _sorted_rules(rules)
    # Samplers repeat few rules, and hashing them is far quicker than sorting them all.
    last, number = np.empty((2, len(rules.cut)), np.int32)
    slots = np.zeros(2 << len(number).bit_length(), np.int32)
    kind = 4 * rules.variable.astype(np.int64) + rules.side
    cut_bits = (rules.cut + 0.0).view(np.int64)  # adding 0 turns -0 into 0
    n_distinct = _number_pairs(kind, cut_bits, slots, last, number)
    distinct, row = _sorted_rules(rules.take(last[:n_distinct]))
    return distinct, row[number]


@kernel
def _number_pairs(
    kind: np.ndarray, bits: np.ndarray, slots: np.ndarray, last: np.ndarray, number: np.ndarray
) -> int:
    """Number the distinct pairs (kind, bits), and note the last place of each. Return how many.

    `slots` is a hash table of zeros, in which a pair's number is kept plus one.
    """
    count = 0
    shift = np.uint64(64 - lowest_bit(len(slots)))
    for at in range(len(kind)):
        mixed = (np.uint64(kind[at]) * GOLDEN + np.uint64(bits[at] ^ (bits[at] >> 32))) * GOLDEN
        slot = np.int64(mixed >> shift)
        while slots[slot]:
            seen = last[slots[slot] - 1]
            if kind[seen] == kind[at] and bits[seen] == bits[at]:
                break
            slot = (slot + 1) & (len(slots) - 1)
        if not slots[slot]:
            count += 1
            slots[slot] = count
        number[at] = slots[slot] - 1
        last[number[at]] = at
    return count


def _sorted_rules(rules: Rules) -> tuple[Rules, np.ndarray]:
    _, rank = np.unique(rules.cut, return_inverse=True)
    among = rules.side == AMONG
    if among.any():
        rank[among] = np.unique(row_keys(rules.levels[among]), return_inverse=True)[1]
    # At the same cut, x < c sends less to the left than x <= c, so it comes first.
    key = (rules.variable.astype(np.int64) * len(rank) + rank) * 2 + (rules.side != BELOW)
    distinct, row = np.unique(key, return_inverse=True)
    example = np.empty(len(distinct), np.int64)
    example[row] = np.arange(len(row))
    return rules.take(example), row.astype(np.int32)


def row_keys(words: np.ndarray) -> np.ndarray:
    """Return a byte string for each row, which sorts as the row does, and much faster."""
    return np.ascontiguousarray(words, ">u8").view(f"S{8 * words.shape[1]}").ravel()


def with_rules(draws: Draws, rules: Rules) -> Draws:
    """Replace the rules row for row, and restore their order."""
    rules, row = distinct_rules(rules)
    return draws._replace(node=_renumber(draws.node, row), rules=rules)


def concatenate(batches: Sequence[Draws]) -> Draws:
    """Join batches of draws that have the same offset and scale. Unused rules are dropped."""
    used = [np.flatnonzero(np.bincount(batch.node + 1)[1:]) for batch in batches]
    tables = [batch.rules.take(rows) for batch, rows in zip(batches, used, strict=True)]
    rules, row = distinct_rules(Rules(*map(np.concatenate, zip(*tables, strict=True))))
    nodes = []
    first = 0
    for batch, rows in zip(batches, used, strict=True):
        new_row = np.zeros(len(batch.rules.cut), np.int32)
        new_row[rows] = row[first : first + len(rows)]
        nodes.append(_renumber(batch.node, new_row))
        first += len(rows)
    return batches[0]._replace(
        node_count=np.concatenate([batch.node_count for batch in batches]),
        node=np.concatenate(nodes),
        leaf=np.concatenate([batch.leaf for batch in batches]),
        rules=rules,
    )


def _renumber(node: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Give each split the new `row` of its rule. LEAF indexes the end, and so stays as it is."""
    return np.append(row, np.int32(LEAF))[node]
