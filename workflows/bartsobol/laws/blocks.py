"""The laws of blocks of dependent inputs, and how a result records them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.laws.together import BlockRows
from bartsobol_engine.blocks.copula import FIRST_SAMPLE, Copula
from bartsobol_engine.blocks.designs import MOST_MEMBERS, Grouping
from bartsobol_engine.errors import InputError
from bartsobol_engine.laws import Categorical, Discrete, JointLaw, Law, Rows
from bartsobol_storage.inputs.blanks import filled
from bartsobol_storage.inputs.header import Header, Input
from bartsobol_storage.stores.identity import digest

ROWS, COPULA = "rows", "Gaussian copula"
# Why a block's members are not told apart.
MANY_VALUES, MANY_MEMBERS, LARGE_TREES = "many values", "many members", "large trees"
UNASKED = "unasked"

# A member has few values if it has this many, or up to the second number and they repeat.
_FEW_VALUES, _MOST_VALUES = 10, 50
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
        rows = self.law.rows(rung, seed) if isinstance(self.law, Copula) else self.law
        return rows if self.has_members else rows._replace(inside=None)

    def over(self, laws: Sequence[Law]) -> "Block":
        """Return the block with other laws for its members, if it has any use for them."""
        if not isinstance(self.law, Copula):
            return self
        return self._replace(law=Copula.over(laws, self.law.members, self.law.correlation))


def joint_law(
    laws: Sequence[Law], blocks: Sequence[Block], rung: int = FIRST_SAMPLE + 1, seed: int = 0
) -> JointLaw:
    return JointLaw(laws, [each.rows(rung, seed) for each in blocks])


def of_rows(sample: BlockRows, is_training: bool, header: Header) -> Block:
    assert sample.values is not None
    inputs, count = [header.inputs[at] for at in sample.members], sample.values.shape[1]
    given = np.ones(count) if sample.weights is None else sample.weights
    is_kept = given > _LEAST_WEIGHT * given.sum()
    # A blank is a value of its own, though the trees see a number there.
    codes = np.array([np.unique(own, return_inverse=True)[1] for own in sample.values[:, is_kept]])
    codes, first, row = np.unique(codes, return_index=True, return_inverse=True, axis=1)
    weights = np.bincount(row.ravel(), given[is_kept])
    # Equal weights side by side are summed 64 at a time.
    order = np.argsort(weights, kind="stable")
    raw, weights = sample.values[:, is_kept][:, first[order]], weights[order] / weights.sum()
    values = np.array(list(map(filled, inputs, raw)))
    record = _members(sample.members, header) | {
        "law": ROWS,
        "rows": count,
        "training": is_training,
    }
    record["digest"] = digest(values.tobytes() + codes.tobytes() + weights.tobytes())[:16]
    if not is_training and raw.size + len(weights) <= _MOST_RECORDED_VALUES:
        record |= {"table": list(map(_spelt, inputs, raw)), "weight": weights.tolist()}
    most = record["most_values"] = (
        max(_FEW_VALUES, min(_MOST_VALUES, count // 2)) if sample.weights is None else _MOST_VALUES
    )
    why = MANY_VALUES if codes.max() >= most else MANY_MEMBERS * (len(inputs) > MOST_MEMBERS)
    record["few_values"] = why != MANY_VALUES
    record["blank"] = {
        x.name: header.inputs[header.positions[x.blank_by]].name for x in inputs if x.blank_by
    }
    law = Rows(sample.members, values, weights, Grouping(values, weights, codes[:, order]))
    return Block(sample.label, law, record, why)


def of_copula(label: str, copula: Copula, laws: Mapping[int, Any], header: Header) -> Block:
    """`laws` has the record of each member's own law."""
    record = _members(copula.members, header) | {
        "law": COPULA,
        "correlation": copula.correlation.tolist(),
        "laws": [laws[at] for at in copula.members],
    }
    return Block(label, copula, record, MANY_MEMBERS * (len(copula.members) > MOST_MEMBERS))


def has_effect(block: Block, number: int, header: Header) -> bool:
    """Say whether a member has few enough values, and no blank, for a mean at each."""
    if isinstance(block.law, Copula) or header.inputs[number].blank_by:
        return False
    count = len(np.unique(block.law.values[block.law.members.index(number)]))
    return bool(count <= block.record["most_values"])


def own_laws(rows: Rows, header: Header) -> dict[int, Law]:
    """Return the law of each member by itself."""
    laws: dict[int, Law] = {}
    for at, values in zip(rows.members, rows.values, strict=True):
        if count := header.inputs[at].level_count:
            laws[at] = Categorical(np.bincount(values.astype(int), rows.weights, count))
        else:
            distinct, which = np.unique(values, return_inverse=True)
            laws[at] = Discrete(distinct, np.bincount(which, rows.weights))
    return laws


def by_input(records: Mapping[str, Any]) -> dict[str, Any]:
    """Return the record of each input's own law, in order, or None for one in a block of rows."""
    own = [(name, each) for name, each in records.items() if "members" not in each]
    members = [
        (at, name, each["laws"][place] if each["law"] == COPULA else None)
        for each in records.values()
        if "members" in each
        for place, (at, name) in enumerate(zip(each["positions"], each["members"], strict=True))
    ]
    for at, name, record in sorted(members):
        own.insert(at, (name, record))
    return dict(own)


def recorded_dependence(records: Mapping[str, Any]) -> dict[str, Any]:
    """Turn what a result records back into `together` and `correlation`."""
    together, correlation = {}, dict[tuple[str, str], float]()
    for label, each in records.items():
        names = each.get("members")
        if each["law"] == COPULA:
            for at, row in enumerate(each["correlation"]):
                correlation |= {
                    (names[at], other): x for other, x in zip(names[:at], row, strict=False)
                }
        elif names:
            together[label] = names if each["training"] else _recorded_table(label, each)
    return {"together": together, "correlation": correlation}


def _recorded_table(label: str, record: Mapping[str, Any]) -> pd.Series:
    if "table" not in record:
        raise InputError(
            f"A result cannot restore the many rows of {label!r}. Pass the laws themselves."
        )
    return pd.Series(
        record["weight"], pd.MultiIndex.from_arrays(record["table"], names=record["members"])
    )


def _members(members: Sequence[int], header: Header) -> dict[str, Any]:
    return {"members": [header.inputs[at].name for at in members], "positions": list(members)}


def _spelt(target: Input, values: np.ndarray) -> list[Any]:
    labels = [*target.levels, _OTHER_LEVEL]
    return [
        None if np.isnan(x) else labels[int(x)] if target.levels else x for x in values.tolist()
    ]
