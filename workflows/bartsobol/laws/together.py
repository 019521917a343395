"""Read `together=`: blocks of inputs whose joint law is a set of rows."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.arguments import input_numbers, matching
from bartsobol_engine.checks.dependence import connected
from bartsobol_engine.errors import InputError, notice, quoted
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
_KEEP_BLANKS = "If the weights are from value_counts, give it dropna=False."


class BlockRows(NamedTuple):
    """A block as the user gave it, or as the runs have it."""

    label: str
    members: tuple[int, ...]
    values: np.ndarray | None = None  # (member, row), with NaN for a blank. None for the runs' own
    weights: np.ndarray | None = None


def label_of(members: Iterable[int], header: Header) -> str:
    return "+".join(header.inputs[at].name for at in members)


def sampled_blocks(
    together: Any, header: Header, load_rows: Callable[[], np.ndarray | None], taken: set[int]
) -> list[tuple[BlockRows, bool]]:
    """Return the blocks, and whether each has the runs' rows. `taken` are under a copula."""
    is_auto = isinstance(together, str) and together == AUTO
    if not (is_auto or together is None or isinstance(together, Mapping)):
        raise InputError(f"together must {_FORMS}.")
    given = (
        [] if is_auto else [_given(name, form, header) for name, form in (together or {}).items()]
    )
    _require_apart(given, taken, header)
    blocks = _with_links(given, _links(header, is_auto, taken), taken, header)
    rows = load_rows() if is_auto or any(each.values is None for each in blocks) else np.empty(0)
    if rows is None:
        raise InputError(
            "The posterior keeps no training rows, which together= needs. Read it again with its "
            "training table as data=, or fit it again, or give a table of the block's rows."
        )
    return [
        (_of_runs(each, rows, header) if each.values is None else each, each.values is None)
        for each in blocks
    ]


def _given(name: Any, form: Any, header: Header) -> BlockRows:
    label, position = clean_name(name), header.positions
    is_name = isinstance(form, str) and matching(form, position, header.names)
    is_path = isinstance(form, str) and not is_name and bool({*form} & {*"./\\"})
    is_file = is_path or isinstance(form, os.PathLike)
    weights = None
    if isinstance(form, pd.Series):
        weights, form = _weights(label, form), form.index.to_frame(index=False)
    if not (is_file or isinstance(form, pd.DataFrame | Mapping) or is_columnar(form)):
        return BlockRows(
            label, tuple(sorted(input_numbers(form, position, "together", header.names)))
        )
    source = File(form) if is_file else form
    table = read_table(source, f"the rows of {label!r}", keeps_empty_rows=True)
    numbers = input_numbers(table.names, position, "together")
    table = table.with_frame(
        table.frame.set_axis([header.inputs[at].name for at in numbers], axis=1)
    )
    members = tuple(sorted(numbers))
    values = np.array(encode_inputs(table, header, members), float)
    if np.isinf(values).any():
        raise InputError(f"The rows of {label!r} hold an infinite value. Remove that row.")
    never_blank = [
        header.inputs[at].name
        for at, column in zip(members, values, strict=True)
        if header.inputs[at].blank_by and not np.isnan(column).any()
    ]
    if never_blank:
        remedy = _KEEP_BLANKS if weights is not None else "Add rows in which it is blank."
        notice("never_blank", never_blank, block=label, remedy=remedy)
    return BlockRows(label, members, values, weights)


def _weights(label: str, form: pd.Series) -> np.ndarray:
    weights = (
        form.to_numpy(float, na_value=np.nan) if form.dtype.kind in "iuf" else np.full(1, np.nan)
    )
    if None in form.index.names or not (
        np.isfinite(weights.sum()) and weights.min(initial=0) >= 0 < weights.sum()
    ):
        raise InputError(
            f"A Series for {label!r} must hold weights, none negative, on an index that is named "
            "after the inputs, as table[inputs].value_counts(dropna=False) does."
        )
    return np.asarray(weights)


def _require_apart(given: Sequence[BlockRows], taken: set[int], header: Header) -> None:
    seen = set(taken)
    for each in given:
        if twice := seen.intersection(each.members):
            raise InputError(
                f"{header.inputs[min(twice)].name!r} is in two blocks, by together= or by "
                "correlation=. Join them in one."
            )
        seen.update(each.members)


def _links(header: Header, is_auto: bool, taken: set[int]) -> list[tuple[int, int]]:
    """List pairs that must share a block. What a copula covers is no matter for "auto"."""
    position = header.positions if is_auto else {}
    found = (
        [position[x] for x in each.inputs]
        for each in header.caveats
        if is_auto and each.code in OF_DEPENDENCE
    )
    links = [(own[0], other) for own in found if not taken.issuperset(own) for other in own[1:]]
    return links + conditional_pairs(header)


def _with_links(
    given: Sequence[BlockRows], links: list[tuple[int, int]], taken: set[int], header: Header
) -> list[BlockRows]:
    """A block of the runs' own rows takes in whatever is linked to it. No other can."""
    edges = links + [(each.members[0], other) for each in given for other in each.members]
    number = connected(len(header.inputs), *np.reshape(edges, (-1, 2)).T.astype(int))
    blocks = []
    for own in sorted({number[first] for first, _ in edges}):
        members = tuple(np.flatnonzero(number == own).tolist())
        named = [each for each in given if each.members[0] in members]
        block = named[0] if named else BlockRows(label_of(members, header), members)
        if taken.intersection(members) or (
            block.members != members and (len(named) > 1 or block.values is not None)
        ):
            raise InputError(
                f"{quoted(header.inputs[at].name for at in members)} depend on one another in the "
                "runs, and so must share one block. List them all in it, with together=."
            )
        blocks.append(block._replace(members=members))
    return blocks


def _of_runs(block: BlockRows, rows: np.ndarray, header: Header) -> BlockRows:
    """Another program's training rows may have gaps, where its trees cannot be evaluated."""
    values = rows[:, block.members].T
    is_needed = [not header.inputs[at].blank_by for at in block.members]
    values = values[:, ~np.isnan(values[is_needed]).any(axis=0)]
    if not values.size:
        raise InputError(
            f"No training row has every input of {block.label!r}. Give a table of its rows."
        )
    return block._replace(values=values)
