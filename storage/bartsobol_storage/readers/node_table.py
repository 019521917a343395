"""A node table: the format in which any other sampler's trees can be given."""

import ast
import contextlib
import re
from collections.abc import Callable, Collection, Iterator

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, suggestion
from bartsobol_engine.trees import AMONG, AT_MOST, ordered_rules, pack_levels
from bartsobol_storage import limits
from bartsobol_storage.dummies import warn_of_lookalikes
from bartsobol_storage.header import Batch, Header, Input, Source, level_label
from bartsobol_storage.readers.parsing.tree_rows import Nodes, TreeRows
from bartsobol_storage.tables import Table
from bartsobol_storage.training import Training, describe

COLUMNS = ("draw", "tree", "variable", "value")
TEXT_COLUMNS = ("variable", "levels")

_SAMPLER = "node table"
_NO_VARIABLE = frozenset(["", "NA", "NaN", "nan", "None", "NULL", "null", "<NA>"])
# A handful of trees may differ from draw to draw by design; a sampler's ensemble does not.
_FEWEST_TREES_TO_COMPARE = 5


def open_node_table(pieces: Callable[[], Iterator[Table]], training: Training | None) -> Source:
    found, flags = _inputs_split_on(pieces())
    if training is None:
        if not found:
            raise InputError("no tree has a split, so its inputs are unknown. Pass data= (--data).")
        header, marginals, columns = Header(tuple(found.values()), _SAMPLER), None, None
        # Names such as x1 and x2 are no sign of a factor.
        warn_of_lookalikes([name for name in flags if not name[-1].isdigit()])
    else:
        training.table.require(list(found))
        for name, each in found.items():
            if (
                not each.levels
                and training.table.is_categorical(name)
                and not training.is_boolean(name)
            ):
                raise InputError(
                    f"{name!r} is categorical in the data, so its splits need `levels`."
                )
        columns = [
            training.column(name, bool(found[name].levels) if name in found else None)
            for name in training.input_names
        ]
        header, marginals = describe(columns, _SAMPLER, training.response_name)

    def batches() -> Iterator[Batch]:
        rows = TreeRows(("chain", "draw", "tree"), lambda table: _read_nodes(table, header))
        yield from rows.batches(pieces())
        _refuse_short_last_draw(rows.tree_counts)

    return Source(header, marginals, batches, columns)


def _inputs_split_on(pieces: Iterator[Table]) -> tuple[dict[str, Input], list[str]]:
    """List the inputs in order of appearance, with the levels that some split sends left.

    Also name those that are only ever cut as a column of 0 and 1 would be.
    """
    cut_elsewhere: set[str] = set()
    levels: dict[str, dict[str, None]] = {}
    for table in pieces:
        variable, names = table.cells("variable", _NO_VARIABLE)
        value = table.numbers("value", missing=True, infinite=True)
        elsewhere = variable[(variable >= 0) & ~np.isin(value, [0, 0.5])]
        cut_elsewhere.update(names[code] for code in np.unique(elsewhere))
        for name in names:
            levels.setdefault(name, {})
        for row, cell in _level_cells(table, variable).items():
            levels[names[variable[row]]] |= dict.fromkeys(_listed_levels(cell))
    if any(len(each) > limits.MAX_LEVELS for each in levels.values()):
        raise InputError(f"an input has more than {limits.MAX_LEVELS:,} levels. Pool some.")
    inputs = {
        name: Input(name, levels=tuple(sorted(each)), has_other_levels=bool(each))
        for name, each in levels.items()
    }
    return inputs, [name for name in inputs if name not in cut_elsewhere]


def _read_nodes(table: Table, header: Header) -> Nodes:
    codes, names = table.cells("variable", _NO_VARIABLE)
    position = {name: at for at, name in enumerate(header.names)}
    variable = np.array([*(position.get(name, -2) for name in names), -1])[codes]
    table.refuse(variable == -2, "variable", "names {}, which is the response and not an input.")
    value = table.numbers("value", missing=True, infinite=True)
    is_leaf = variable < 0
    splits = ordered_rules(variable[~is_leaf], value[~is_leaf], AT_MOST, header.level_words)
    # A split on a categorical input counts as having no cut until its levels are found.
    splits.cut[header.level_counts[splits.variable] > 0] = np.nan
    split_number = np.cumsum(~is_leaf) - 1
    masks: dict[tuple[int, str], np.ndarray] = {}
    for row, cell in _level_cells(table, variable).items():
        key = int(variable[row]), repr(list(cell) if isinstance(cell, np.ndarray) else cell)
        if key not in masks:
            masks[key] = _level_mask(cell, header.inputs[key[0]], header.level_words)
        at = split_number[row]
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
