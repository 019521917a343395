"""One transformer, run as its model runs it, and undone."""

import contextlib
import functools
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import worded
from bartsobol_storage.access.addresses import reason
from bartsobol_storage.readers.agreement import quietly
from bartsobol_storage.readers.learners.transformers import Stage, Weight, kinds_of, refused
from bartsobol_storage.tables.frames import as_frame

_LARGEST, _SMALLEST = 1e30, 1e-30
_ASK_FOR_DATA = worded("Pass the training table as {data=}, or fit the model without that step.")


def _grid(count: int) -> np.ndarray:
    sizes = np.logspace(-9, 15, count)
    return np.concatenate([-sizes[::-1], [0], sizes])


_GRID, _FINE_GRID = _grid(97), _grid(9601)


class Shape(NamedTuple):
    """How a step treats each of its columns."""

    is_falling: np.ndarray
    inside: np.ndarray  # a value at which it is defined


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """Let scikit-learn's steps take infinities and NaN, in silence."""
    config = sys.modules["sklearn"].config_context
    with quietly(), np.errstate(all="ignore"), config(assume_finite=True):
        yield


def is_sparse(table: Any) -> bool:
    return hasattr(table, "toarray")


class RunningStage:
    """A stage, with the precision and the kind of table that one row of the user's shows."""

    def __init__(self, stage: Stage, row: Any) -> None:
        self.step = stage.step
        self.is_function = "FunctionTransformer" in kinds_of(self.step)
        with unchecked():
            given = stage.feed(row.copy())
            frame = _as_dense_frame(given)
            out = _as_dense_frame(self.step.transform(given))
        self.takes_sparse = is_sparse(given)
        # A scaler turns a frame into an array, and is far quicker if given that.
        is_encoder = hasattr(self.step, "categories_")
        is_scaler = not (self.is_function or is_encoder or isinstance(self.step, Weight))
        self._names = None if is_scaler else getattr(given, "columns", None)
        self._usual = [each[0] for each in getattr(self.step, "categories_", ())]
        self._dtypes: list[Any] = [None] * frame.shape[1]
        if is_encoder:
            return
        if out.shape != frame.shape:
            raise _not_monotone(self.step)
        try:
            self._usual = np.nan_to_num(frame.to_numpy(float, na_value=np.nan)[0], nan=1).tolist()
        except (TypeError, ValueError):
            raise refused(self.step, "acts on text before it is encoded") from None
        # A scaler computes in the type that it returns. A function is given the column as it is.
        order = (frame, out) if self.is_function else (out, frame)
        self._dtypes = list(map(_first_float, *(each.dtypes for each in order)))

    @property
    def width(self) -> int:
        return len(self._usual)

    @property
    def is_narrow(self) -> bool:
        """Whether it computes in less than double precision."""
        return any(each not in (None, np.float64) for each in self._dtypes)

    @property
    def is_limited(self) -> bool:
        """Whether it may be undefined for some numbers."""
        return self.is_function or self._lowest > -_LARGEST

    @property
    def _lowest(self) -> float:
        if getattr(self.step, "method", "") == "box-cox":
            return _SMALLEST
        return 0.0 if self.takes_sparse and hasattr(self.step, "quantiles_") else -_LARGEST

    def apply(self, columns: Mapping[int, np.ndarray]) -> np.ndarray:
        """Transform some columns, and return all outputs (row, output). Short columns repeat."""
        if self.is_function:
            _ = self._shape  # refuses a function that mixes columns
        count = max(map(len, columns.values()))
        whole = [np.resize(columns.get(at, [x]), count) for at, x in enumerate(self._usual)]
        try:
            return self._transform(whole, self._dtypes)
        except Exception as error:
            raise refused(self.step, f"fails on some values ({reason(error)})") from None

    def undo(self, cuts: np.ndarray, *, within_ends: bool) -> tuple[np.ndarray, np.ndarray]:
        """Find the last value on the first side of each cut (cut, column), by bisection.

        Also say for each column if the sides swap. A cut that no value reaches becomes infinite,
        or stops at the last value that the step takes if `within_ends`.
        """
        is_falling, inside = self._shape
        first, last = map(_ranks, self._ends)
        low = np.broadcast_to(first, cuts.shape)
        high = np.broadcast_to(last, cuts.shape)
        for _ in range(64):
            middle = _halfway(low, high)
            values = _floats(middle)
            after = self.apply(dict(enumerate(values.T)))
            # What a function such as the logarithm rejects lies towards an end.
            is_first = np.where(np.isnan(after), values < inside, (after <= cuts) != is_falling)
            low = np.where(is_first, middle, low)
            high = np.where(is_first, high, middle)
        found = _floats(low)
        if not within_ends:
            found = np.where(low == first, -np.inf, np.where(high == last, np.inf, found))
        return found, is_falling

    def _transform(self, columns: Any, dtypes: list[Any]) -> np.ndarray:
        with unchecked():
            typed = list(map(np.asarray, columns, dtypes))
            if self._names is not None:
                table = pd.DataFrame(dict(enumerate(typed))).set_axis(list(self._names), axis=1)
            elif None in dtypes:
                table = pd.DataFrame(dict(enumerate(typed))).to_numpy()
            else:
                table = np.column_stack(typed)
            # A sparse matrix is scaled with other rounding, which only tells in single precision.
            if self.takes_sparse and (self.is_function or self.is_narrow):
                table = sys.modules["scipy.sparse"].csr_matrix(table)
            out = self.step.transform(table)
        return np.asarray(out.toarray() if is_sparse(out) else out, float)

    def _in_double(self, table: np.ndarray) -> np.ndarray:
        return self._transform(table.T, [np.float64] * table.shape[1])

    def _takes(self, table: np.ndarray) -> bool:
        try:
            self._in_double(table)
        except Exception:
            return False
        return True

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        """The least and the greatest value (end, column) for which the step raises no error."""
        ends = np.repeat([[self._lowest], [_LARGEST]], len(self._usual), axis=1)
        if not self.is_function or self._takes(ends):
            return ends
        rows = [np.array([self._usual]), *(np.full_like(ends[:1], each) for each in _GRID)]
        start = next(filter(self._takes, rows), None)
        if start is None:
            raise refused(self.step, "fails on every number that was tried", _ASK_FOR_DATA)
        for end, column in np.ndindex(ends.shape):
            ends[end, column] = self._last_taken(start, column, float(ends[end, column]))
        return ends

    def _last_taken(self, start: np.ndarray, column: int, target: float) -> float:
        """Move one value of a row that the step takes towards a target, as far as it can go."""
        row = start.copy()
        taken, rejected = _ranks(np.array([[start[0, column]], [target]]))
        for _ in range(64):
            middle = _halfway(taken, rejected)
            row[:, column] = _floats(middle)
            if self._takes(row):
                taken = middle
            else:
                rejected = middle
        return float(_floats(taken)[0])

    def _survey(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return values (row, column) moved within the ends and sorted, and what they become."""
        table = np.sort(np.clip(values, *self._ends), axis=0)
        try:
            return table, self._in_double(table)
        except Exception as error:
            raise refused(self.step, f"fails on some numbers ({reason(error)})") from None

    def _inside(self) -> np.ndarray:
        """Find for each column a value that gives a finite result."""
        for grid in (_GRID, _FINE_GRID):
            tried = np.vstack([self._usual, np.tile(grid[:, None], len(self._usual))])
            table, after = self._survey(tried)
            is_finite = np.isfinite(after)
            if is_finite.any(axis=0).all():
                nearest = np.where(is_finite, np.abs(table - self._usual), np.inf).argmin(axis=0)
                return table[nearest, np.arange(len(nearest))]
        raise refused(self.step, "is undefined at every number that was tried", _ASK_FOR_DATA)

    @functools.cached_property
    def _shape(self) -> Shape:
        inside = self._inside()
        around = inside + _GRID[:, None]
        table, after = self._survey(np.vstack([around, np.tile(_GRID[:, None], len(inside))]))
        finite = [each[np.isfinite(each)] for each in after.T]
        if self.is_function and not (all(map(_is_monotone, finite)) and self._is_by_cell(table)):
            raise _not_monotone(self.step)
        return Shape(np.array([each[0] > each[-1] for each in finite]), inside)

    def _is_by_cell(self, table: np.ndarray) -> bool:
        """Say if each result is the same whatever the other rows and columns hold."""
        drawn = np.random.default_rng(0).integers(len(table), size=table.shape)
        mixed = self._in_double(np.take_along_axis(table, drawn, 0))
        expected = np.take_along_axis(self._in_double(table), drawn, 0)
        return np.allclose(mixed, expected, atol=0, equal_nan=True)


def _not_monotone(step: Any) -> InputError:
    return refused(step, "mixes columns, or does not keep the order of their values")


def _is_monotone(values: np.ndarray) -> bool:
    """Neighbouring values may be out of order by a rounding error."""
    with np.errstate(over="ignore"):
        slopes = np.diff(values)
    slopes = slopes[np.abs(slopes) > 1e-14 * np.abs(values[1:])]
    return bool(np.all(slopes > 0) or np.all(slopes < 0))


def _as_dense_frame(table: Any) -> pd.DataFrame:
    return as_frame(table.toarray() if is_sparse(table) else table, "a step's table").copy()


def _first_float(*dtypes: Any) -> Any:
    plain = (getattr(each, "numpy_dtype", each) for each in dtypes)
    return next((each.type for each in plain if each.kind == "f"), np.float64)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Number the doubles in their order."""
    return np.sign(values).astype(np.int64) * np.abs(values).view(np.int64)


def _floats(ranks: np.ndarray) -> np.ndarray:
    return np.copysign(np.abs(ranks).view(np.float64), ranks)


def _halfway(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray((one >> 1) + (other >> 1) + (one & other & 1))
