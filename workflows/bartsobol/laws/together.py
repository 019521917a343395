"""Read `together=`: blocks of inputs whose joint law is a set of rows."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.arguments import input_numbers, matching
from bartsobol_engine.checks.dependence import connected
from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.messages import Either, python_only, worded
from bartsobol_storage.access.files import File
from bartsobol_storage.inputs.blanks import conditional_pairs
from bartsobol_storage.inputs.encoding import encode_inputs
from bartsobol_storage.inputs.header import Header, clean_name
from bartsobol_storage.tables import read_table
from bartsobol_storage.tables.frames import is_columnar

AUTO = "auto"
# The warnings that name inputs which the runs do not vary independently.
OF_DEPENDENCE = ("dependent_inputs", "dummy_left_out")

_FORMS = (
    'be "auto", or map a name to inputs, as {"soil": ["sand", "clay"]}, or to a table of their rows'
)
_ADD_BLANKS = "Add rows in which it is blank."
_KEEP_BLANKS = Either("If the weights are from value_counts, give it dropna=False.", _ADD_BLANKS)


class BlockRows(NamedTuple):
    """A block as the user gave it, or as the runs have it."""

    label: str
    members: tuple[int, ...]
    # (member, row), with NaN for a blank. None for the runs' own, until they are read.
    values: np.ndarray | None = None
    weights: np.ndarray | None = None  # (row,), or None if they are equal
    is_training: bool = True  # whether the rows are the runs' own


def label_of(members: Iterable[int], header: Header) -> str:
    """Return the label of a block that has no name."""
    return "+".join(header.inputs[member].name for member in members)


def linked_inputs(links: Sequence[Sequence[int]], n_inputs: int) -> list[tuple[int, ...]]:
    """Return the sets of inputs that these pairs join, in order of their first members."""
    first, second = np.reshape(links, (-1, 2)).T.astype(int)
    set_of = connected(n_inputs, first, second)
    return [tuple(np.flatnonzero(set_of == number).tolist()) for number in np.unique(set_of[first])]


def sampled_blocks(
    together: Any,
    header: Header,
    load_rows: Callable[[], np.ndarray | None],
    under_copula: set[int],
) -> list[BlockRows]:
    """Return the blocks that `together` asks for, and those that conditional inputs need.

    `load_rows` gives the training rows (row, input), and is called only if they are needed.
    """
    is_auto = isinstance(together, str) and together == AUTO
    given = []
    if isinstance(together, Mapping):
        given = [_given(name, form, header) for name, form in together.items()]
    elif not (is_auto or together is None):
        raise InputError(f"together must {_FORMS}.")
    _require_apart(given, under_copula, header)
    links = _warned_links(header, under_copula) if is_auto else []
    blocks = _with_links(given, links + conditional_pairs(header), under_copula, header)
    if not (is_auto or any(block.is_training for block in blocks)):
        return blocks
    rows = load_rows()
    if rows is None:
        raise InputError(
            worded(
                "The posterior keeps no training rows, which {together=} needs. Read it again with "
                "its training table as {data=}, or fit it again, or give a table of the block's "
                "rows."
            )
        )
    return [_of_runs(block, rows, header) if block.is_training else block for block in blocks]


def _given(name: Any, form: Any, header: Header) -> BlockRows:
    """Read one entry of `together`: weights on rows, a table of rows, its path, or names."""
    label = clean_name(name)
    if isinstance(form, pd.Series):
        weights = _weights(label, form)
        return _of_table(label, form.index.to_frame(index=False), weights, header)
    if _is_path(form, header):
        return _of_table(label, File(form), None, header)
    if isinstance(form, pd.DataFrame | Mapping) or is_columnar(form):
        return _of_table(label, form, None, header)
    members = input_numbers(form, header.positions, "together", header.names)
    return BlockRows(label, tuple(sorted(members)))


def _is_path(form: Any, header: Header) -> bool:
    """A text is a path if it names no input, and has a dot or a slash."""
    if not isinstance(form, str):
        return isinstance(form, os.PathLike)
    is_name = matching(form, header.positions, header.names)
    return not is_name and any(mark in form for mark in "./\\")


def _of_table(label: str, source: Any, weights: np.ndarray | None, header: Header) -> BlockRows:
    """Read a table whose columns are a block's members, and whose rows are their law."""
    table = read_table(source, f"the rows of {label!r}", keeps_empty_rows=True)
    numbers = input_numbers(table.names, header.positions, "together")
    # A column may go by an alias.
    names = [header.inputs[number].name for number in numbers]
    table = table.with_frame(table.frame.set_axis(names, axis=1))
    members = tuple(sorted(numbers))
    values = np.array(encode_inputs(table, header, members), float)
    if np.isinf(values).any():
        raise InputError(f"The rows of {label!r} hold an infinite value. Remove that row.")
    never_blank = [
        header.inputs[member].name
        for member, column in zip(members, values, strict=True)
        if header.inputs[member].blank_by and not np.isnan(column).any()
    ]
    if never_blank:
        remedy = _ADD_BLANKS if weights is None else _KEEP_BLANKS
        notice("never_blank", never_blank, block=label, remedy=remedy)
    return BlockRows(label, members, values, weights, is_training=False)


def _weights(label: str, series: pd.Series) -> np.ndarray:
    """Return the weights that a Series gives to the rows of its index."""
    if series.dtype.kind in "iuf" and None not in series.index.names:
        weights = series.to_numpy(float, na_value=np.nan)
        if 0 < weights.sum() < np.inf and weights.min() >= 0:
            return np.asarray(weights)
    raise InputError(
        worded(
            "A Series for {label!r} must hold weights, none negative, on an index that is named "
            "after the inputs, as {example} does.",
            label=label,
            example=python_only("table[inputs].value_counts(dropna=False)"),
        )
    )


def _require_apart(given: Sequence[BlockRows], under_copula: set[int], header: Header) -> None:
    seen = set(under_copula)
    for block in given:
        twice = seen.intersection(block.members)
        if twice:
            raise InputError(
                worded(
                    "{name!r} is in two blocks, by {together=} or by {other}. Join them in one.",
                    name=header.inputs[min(twice)].name,
                    other=Either("correlation=", "a correlation"),
                )
            )
        seen.update(block.members)


def _warned_links(header: Header, under_copula: set[int]) -> list[tuple[int, int]]:
    """List pairs that join the inputs of each warning of dependence, unless a copula has them."""
    position = header.positions
    links = []
    for caveat in header.caveats:
        if caveat.code not in OF_DEPENDENCE:
            continue
        inputs = [position[name] for name in caveat.inputs]
        if not under_copula.issuperset(inputs):
            links += [(inputs[0], other) for other in inputs[1:]]
    return links


def _with_links(
    given: Sequence[BlockRows], links: list[tuple[int, int]], under_copula: set[int], header: Header
) -> list[BlockRows]:
    """Return blocks in which each linked pair is together, made or grown from those `given`.

    A block of the runs' own rows takes in whatever is linked to it. No other can.
    """
    within_given = [(block.members[0], other) for block in given for other in block.members]
    blocks = []
    for members in linked_inputs(links + within_given, len(header.inputs)):
        named = [block for block in given if block.members[0] in members]
        block = named[0] if named else BlockRows(label_of(members, header), members)
        can_grow = block.is_training and len(named) <= 1
        if under_copula.intersection(members) or not (block.members == members or can_grow):
            raise InputError(
                worded(
                    "{names} depend on one another in the runs, and so must share one block. List "
                    "them all in it, with {together=}.",
                    names=quoted(header.inputs[member].name for member in members),
                )
            )
        blocks.append(block._replace(members=members))
    return blocks


def _of_runs(block: BlockRows, rows: np.ndarray, header: Header) -> BlockRows:
    """Return the block with its members' values in the training rows (row, input)."""
    values = rows[:, block.members].T
    # Another program's training rows may have gaps, where its trees cannot be evaluated.
    is_needed = [not header.inputs[member].blank_by for member in block.members]
    values = values[:, ~np.isnan(values[is_needed]).any(axis=0)]
    if not values.size:
        raise InputError(
            f"No training row has every input of {block.label!r}. Give a table of its rows."
        )
    return block._replace(values=values)
