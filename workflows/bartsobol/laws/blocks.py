"""The laws of blocks of dependent inputs, and how a result records them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol.laws.together import BlockRows
from bartsobol_engine.blocks.copula import FIRST_SAMPLE, Copula
from bartsobol_engine.blocks.designs import MOST_MEMBERS, Grouping
from bartsobol_engine.laws import Categorical, Discrete, JointLaw, Law, Rows
from bartsobol_storage.inputs.blanks import filled
from bartsobol_storage.inputs.header import Header, Input
from bartsobol_storage.stores.identity import digest

# What a block's record calls its law.
ROWS = "rows"
COPULA = "Gaussian copula"

# Why a block's members are not told apart.
MANY_VALUES = "many values"
MANY_MEMBERS = "many members"
LARGE_TREES = "large trees"
UNASKED = "unasked"

# A member has few values if it has this many, or up to the second number and they repeat.
_FEW_VALUES = 10
_MOST_VALUES = 50
_LEAST_WEIGHT = 1e-14
_MOST_RECORDED_VALUES = 10_000
_OTHER_LEVEL = "(other)"


class Block(NamedTuple):
    """Dependent inputs, which make one entry of a result."""

    label: str
    law: Rows | Copula
    record: dict[str, Any]
    why_whole: str = ""  # why it has no indices for its members, if so

    @property
    def has_members(self) -> bool:
        return not self.why_whole and len(self.law.members) > 1

    def rows(self, rung: int, seed: int) -> Rows:
        """Return the law as weighted rows. `rung` and `seed` choose those of a copula."""
        rows = self.law.rows(rung, seed) if isinstance(self.law, Copula) else self.law
        return rows if self.has_members else rows._replace(inside=None)

    def over(self, laws: Sequence[Law]) -> "Block":
        """Return the block with its members' laws taken from those of all inputs, if a copula."""
        if not isinstance(self.law, Copula):
            return self
        return self._replace(law=Copula.over(laws, self.law.members, self.law.correlation))


def joint_law(
    laws: Sequence[Law], blocks: Sequence[Block], rung: int = FIRST_SAMPLE + 1, seed: int = 0
) -> JointLaw:
    """Join the law of each input by itself and the blocks, with any copula turned into rows."""
    return JointLaw(laws, [block.rows(rung, seed) for block in blocks])


class _DistinctRows(NamedTuple):
    """A block's rows without repeats, in increasing order of weight."""

    values: np.ndarray  # (member, row), with NaN for a blank
    weights: np.ndarray  # (row,), which sum to 1
    codes: np.ndarray  # (member, row): each value's rank among the member's, with a blank last
    sorted_codes: np.ndarray  # the same, with the rows in lexical order


def of_rows(sample: BlockRows, header: Header) -> Block:
    """Return the block whose law is a set of rows."""
    assert sample.values is not None
    inputs = [header.inputs[member] for member in sample.members]
    n_rows = sample.values.shape[1]
    distinct = _distinct_rows(sample.values, sample.weights)
    weights = distinct.weights
    # A blank has a code of its own, though the trees see a number there.
    values = np.array(list(map(filled, inputs, distinct.values)))

    most_values = _MOST_VALUES
    if sample.weights is None:
        most_values = max(_FEW_VALUES, min(_MOST_VALUES, n_rows // 2))
    has_few_values = bool(distinct.codes.max() < most_values)

    content = values.tobytes() + distinct.sorted_codes.tobytes() + weights.tobytes()
    record = _members(sample.members, header) | {
        "law": ROWS,
        "rows": n_rows,
        "training": sample.is_training,
        "digest": digest(content)[:16],
    }
    if not sample.is_training and values.size + len(weights) <= _MOST_RECORDED_VALUES:
        record["table"] = list(map(_as_cells, inputs, distinct.values))
        record["weight"] = weights.tolist()
    record["most_values"] = most_values
    record["few_values"] = has_few_values
    record["blank"] = _blank_by(inputs, header)

    law = Rows(sample.members, values, weights, Grouping(values, weights, distinct.codes))
    why_whole = _if_many(sample.members) if has_few_values else MANY_VALUES
    return Block(sample.label, law, record, why_whole)


def of_copula(label: str, copula: Copula, records: Mapping[int, Any], header: Header) -> Block:
    """Return the block whose law is a copula, given the records of its members' laws by number."""
    record = _members(copula.members, header) | {
        "law": COPULA,
        "correlation": copula.correlation.tolist(),
        "laws": [records[member] for member in copula.members],
    }
    return Block(label, copula, record, _if_many(copula.members))


def has_effect(block: Block, number: int, header: Header) -> bool:
    """Say whether a member has few enough values, and no blank, for a mean at each."""
    if isinstance(block.law, Copula) or header.inputs[number].blank_by:
        return False
    values = block.law.values[block.law.members.index(number)]
    return bool(len(np.unique(values)) <= block.record["most_values"])


def marginal_laws(rows: Rows, header: Header) -> dict[int, Law]:
    """Return the law of each member by itself, by the member's number among the inputs."""
    laws: dict[int, Law] = {}
    for member, values in zip(rows.members, rows.values, strict=True):
        n_levels = header.inputs[member].level_count
        if n_levels:
            laws[member] = Categorical(np.bincount(values.astype(int), rows.weights, n_levels))
        else:
            distinct, which = np.unique(values, return_inverse=True)
            laws[member] = Discrete(distinct, np.bincount(which, rows.weights))
    return laws


def by_input(records: Mapping[str, Any]) -> dict[str, Any]:
    """Turn records by entry into records by input, in order. One in a block of rows has None."""
    inputs = []
    members: list[tuple[int, str, Any]] = []
    for label, record in records.items():
        if "members" not in record:
            inputs.append((label, record))
            continue
        names = record["members"]
        laws = record["laws"] if record["law"] == COPULA else [None] * len(names)
        members += zip(record["positions"], names, laws, strict=True)
    for position, name, record in sorted(members):
        inputs.insert(position, (name, record))
    return dict(inputs)


def _distinct_rows(values: np.ndarray, weights: np.ndarray | None) -> _DistinctRows:
    """Merge equal rows of `values` (member, row), and drop those of negligible weight."""
    if weights is None:
        weights = np.ones(values.shape[1])
    is_kept = weights > _LEAST_WEIGHT * weights.sum()
    values = values[:, is_kept]
    codes = np.array([np.unique(column, return_inverse=True)[1] for column in values])
    codes, first_row, merged_row = np.unique(codes, return_index=True, return_inverse=True, axis=1)
    merged = np.bincount(merged_row.ravel(), weights[is_kept])
    # Equal weights side by side are summed 64 at a time.
    order = np.argsort(merged, kind="stable")
    shares = merged[order] / merged.sum()
    return _DistinctRows(values[:, first_row[order]], shares, codes[:, order], codes)


def _if_many(members: Sequence[int]) -> str:
    return MANY_MEMBERS if len(members) > MOST_MEMBERS else ""


def _members(members: Sequence[int], header: Header) -> dict[str, Any]:
    """Return the start of any block's record."""
    names = [header.inputs[member].name for member in members]
    return {"members": names, "positions": list(members)}


def _blank_by(inputs: Sequence[Input], header: Header) -> dict[str, str]:
    """Name, for each conditional input, the input that decides whether it is blank."""
    return {
        child.name: header.inputs[header.positions[child.blank_by]].name
        for child in inputs
        if child.blank_by
    }


def _as_cells(member: Input, values: np.ndarray) -> list[Any]:
    """Return a member's values as a table has them: numbers or levels, and None for a blank."""
    labels = [*member.levels, _OTHER_LEVEL]

    def as_cell(value: float) -> Any:
        if np.isnan(value):
            return None
        return labels[int(value)] if member.levels else value

    return list(map(as_cell, values.tolist()))
