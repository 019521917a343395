"""Dummy columns that the user made before fitting. They are dependent, so they become one input."""

import dataclasses
import itertools
import os
import re
from collections.abc import Iterator, Sequence

import numpy as np

from bartsobol_engine.errors import quoted, warn
from bartsobol_engine.recoding import Coding, recode
from bartsobol_storage.header import Batch, Column, Source, level_label
from bartsobol_storage.training import describe

# With fewer rows, independent columns could pass for dummies by chance.
_FEWEST_ROWS = 12
_STEM = re.compile(r"(.+?)(?:[_.:= -][^_.:= -]+|\d+)")


def fold_dummies(source: Source) -> Source:
    """Fold the runs of 0/1 columns that have exactly one 1 in every training row."""
    if source.columns is None:
        return source
    columns, codings, dummies = merge_dummies(source.columns)
    if not dummies:
        return source
    old = source.header
    header, marginals = describe(columns, old.sampler, old.response, old.link)
    kept = {each.name: each for each in old.inputs}
    inputs = tuple(
        each._replace(dummies=dummies[each.name]) if each.name in dummies else kept[each.name]
        for each in header.inputs
    )
    header = dataclasses.replace(header, inputs=inputs)

    def batches() -> Iterator[Batch]:
        for batch in source.batches():
            yield batch._replace(draws=recode(batch.draws, codings, header.level_words))

    return Source(header, marginals, batches, columns)


def merge_dummies(
    columns: Sequence[Column],
) -> tuple[list[Column], list[Coding], dict[str, tuple[str, ...]]]:
    """Return the merged columns, a coding for each old one, and each new input's old names."""
    flags = list(map(_as_flag, columns))
    merged: list[Column] = []
    codings: list[Coding] = []
    dummies: dict[str, tuple[str, ...]] = {}
    while (first := len(codings)) < len(columns):
        count = _dummy_run(flags, first)
        if count == 1:
            own = np.arange(len(columns[first].levels)) if columns[first].levels else None
            codings.append(Coding(len(merged), own))
            merged.append(columns[first])
            continue
        names = tuple(column.name for column in columns[first : first + count])
        name, levels = _name_and_levels(names, {each.name for each in [*columns, *merged]})
        codings += [Coding(len(merged), row) for row in np.eye(count)]
        merged.append(Column(name, np.argmax(np.array(flags[first : first + count]), 0), levels))
        dummies[name] = names
        warn(f"{quoted(names)} are dummy columns, and are analysed as the one input {name!r}.")
    _warn_of_exclusive(merged)
    return merged, codings, dummies


def warn_of_lookalikes(binary_names: Sequence[str]) -> None:
    """Warn of 0/1 columns with one stem, when no data can show whether they are dummies."""
    for names in _by_stem(binary_names):
        warn(
            f"{quoted(names)} look like the dummy columns of one factor, but are analysed as "
            "independent inputs. If they are dummies, that is wrong: pass the training table as "
            "data= (--data) to fold them."
        )


def _by_stem(names: Sequence[str]) -> Iterator[list[str]]:
    for stem, group in itertools.groupby(names, lambda n: (m := _STEM.fullmatch(n)) and m[1]):
        if stem and len(members := list(group)) > 1:
            yield members


def _as_flag(column: Column) -> np.ndarray | None:
    is_flag = column.levels == ("False", "True") or not column.levels
    ones = column.values == 1
    if is_flag and 0 < ones.sum() < len(ones) and np.all(ones | (column.values == 0)):
        return ones
    return None


def _dummy_run(flags: Sequence[np.ndarray | None], first: int) -> int:
    """Return how many columns from `first` on are one factor's dummies, or else 1."""
    covered = flags[first]
    if covered is None or len(covered) < _FEWEST_ROWS:
        return 1
    for at in range(first + 1, len(flags)):
        flag = flags[at]
        if flag is None or (flag & covered).any():
            break
        covered = covered | flag
        if covered.all():
            return at + 1 - first
    return 1


def _name_and_levels(names: tuple[str, ...], taken: set[str]) -> tuple[str, tuple[str, ...]]:
    prefix = os.path.commonprefix(names)  # noqa: RUF071
    separated = re.fullmatch(r"((.+)[_.:= -])[^_.:= -]*", prefix)
    prefix, stem = separated.groups() if separated else [prefix.rstrip("0123456789")] * 2
    levels = tuple(level_label(name.removeprefix(prefix)) for name in names)
    is_numbered = len(stem) > 1 and all(map(str.isdigit, levels))
    if (separated or is_numbered) and stem not in taken and len({"", *levels}) > len(names):
        return stem, levels
    return "|".join(names), names


def _warn_of_exclusive(columns: Sequence[Column]) -> None:
    """Dummies with one level left out cannot be told for certain from rare flags."""
    flags = {column.name: flag for column in columns if (flag := _as_flag(column)) is not None}
    for names in _by_stem(list(flags)):
        ones = np.array([flags[name] for name in names])
        counts = ones.sum(axis=1)
        expected_overlaps = (counts.sum() ** 2 - (counts**2).sum()) / 2 / ones.shape[1]
        if ones.sum(axis=0).max() == 1 and expected_overlaps > 3:
            warn(
                f"{quoted(names)} are never 1 together, like a factor's dummy columns with one "
                "left out, but are analysed as independent inputs. If they are dummies, fit the "
                "factor as one column, or with a dummy for every level."
            )
