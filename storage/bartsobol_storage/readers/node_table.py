"""A node table: the format in which any other sampler's trees can be given."""

import ast
import contextlib
import functools
import math
import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, notice, suggestion
from bartsobol_engine.messages import worded
from bartsobol_engine.terms.trees import AMONG, AT_MOST, ordered_rules, pack_levels
from bartsobol_storage.access import limits
from bartsobol_storage.access.sharing import shared_map
from bartsobol_storage.access.spool import Spool
from bartsobol_storage.inputs.dummies import warn_of_lookalikes
from bartsobol_storage.inputs.header import Batch, Column, Header, Input, Source, level_label
from bartsobol_storage.inputs.training import Training, describe
from bartsobol_storage.readers.parsing.tree_rows import Nodes, TreeRows
from bartsobol_storage.tables import Table

COLUMNS = ("draw", "tree", "variable", "value")
TEXT_COLUMNS = ("variable", "levels")

_SAMPLER = "node table"
_NO_VARIABLE = frozenset(["", "NA", "NaN", "nan", "None", "NULL", "null", "<NA>"])
# A handful of trees may differ from draw to draw by design; a sampler's ensemble does not.
_FEWEST_TREES_TO_COMPARE = 5


def open_node_table(pieces: Iterator[Table], training: Training | None) -> Source:
    # The inputs are known only at the table's end, and it is not worth parsing twice.
    spool = Spool()
    surveyed = list(shared_map(lambda piece: (_survey(piece), spool.put(piece)), pieces))
    uses = _find_uses(found for found, _ in surveyed)
    leaves = _NO_VARIABLE - set(uses)
    if training is None:
        header, marginals, columns = _header_from_splits(uses), None, None
    else:
        training.table.require(list(uses))
        training.refuse_as_input(uses)
        columns = [_training_column(n, uses.get(n), training) for n in training.input_names]
        header, marginals = describe(columns, _SAMPLER, training.response_name)

    def batches() -> Iterator[Batch]:
        rows = TreeRows(
            ("chain", "draw", "tree"),
            functools.partial(_read_nodes, header, header.positions, leaves),
        )
        yield from rows.batches(spool.get(place) for _, place in surveyed)
        _refuse_short_last_draw(rows.tree_counts)

    return Source(header, marginals, batches, columns)


class _Use(NamedTuple):
    """How the trees split on one input."""

    levels: dict[str, None]
    cuts: set[float]  # the lowest and the highest, and perhaps more


# The uses in one piece, the variables on which its trees end, and its last.
_Survey = tuple[dict[str, _Use], set[str], str | None]


def _find_uses(surveys: Iterable[_Survey]) -> dict[str, _Use]:
    """List the inputs in order of appearance."""
    uses: dict[str, _Use] = {}
    ending, last = set[str](), ""
    for own, own_ending, own_last in surveys:
        for name, use in own.items():
            uses.setdefault(name, _Use({}, set())).cuts.update(use.cuts)
            uses[name].levels.update(use.levels)
        ending, last = ending | own_ending, last if own_last is None else own_last
    # A tree ends on a leaf. So NA marks leaves if it ever ends one, and otherwise it is an input.
    uses = {n: use for n, use in uses.items() if n not in _NO_VARIABLE & {*ending, last}}
    if any(len(use.levels) > limits.MAX_LEVELS for use in uses.values()):
        raise InputError(f"an input has more than {limits.MAX_LEVELS:,} levels. Pool some.")
    return uses


def _survey(table: Table) -> _Survey:
    variable, names = table.cells("variable", frozenset([""]))
    if len(variable) and variable.min() >= 0 and _NO_VARIABLE.isdisjoint(names):
        raise InputError("it has no leaves. Leave `variable` empty in the rows of leaves.")
    draw, tree = (table.frame[key].to_numpy() for key in ("draw", "tree"))
    ends = variable[np.flatnonzero((draw[1:] != draw[:-1]) | (tree[1:] != tree[:-1]))]
    value, labels = table.numbers("value", missing=True, infinite=True), [*names, ""]
    extremes = np.full((2, len(labels)), np.nan)
    splits = np.flatnonzero(variable >= 0)
    np.fmin.at(extremes[0], variable[splits], value[splits])
    np.fmax.at(extremes[1], variable[splits], value[splits])
    pairs = zip(names, extremes.T.tolist(), strict=False)
    uses = {name: _Use({}, {x for x in own if not math.isnan(x)}) for name, own in pairs}
    for row, cell in _level_cells(table, variable).items():
        uses[names[variable[row]]].levels.update(dict.fromkeys(_listed_levels(cell)))
    ending = {labels[at - 1] for at in np.flatnonzero(np.bincount(ends + 1))}
    return uses, ending, labels[variable[-1]] if len(variable) else None


def _header_from_splits(uses: dict[str, _Use]) -> Header:
    if not uses:
        raise InputError(worded("no tree has a split, so its inputs are unknown. Pass {data=}."))
    # Names such as x1 and x2 are no sign of a factor.
    flags = [name for name, use in uses.items() if use.cuts in ({0.0}, {0.5})]
    warn_of_lookalikes([name for name in flags if not name[-1].isdigit()])
    inputs = (
        Input(name, levels=tuple(sorted(use.levels)), has_other_levels=bool(use.levels))
        for name, use in uses.items()
    )
    return Header(tuple(inputs), _SAMPLER)


def _training_column(name: str, use: _Use | None, training: Training) -> Column:
    if use is None or use.levels:
        return training.column(name, None if use is None else True)
    if training.table.is_categorical(name) and not training.is_boolean(name):
        raise InputError(f"{name!r} is categorical in the data, so its splits need `levels`.")
    column = training.column(name, categorical=False)
    low, high = column.values.min(), column.values.max()
    if use.cuts and low < high and (min(use.cuts) > high or max(use.cuts) < low):
        notice("cuts_outside", [name], low=low, high=high)
    return column


def _read_nodes(
    header: Header, position: dict[str, int], leaves: frozenset[str], table: Table
) -> Nodes:
    codes, names = table.cells("variable", leaves)
    variable = np.array([*map(position.__getitem__, names), -1])[codes]
    value = table.numbers("value", missing=True, infinite=True)
    is_leaf = variable < 0
    rows = np.flatnonzero(~is_leaf)
    splits = ordered_rules(variable[rows], value[rows], AT_MOST, header.level_words)
    # A split on a categorical input counts as having no cut until its levels are found.
    splits.cut[header.level_counts[splits.variable] > 0] = np.nan
    masks: dict[tuple[int, str], np.ndarray] = {}
    for row, cell in _level_cells(table, variable).items():
        key = int(variable[row]), repr(list(cell) if isinstance(cell, np.ndarray) else cell)
        if key not in masks:
            masks[key] = _level_mask(cell, header.inputs[key[0]], header.level_words)
        at = np.searchsorted(rows, row)
        splits.side[at], splits.cut[at], splits.levels[at] = AMONG, 0.0, masks[key]
    return Nodes(is_leaf, value, splits)


def _level_cells(table: Table, variable: np.ndarray) -> dict[int, object]:
    """Return the cells of the `levels` column that belong to a split and say something."""
    if "levels" not in table.names:
        return {}
    column = table.frame["levels"].to_numpy(object)
    rows = np.flatnonzero((variable >= 0) & ~pd.isna(column))
    return {int(row): column[row] for row in rows if not _is_blank(column[row])}


def _is_blank(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.strip() in ("", "NA", "nan", "[]")
    return isinstance(cell, Collection) and len(cell) == 0


def _listed_levels(cell: object, known: Collection[str] = ()) -> list[str]:
    """Read a list, a list written out as text, or labels joined by `|`, `;` or `,`."""
    if not isinstance(cell, str):
        return list(map(level_label, cell if isinstance(cell, Collection) else [cell]))
    text = level_label(cell)
    if text in known:
        return [text]
    if text[0] + text[-1] in ("[]", "{}", "()") and len(text) < 1_000_000:
        # NumPy writes its arrays with no commas.
        spelled = re.sub(r"(?<=['\d])\s+(?=['\d])", ",", text) if "," not in text else text
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return list(map(level_label, ast.literal_eval(spelled)))
    separator = next((each for each in "|;," if each in text), "|")
    return [level_label(label) for label in text.split(separator)]


def _level_mask(cell: object, target: Input, words: int) -> np.ndarray:
    position = {level: at for at, level in enumerate(target.levels)}
    goes_left = np.zeros((1, target.level_count), bool)
    for level in _listed_levels(cell, position):
        if level not in position:
            raise InputError(
                f"a split on {target.name!r} names the level {level!r}, which the data lacks. "
                + suggestion(level, position)
            )
        goes_left[0, position[level]] = True
    return pack_levels(goes_left, words)[0]


def _refuse_short_last_draw(tree_counts: list[int]) -> None:
    usual = set(tree_counts[:-1])
    if len(usual) == 1 and max(tree_counts[-1] + 1, _FEWEST_TREES_TO_COMPARE) <= min(usual):
        raise InputError(
            f"its last draw has {tree_counts[-1]} trees and every other has {min(usual)}, so it "
            "looks truncated. Save it again, or fill that draw with trees of one zero leaf."
        )
