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


def training_response(training: Training | None) -> np.ndarray | None:
    """Return the response as numbers, if it has been named and can be. Few readers need it."""
    if training and training.response_name:
        with contextlib.suppress(InputError):
            column = training.column(training.response_name)
            if len(column.levels) <= 2 and np.ptp(column.values) > 0:
                return column.values.astype(float)
    return None


def checked_header(source: Source, training: Training | None) -> Header:
    header, y = source.header, training_response(training)
    if source.columns is None or source.marginals is None:
        return header
    columns = as_sampled(source.columns, source.marginals)
    y = y if y is not None and len(y) == len(columns[0].values) else None
    found = design_caveats(header, columns, y, group_repeats(columns, y))
    found += output_caveats(header, columns, y) + input_caveats(header, columns, y)
    table = training.table if training else None
    return dataclasses.replace(
        header,
        caveats=(*header.caveats, *found),
        is_checked=True,
        units=table.units if table else {},
        aliases=table.aliases if table else {},
        has_names=table.has_names if table else None,
    )


def scoring_fit(source: Source, y: np.ndarray | None, facts: dict[str, Any]) -> Iterator[Batch]:
    """Pass a source's batches on, and then leave in `facts` how well they fit the training rows."""
    if y is None or not source.columns or len(y) != len(source.columns[0].values):
        return source.batches()
    rows = watched_rows(len(y))
    points = np.column_stack([each.values[rows] for each in source.columns]).astype(float)
    is_whole = ~np.isnan(points).any(axis=1)
    points, observed = points[is_whole], y[rows][is_whole]

    def batches() -> Iterator[Batch]:
        fitted = []
        for number, batch in enumerate(source.batches(), 1):
            # Ever fewer batches are looked at, so that a long posterior costs no more.
            if number.bit_count() == 1:
                count = batch.draws.n_draws
                last = batch.draws.between(max(count - _DRAWS_OF_A_BATCH, 0), count)
                last = last._replace(offset=float(np.nan_to_num(last.offset)))
                fitted.append(MODELS[source.header.model].predict(last, points))
            yield batch
        if fitted and len(observed) >= 10 and np.ptp(observed) > 0:
            share = _share_explained(np.concatenate(fitted).mean(axis=0), observed, source.header)
            facts["explained_in_training"] = round(share, 4)
            facts["is_binary"] = len(np.unique(observed)) == 2

    return batches() if len(points) else source.batches()


def _share_explained(fitted: np.ndarray, y: np.ndarray, header: Header) -> float:
    """A shift changes no index, so it is forgiven. On another scale, only the pattern counts."""
    if np.ptp(fitted) == 0:
        return 0.0
    # A pymc model may pass its trees through any function.
    if header.link == "identity" and header.sampler != "pymc-bart" and len(np.unique(y)) > 2:
        # Errors so large that their squares overflow explain nothing.
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.fmax(1 - np.var(y - fitted) / np.var(y), 0.0))
    scales = fitted, np.exp(fitted - fitted.max())
    with np.errstate(all="ignore"):
        return float(max(np.nan_to_num(np.corrcoef(each, y)[0, 1]) ** 2 for each in scales))
