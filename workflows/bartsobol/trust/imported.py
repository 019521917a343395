"""Check another program's fit against the training table that came with it."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from bartsobol.trust.design import as_sampled, design_caveats
from bartsobol.trust.values import input_caveats, output_caveats
from bartsobol_engine.checks.layout import group_repeats
from bartsobol_engine.checks.quality import watched_rows
from bartsobol_engine.errors import InputError
from bartsobol_engine.models import MODELS
from bartsobol_storage.inputs.header import Batch, Header, Source
from bartsobol_storage.inputs.training import Training

_DRAWS_OF_A_BATCH = 5
_FEWEST_SCORED_ROWS = 10


def training_response(training: Training | None) -> np.ndarray | None:
    """Return the response as numbers, if it has been named and can be. Few readers need it."""
    if training and training.response_name:
        with contextlib.suppress(InputError):
            column = training.column(training.response_name)
            if len(column.levels) <= 2 and np.ptp(column.values) > 0:
                return column.values.astype(float)
    return None


def checked_header(source: Source, training: Training | None) -> Header:
    """Return a source's header with the warnings and the labels of its training rows, if any."""
    header = source.header
    y = training_response(training)
    if source.columns is None or source.marginals is None:
        return header
    columns = as_sampled(source.columns, source.marginals)
    if y is not None and len(y) != len(columns[0].values):
        y = None
    caveats = (
        *header.caveats,
        *design_caveats(header, columns, y, group_repeats(columns, y)),
        *output_caveats(header, columns, y),
        *input_caveats(header, columns, y),
    )
    table = training.table if training else None
    return dataclasses.replace(
        header,
        caveats=caveats,
        is_checked=True,
        units=table.units if table else {},
        aliases=table.aliases if table else {},
        has_names=table.has_names if table else None,
    )


def scoring_fit(source: Source, y: np.ndarray | None, facts: dict[str, Any]) -> Iterator[Batch]:
    """Pass a source's batches on, and then leave in `facts` how well they fit the response `y`."""
    if y is None or not source.columns or len(y) != len(source.columns[0].values):
        return source.batches()
    rows = watched_rows(len(y))
    points = np.column_stack([column.values[rows] for column in source.columns]).astype(float)
    is_complete = ~np.isnan(points).any(axis=1)
    if not is_complete.any():
        return source.batches()
    return _scored_batches(source, points[is_complete], y[rows][is_complete], facts)


def _scored_batches(
    source: Source, points: np.ndarray, observed: np.ndarray, facts: dict[str, Any]
) -> Iterator[Batch]:
    """Yield the batches, and score some of their draws at `points` (row, input) on the way."""
    predictions = []
    for number, batch in enumerate(source.batches(), 1):
        # Only batches 1, 2, 4, 8 and so on are looked at, so that a long posterior costs no more.
        if number.bit_count() == 1:
            predictions.append(_predict_with_last_draws(batch, points, source.header))
        yield batch
    if predictions and len(observed) >= _FEWEST_SCORED_ROWS and np.ptp(observed) > 0:
        fitted = np.concatenate(predictions).mean(axis=0)
        facts["explained_in_training"] = round(_share_explained(fitted, observed, source.header), 4)
        facts["is_binary"] = len(np.unique(observed)) == 2


def _predict_with_last_draws(batch: Batch, points: np.ndarray, header: Header) -> np.ndarray:
    """Return predictions (draw, row), with an unknown offset taken as 0."""
    n_draws = batch.draws.n_draws
    draws = batch.draws.between(max(n_draws - _DRAWS_OF_A_BATCH, 0), n_draws)
    draws = draws._replace(offset=float(np.nan_to_num(draws.offset)))
    return MODELS[header.model].predict(draws, points)


def _share_explained(fitted: np.ndarray, y: np.ndarray, header: Header) -> float:
    """Return the share of the variance of `y` that the fitted values explain, from 0 to 1.

    A shift changes no index, so it is forgiven. On another scale, only the pattern counts.
    """
    if np.ptp(fitted) == 0:
        return 0.0
    # A pymc model may pass its trees through any function.
    is_same_scale = header.link == "identity" and header.sampler != "pymc-bart"
    if is_same_scale and len(np.unique(y)) > 2:
        # Errors so large that their squares overflow explain nothing.
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.fmax(1 - np.var(y - fitted) / np.var(y), 0.0))
    exponential = np.exp(fitted - fitted.max())
    with np.errstate(all="ignore"):
        correlations = [np.corrcoef(values, y)[0, 1] for values in (fitted, exponential)]
        return float(max(np.nan_to_num(correlation) ** 2 for correlation in correlations))
