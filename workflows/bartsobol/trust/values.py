"""Values that may not be real, in each output and in each input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol.caveats.wording import caveat, likewise
from bartsobol.trust.results import output_names
from bartsobol_engine.checks import response
from bartsobol_engine.checks.columns import ColumnValues, as_outputs
from bartsobol_engine.errors import quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.header import SAMPLER, Caveat, Header

MOST_OF_A_KIND = 5
# A value at which an output truly rests would be taken for any of these.
_OF_FAR_VALUES = ("fill_value", "distant_runs", "extreme_runs")


class _Finding(NamedTuple):
    """What is suspect in one column: the warning's code, its facts, and any fill values."""

    code: str
    facts: dict[str, Any]
    fills: tuple[float, ...] = ()


def input_caveats(
    header: Header, columns: Sequence[ColumnValues], y: np.ndarray | None
) -> list[Caveat]:
    """Return a warning for each of the first few inputs that have suspect values."""
    values_by_name = _by_name(header, columns, as_outputs(y, len(columns[0].values)))
    caveats = []
    for name, column in zip(header.names, columns, strict=True):
        finding = _of_input(column)
        if finding:
            caveats.append(_gathered(header, {name: finding}, [name], values_by_name))
        if len(caveats) == MOST_OF_A_KIND:
            break
    return caveats


def output_caveats(
    header: Header,
    columns: Sequence[ColumnValues],
    y: np.ndarray | None,
    labels: pd.Index | None = None,
) -> list[Caveat]:
    """Judge each output on the runs that have it, and return one warning for each kind of trouble.

    `y` is by row or by (row, output), with NaN for a gap. Extreme runs are looked for only if the
    rows have `labels` to name them by.
    """
    if y is None or header.outcomes:
        return []
    y = as_outputs(y, len(y))
    findings = [_of_output(values, labels) for values in y.T]
    for output, resting in _resting_values(findings, y, columns).items():
        moving = np.where(y[:, output] == resting, np.nan, y[:, output])
        findings[output] = _of_output(moving, labels)
    by_code: dict[str, dict[str, _Finding]] = {}
    for name, finding in zip(output_names(header), findings, strict=True):
        if finding:
            by_code.setdefault(finding.code, {})[name] = finding
    values_by_name = _by_name(header, columns, y)
    return [_gathered(header, alike, [], values_by_name) for alike in by_code.values()]


def _by_name(
    header: Header, columns: Sequence[ColumnValues], y: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the values of every column of numbers, whether an input or an output."""
    inputs = zip(header.names, columns, strict=True)
    named = {name: column.distinct for name, column in inputs if not column.is_categorical}
    return named | dict(zip(output_names(header), y.T, strict=False))


def _resting_values(
    findings: Sequence[_Finding | None], y: np.ndarray, columns: Sequence[ColumnValues]
) -> dict[int, float]:
    """Return, for each suspect output that truly rests at a value, that value."""
    far = [
        output
        for output, finding in enumerate(findings)
        if finding and finding.code in _OF_FAR_VALUES
    ]
    if not far:
        return {}
    # The last run to leave the value is alone in its output, so repeats are counted in them all.
    everything = ColumnValues.of(y.ravel())
    suspects: dict[float, list[int]] = {}
    for output in far:
        distinct = ColumnValues.of(y[:, output]).distinct
        counts = everything.counts[np.searchsorted(everything.distinct, distinct)]
        commonest = distinct[counts.argmax()]
        suspects.setdefault(commonest, []).append(output)
    return {
        output: value
        for value, outputs in suspects.items()
        for output in response.resting_outputs(value, outputs, y, columns)
    }


def _of_input(column: ColumnValues) -> _Finding | None:
    if column.is_categorical:
        return None
    return _of_fills(column, any_number=False) or _of_rounding(column)


def _of_output(values: np.ndarray, labels: pd.Index | None) -> _Finding | None:
    """Return the first thing that is suspect in one output's finite values, if anything."""
    is_finite = np.isfinite(values)
    column = ColumnValues.of(values[is_finite])
    if len(column.distinct) < 2:
        return None
    finding = _of_fills(column, any_number=True) or _of_gulf(column) or _of_rounding(column)
    # The rare outcome of a binary output is no stray value.
    if finding or labels is None or np.isin(column.distinct, [0, 1]).all():
        return finding
    return _of_extremes(column, labels[is_finite])


def _of_fills(column: ColumnValues, any_number: bool) -> _Finding | None:
    """Find values such as -999, which may mark failed runs."""
    fills = response.fill_values(column.distinct, column.counts, any_number)
    if not fills:
        return None
    count = int(column.counts[np.isin(column.distinct, fills)].sum())
    as_typed = tuple(int(fill) if fill % 1 == 0 and abs(fill) < 1e15 else fill for fill in fills)
    hold = "holds" if count == 1 else "hold"
    values = " or ".join(map(str, as_typed))
    return _Finding("fill_value", {"count": count, "hold": hold, "values": values}, as_typed)


def _of_gulf(column: ColumnValues) -> _Finding | None:
    """Find runs that lie far above all the others."""
    gulf = response.gulf(column.distinct, column.counts)
    if not gulf:
        return None
    low, high = gulf
    count = int(column.counts[column.distinct > low].sum())
    return _Finding("distant_runs", {"count": count, "low": low, "high": high})


def _of_rounding(column: ColumnValues) -> _Finding | None:
    """Find a column that varies only in its last digits."""
    if not response.may_be_rounding(column.distinct):
        return None
    facts = {"span": np.ptp(column.distinct), "middle": np.median(column.distinct)}
    return _Finding("rounding_noise", facts)


def _of_extremes(column: ColumnValues, labels: pd.Index) -> _Finding | None:
    """Find a few runs that hold most of the variance."""
    extreme = response.extreme_runs(column.values)
    if not extreme:
        return None
    rows, share = extreme
    remedy = "fit its logarithm" if column.distinct[0] > 0 else "add runs like those"
    facts = {"share": share, "rows": quoted(labels[rows], 3), "remedy": remedy}
    return _Finding("extreme_runs", facts)


def _gathered(
    header: Header,
    findings: dict[str, _Finding],
    inputs: list[str],
    values_by_name: dict[str, np.ndarray],
) -> Caveat:
    """Return one warning for columns with the same trouble: the first's figures, and all names."""
    first, *rest = findings
    code, facts, _ = findings[first]
    if code == "fill_value":
        facts = facts | {"remedy": _leaving_out(header, findings, values_by_name)}
    return caveat(code, inputs, column=first, others=likewise(rest, 4), **facts)


def _leaving_out(
    header: Header, findings: dict[str, _Finding], values_by_name: dict[str, np.ndarray]
) -> str:
    """Word the remedy for fill values, so that it spares columns in which they are real."""
    if header.sampler != SAMPLER:
        return "Fit again without those runs."
    by_column = {name: list(finding.fills) for name, finding in findings.items()}
    fills = list(dict.fromkeys(fill for finding in findings.values() for fill in finding.fills))
    markers: Any = fills
    for name, values in values_by_name.items():
        fills_of_others = [fill for fill in fills if fill not in by_column.get(name, ())]
        if np.isin(fills_of_others, values).any():
            markers = by_column
            break
    return worded("Leave those runs out with {missing=markers}.", markers=markers)
