"""Training data: the names, ranges, levels and marginals that a sampler's file may lack."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from bartsobol_engine.checks.correlations import Correlation, rows_to_compare, strong_correlations
from bartsobol_engine.errors import InputError, quoted
from bartsobol_engine.messages import Argument, worded
from bartsobol_storage.access import limits
from bartsobol_storage.inputs.header import Column, Header, Input, Marginal, Source, clean_name
from bartsobol_storage.tables import Table
from bartsobol_storage.tables.table import MISSING

ASK_FOR_DATA = worded("pass the training table as {data=} and its response as {response=}")
_MAX_COMPARED_LEVELS = 20
MOST_KEPT_ROWS, _MOST_KEPT_VALUES = 10_000, 10_000_000


@dataclasses.dataclass(frozen=True)
class Training:
    """A table of runs. Only the columns that a reader asks for have to be clean."""

    table: Table
    response_name: str = ""
    categorical: Collection[str] = ()
    allows_missing: bool = False  # as NaN, for learners that were trained with them

    def __post_init__(self) -> None:
        self.table.require([*filter(None, [self.response_name]), *self.categorical])

    @property
    def input_names(self) -> list[str]:
        return [name for name in self.table.names if name != self.response_name]

    def column(
        self, name: str, categorical: bool | None = None, known_levels: Collection[str] = ()
    ) -> Column:
        """Read a column. A text among the `known_levels` is never a gap, even if it is NA."""
        self.table.require([name])
        if categorical is None:
            categorical = name in self.categorical or self.table.is_categorical(name)
        is_present = np.array(False)
        if self.allows_missing:
            is_present = self.table.cells(name, MISSING.difference(known_levels))[0] >= 0
        if is_present.any() and not is_present.all():
            without_gaps = dataclasses.replace(self, table=self.table.take(is_present))
            column = without_gaps.column(name, categorical, known_levels)
            values = np.full(len(is_present), np.nan)
            values[is_present] = column.values
            return column._replace(values=values)
        if not categorical:
            return Column(name, self.table.numbers(name))
        codes, levels = self.table.levels(name)
        if len(levels) > limits.MAX_LEVELS:
            raise InputError(
                f"column {name!r} of the data has more than {limits.MAX_LEVELS:,} levels. "
                "If it labels the rows, remove it."
            )
        return Column(name, codes, levels)

    def columns(self) -> list[Column]:
        return [self.column(name) for name in self.input_names]

    def refuse_as_input(self, names: Collection[str]) -> None:
        if self.response_name in names:
            raise InputError(f"{self.response_name!r} is one of its inputs, and not its response.")

    def is_boolean(self, name: str) -> bool:
        self.table.require([name])
        return self.table.is_boolean(name)

    def is_constant(self, name: str) -> bool:
        return set(self.table.cells(name)[0].tolist()) == {0}

    def names_by_position(self, count: int, dropped: int = 0) -> list[str]:
        """Name the inputs of a fit that knows only how many it has, and how many it dropped."""
        names = self.input_names
        if len(names) not in (count, count + dropped):
            remedy = "Pass the table that it was fitted to."
            if len(names) == count + dropped + 1 and not self.response_name:
                remedy = worded("Name the response column with {response=}.")
            raise InputError(
                f"the fit has {count} inputs and the data has {len(names)} ({quoted(names)}). "
                + remedy
            )
        return names

    def response(self) -> np.ndarray | None:
        return self.table.numbers(self.response_name) if self.response_name else None


def make_training(table: Table, response: Any, categorical: Collection[str] = ()) -> Training:
    if np.ndim(response):
        raise InputError("response must be the name of a column of the data, and not its values.")
    name = "" if response is None else table.own_name(clean_name(response))
    return Training(table, name, tuple(table.own_name(clean_name(each)) for each in categorical))


def describe(
    columns: Sequence[Column], sampler: str, response: str = "", link: str = "identity"
) -> tuple[Header, list[Marginal]]:
    """Record what analysis needs to know about the training inputs."""
    if not columns:
        raise InputError("the data has no input columns.")
    marginals = [
        Marginal(*np.unique(c.values[~np.isnan(c.values)].astype(np.float64), return_counts=True))
        for c in columns
    ]
    inputs = tuple(map(_describe_input, columns, marginals))
    return Header(inputs, sampler, response, link, _correlations(columns)), marginals


def kept_rows(n_rows: int, n_inputs: int) -> np.ndarray:
    """Choose the training rows that a posterior keeps."""
    most = min(MOST_KEPT_ROWS, _MOST_KEPT_VALUES // n_inputs)
    return np.sort(np.random.default_rng(0).permutation(n_rows)[:most])


def sampled_rows(columns: Sequence[Column]) -> np.ndarray:
    """Return the training rows (row, input) that a posterior keeps."""
    kept = kept_rows(len(columns[0].values), len(columns))
    return np.column_stack([each.values[kept] for each in columns]).astype(np.float64)


def rows_of(source: Source) -> np.ndarray | None:
    return sampled_rows(source.columns) if source.columns else source.stored_rows


def wrong_data(detail: str) -> InputError:
    return InputError(
        worded(
            "the data is not what this model was fitted to: {detail}. "
            "Pass the training table, with its columns in their original order.",
            detail=detail,
        )
    )


def unlike_levels(column: Column) -> InputError:
    """Refuse a column that has other levels than the user listed for it."""
    held = f"column {column.name!r} holds {quoted(column.levels)}"
    return wrong_data(held + worded(", unlike {levels=}"))


def ask_for_levels(column: Column, why: str) -> InputError:
    levels = Argument("levels", {column.name: [...]}, source=f"{{{column.name!r}: [...]}}")
    return InputError(
        worded(
            "R's order of the levels of {name!r} is unknown, since {why}. Check that the data "
            "is the training table, or give the order of levels({name}) as {levels}.",
            name=column.name,
            why=why,
            levels=levels,
        )
    )


def _describe_input(column: Column, marginal: Marginal) -> Input:
    if column.levels:
        return Input(column.name, levels=column.levels)
    ends = float(marginal.values[0]), float(marginal.values[-1])
    return Input(column.name, ends, ends if len(marginal.values) == 2 else None)


def _correlations(columns: Sequence[Column]) -> tuple[Correlation, ...]:
    rows = rows_to_compare(len(columns[0].values))
    compared, owner = [], []
    for number, column in enumerate(columns):
        values = np.nan_to_num(column.values[rows], nan=float(np.nanmean(column.values)))
        levels = range(min(len(column.levels), _MAX_COMPARED_LEVELS))
        indicators = [values == level for level in levels] or [values]
        compared += indicators
        owner += [number] * len(indicators)
    return tuple(strong_correlations(np.array(compared, float).T, np.array(owner)))
