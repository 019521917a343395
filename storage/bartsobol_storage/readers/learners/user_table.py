"""The table that a user gives a composite model: its columns, their types and their values."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import python_only, worded
from bartsobol_storage.access.addresses import reason
from bartsobol_storage.inputs.training import Training
from bartsobol_storage.readers.learners.stages import unchecked


@dataclasses.dataclass(frozen=True)
class UserTable:
    """Makes tables like the training table. A source is one of the model's columns, by number."""

    saved_names: Sequence[Any] | None  # of every source, if the model wants a frame
    names: Mapping[int, str]  # of the sources that are inputs, in their order
    labels: Mapping[int, Sequence[Any]]  # of those that are taken by level
    seen: Mapping[int, np.ndarray]  # the distinct training values of the others, sorted
    dtypes: Mapping[int, Any]  # where a source holds neither doubles nor categories
    dropped: Mapping[int, pd.Series]  # a cell for each source that is no input
    domains: Mapping[int, tuple[float, float]] = dataclasses.field(default_factory=dict)
    # Spans of sources that are read as in single precision, in case the table was.
    unsure: Sequence[tuple[int, tuple[float, float]]] = ()
    settled: Collection[int] = ()  # sources whose precision is certain
    stand_in: float = 1.0  # for a number, where no training value is known

    def table(self, points: np.ndarray) -> Any:
        """Turn points (point, input), with numbers for levels, into what the model takes."""
        columns = {at: cell.repeat(len(points)).array for at, cell in self.dropped.items()}
        for source, values in zip(self.names, points.T, strict=True):
            column = pd.Series(values)
            if source in self.labels:
                known = pd.Index(list(self.labels[source]))
                column = pd.Series(pd.Categorical.from_codes(values.astype(int), known))
            columns[source] = column.astype(self.dtypes.get(source, column.dtype))
        frame = pd.DataFrame(dict(sorted(columns.items())))
        if self.saved_names is None:
            return frame.to_numpy()
        return frame.set_axis(list(self.saved_names), axis=1)

    def row(self) -> Any:
        """Return a table of one row, which shows the types."""
        values = [0 if at in self.labels else self._usual(at, self.stand_in) for at in self.names]
        return self.table(np.array([values], float))

    def taken_by(self, feeds: Collection[Callable[[Any], Any]]) -> "UserTable":
        """Return a version of the table whose row passes through some steps.

        Text may have made whole numbers of its floats, and a step may reject the stand-in.
        """
        floats = {at: dtype for at, dtype in self.dtypes.items() if dtype.kind == "f"}
        errors = []
        for change in ({}, {"dtypes": floats}, {"stand_in": np.nan}):
            version = dataclasses.replace(self, **change)
            try:
                with unchecked():
                    for feed in feeds:
                        feed(version.row())
            except Exception as error:
                errors.append(error)
            else:
                return version
        remedy = worded(
            "Pass the {table} that it was fitted to as {data=}.", table=python_only("DataFrame")
        )
        raise InputError(f"its steps fail on a row of ours ({reason(errors[0])}). " + remedy)

    def level_values(self, source: int) -> np.ndarray:
        """Return a source's labels, or one zero if it has none."""
        return pd.Index(list(self.labels.get(source, [0.0]))).to_numpy()

    def seen_beside(self, source: int, cuts: np.ndarray) -> np.ndarray:
        """Return the training values on either side of some cuts, and the two outermost."""
        seen = self.seen[source]
        above = np.searchsorted(seen, cuts, side="right")
        chosen = np.concatenate([above - 1, above, [0, len(seen)]])
        return seen[np.unique(chosen.clip(0, len(seen) - 1))] if len(seen) else seen

    def nearest_rows(self, points: np.ndarray) -> np.ndarray:
        """Move points to values that the table holds and its steps take. Drop unsure ones."""
        points = points.copy()
        for source, values in zip(self.names, points.T, strict=True):
            if source in self.labels:
                continue
            values[:] = _held(values, self.dtypes.get(source))
            if source in self.domains:
                low, high = self.domains[source]
                inside = min(low + 1 + 1e-3 * abs(low), (low + high) / 2)
                usual = self._usual(source, 1.0 if low < 1 <= high else inside)
                values[(values <= low) | (values > high)] = _held(usual, self.dtypes.get(source))
        column = dict(zip(self.names, points.T, strict=True))
        is_sure = np.ones(len(points), bool)
        for source, (low, high) in self.unsure:
            is_sure &= (column[source] <= low) | (column[source] > high)
        return points[is_sure]

    def in_single(self, sources: Collection[int]) -> "UserTable":
        """Return the table with single precision in those of some sources that can have it."""
        single = {at: np.dtype(np.float32) for at in sources if self._can_be_single(at)}
        return dataclasses.replace(self, dtypes={**self.dtypes, **single})

    def is_boolean(self, source: int) -> bool:
        return source in self.dtypes and self.dtypes[source].kind == "b"

    def _can_be_single(self, source: int) -> bool:
        if source in self.settled or self.is_boolean(source):
            return False
        if source not in self.labels:
            return True
        labels = pd.Index(list(self.labels[source]))
        return source in self.dtypes and bool((labels.astype(np.float32) == labels).all())

    def _usual(self, source: int, otherwise: float) -> float:
        seen = self.seen.get(source, ())
        return float(seen[len(seen) // 2]) if len(seen) else otherwise


def numbers_seen(training: Training, name: str) -> np.ndarray:
    """Return a column's distinct training values, sorted."""
    values = training.table.numbers(name, missing=True)
    return np.unique(values[~np.isnan(values)])


def number_dtype(training: Training, name: str) -> Any:
    """Return the type of a training column of numbers or Booleans, or None for any other."""
    dtype = training.table.frame[name].dtype
    if dtype.kind in "biuf":
        return dtype
    return np.dtype(bool) if training.is_boolean(name) else None


def dropped_cell(training: Training | None, name: str) -> pd.Series:
    """A step may take the whole table before another drops a column, whose type then matters."""
    if training is not None and name in training.table.names:
        return training.table.frame[name].iloc[:1]
    return pd.Series([0], dtype=np.float32)


def _held(values: Any, dtype: Any) -> Any:
    """Round doubles to the nearest values of a type."""
    dtype = np.dtype(getattr(dtype, "numpy_dtype", dtype))
    if dtype.kind == "f":
        largest = float(np.finfo(dtype).max)
        return np.clip(values, -largest, largest).astype(dtype)
    if dtype.kind == "b":
        return np.rint(np.clip(values, 0, 1))
    limits = np.iinfo(dtype)
    return np.rint(np.clip(values, max(limits.min, -(2.0**62)), min(limits.max, 2.0**62)))
