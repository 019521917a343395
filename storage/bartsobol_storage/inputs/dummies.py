"""Dummy columns that the user made before fitting. Being dependent, they become one input."""

import dataclasses
import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol_engine.errors import notice, quoted, warn
from bartsobol_engine.terms.recoding import Coding, recode
from bartsobol_storage.inputs.header import Batch, Column, Header, Source, level_label
from bartsobol_storage.inputs.training import describe

# With fewer rows, even neighbouring columns could pass for dummies by chance.
_FEWEST_ROWS = 12
# How far apart, among the 0/1 columns, two dummies of one factor are looked for.
_REACH = 200
_STEM = re.compile(r"(.+?)(?:[_.:=-].+|\d+)")


class Merged(NamedTuple):
    """Columns with each factor's dummies merged."""

    columns: list[Column]
    codings: list[Coding]  # for each of the old columns
    dummies: dict[str, tuple[str, ...]]  # the old names behind each new input
    old_names: tuple[str, ...]

    def annotate(self, header: Header) -> Header:
        """Record the old columns, so that `predict` can take them."""
        inputs = tuple(i._replace(dummies=self.dummies.get(i.name, ())) for i in header.inputs)
        old_names = self.old_names if self.dummies else ()
        return dataclasses.replace(header, inputs=inputs, columns=old_names)


def fold_dummies(source: Source) -> Source:
    """Fold 0/1 columns that have exactly one 1 in every training row."""
    merged = merge_dummies(source.columns or [])
    if not merged.dummies:
        return source
    old = source.header
    header, marginals = describe(merged.columns, old.sampler, old.response, old.link)
    kept = {each.name: each for each in old.inputs}
    inputs = tuple(kept.get(each.name, each) for each in header.inputs)
    header = merged.annotate(dataclasses.replace(header, inputs=inputs))

    def batches() -> Iterator[Batch]:
        for batch in source.batches():
            yield batch._replace(draws=recode(batch.draws, merged.codings, header.level_words))

    return Source(header, marginals, batches, merged.columns)


def merge_dummies(columns: Sequence[Column]) -> Merged:
    """Replace each complete set of dummies by one categorical column."""
    flags = {at: flag for at, each in enumerate(columns) if (flag := _as_flag(each)) is not None}
    factors = {group[0]: group for group in _factors(flags, columns)}
    merged = Merged([], [], {}, tuple(column.name for column in columns))
    codings: dict[int, Coding] = {}
    for at, column in enumerate(columns):
        if at in factors:
            group = factors[at]
            names = tuple(columns[each].name for each in group)
            name, levels = _name_and_levels(names, {*merged.old_names, *merged.dummies})
            for each, values in zip(group, np.eye(len(group)), strict=True):
                codings[each] = Coding(len(merged.columns), values)
            merged.columns.append(Column(name, np.argmax([flags[i] for i in group], 0), levels))
            merged.dummies[name] = names
            warn(f"{quoted(names)} are dummy columns, and are analysed as the one input {name!r}.")
        elif at not in codings:
            own = np.arange(len(column.levels)) if column.levels else None
            codings[at] = Coding(len(merged.columns), own)
            merged.columns.append(column)
    return merged._replace(codings=[codings[at] for at in range(len(columns))])


def warn_of_lookalikes(binary_names: Sequence[str]) -> None:
    """Warn of 0/1 columns with one stem, when no data can show whether they are dummies."""
    by_stem: dict[str, list[str]] = {}
    for name in binary_names:
        if found := _STEM.fullmatch(name):
            by_stem.setdefault(found[1], []).append(name)
    for names in (each for each in by_stem.values() if len(each) > 1):
        notice("dummy_names", names)


def _as_flag(column: Column) -> np.ndarray | None:
    is_flag = column.levels == ("False", "True") or not column.levels
    ones = column.values == 1
    if is_flag and 0 < ones.sum() < len(ones) and np.all(ones | (column.values == 0)):
        return ones
    return None


def _factors(flags: dict[int, np.ndarray], columns: Sequence[Column]) -> Iterator[list[int]]:
    """Yield the complete sets of dummies. One with a level left out only gets a warning."""
    waiting, enough = list(flags), 3 + 2 * math.log(len(flags) or 1)
    while waiting:
        group, covered = waiting[:1], flags[waiting[0]]
        for at, other in enumerate(waiting[1:], 1):
            if at > len(group) + _REACH or covered.all():
                break
            if not (flags[other] & covered).any():
                group, covered = [*group, other], covered | flags[other]
        # Independent columns would be 1 together in about this many rows.
        counts = np.array([flags[at].sum() for at in group])
        is_unlikely = (counts.sum() ** 2 - counts @ counts) / 2 / len(covered) > enough * len(
            group
        ) / 2
        is_adjacent = group[-1] - group[0] < len(group) and len(covered) >= _FEWEST_ROWS
        if covered.all() and (is_adjacent or is_unlikely):
            yield group
        elif is_unlikely:
            notice("dummy_left_out", [columns[at].name for at in group])
        else:
            group = group[:1]
        waiting = [at for at in waiting if at not in group]


def _name_and_levels(names: tuple[str, ...], taken: set[str]) -> tuple[str, tuple[str, ...]]:
    prefix = os.path.commonprefix(names)  # noqa: RUF071
    separated = re.fullmatch(r"((.+)[_.:= -])[^_.:= -]*", prefix)
    prefix, stem = separated.groups() if separated else [prefix.rstrip("0123456789")] * 2
    levels = tuple(level_label(name.removeprefix(prefix)) for name in names)
    is_numbered = len(stem) > 1 and all(map(str.isdigit, levels))
    if (separated or is_numbered) and stem not in taken and len({"", *levels}) > len(names):
        return stem, levels
    return "|".join(names), names
