"""What is suspect in a table that can be fitted. Each caveat is kept with the posterior."""

import dataclasses
import unicodedata
from collections.abc import Iterator

import numpy as np

from bartsobol.fitting.runs import Runs
from bartsobol.fitting.settings import CLASSIC, FitOptions
from bartsobol_engine.checks.dependence import collinear_columns
from bartsobol_engine.errors import quoted, warn
from bartsobol_engine.hard.sampler.model import Settings, fewest_in_leaf
from bartsobol_storage.inputs.header import Column, Marginal

_MANY_INPUTS = 50
_WIDE_GAP = 0.8
_MOST_OF_A_KIND = 5


def with_caveats(runs: Runs) -> Runs:
    by_input = [
        text
        for column, marginal in zip(runs.columns, runs.marginals, strict=True)
        for text in (_of_levels(column) if column.levels else _of_numbers(column, marginal, runs.y))
    ]
    return _noting(runs, [*by_input[:_MOST_OF_A_KIND], *_of_inputs(runs), *_of_response(runs)])


def with_model_caveats(runs: Runs, options: FitOptions) -> Runs:
    return _noting(
        runs, list(_of_classic(runs, options.settings)) if options.model == CLASSIC else []
    )


def _noting(runs: Runs, found: list[str]) -> Runs:
    for text in found:
        warn(text)
    header = dataclasses.replace(runs.header, caveats=(*runs.header.caveats, *found))
    return runs._replace(header=header)


def _of_levels(column: Column) -> Iterator[str]:
    seen: dict[str, str] = {}
    for level in column.levels:
        first = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)
        if first != level and len(level) > 2:
            yield (
                f"The input {column.name!r} has the levels {first!r} and {level!r}. "
                "If they are one level, spell it one way."
            )
            return


def _of_numbers(column: Column, marginal: Marginal, y: np.ndarray) -> Iterator[str]:
    name, distinct = column.name, marginal.values
    gaps = np.diff(distinct / 2)
    if np.array_equal(column.values, y):
        yield f"The input {name!r} is a copy of the response, and will explain all of it."
    elif np.all(np.diff(column.values) == 1):
        yield f"The input {name!r} counts the rows. If it is a label, use --ignore."
    elif len(distinct) >= 20 and gaps.max() > _WIDE_GAP * gaps.sum():
        low, high = distinct[gaps.argmax() :][:2]
        yield (
            f"No run has {name!r} between {low:g} and {high:g}, which is most of its range. "
            "Correct any stray value, or give it a law with inputs= (--inputs)."
        )


def _differing(runs: Runs) -> np.ndarray:
    """Count the runs in which each input is not at its commonest value."""
    return np.array([len(runs.y) - marginal.counts.max() for marginal in runs.marginals])


def _of_classic(runs: Runs, settings: Settings) -> Iterator[str]:
    names, differing = np.array(runs.header.names), _differing(runs)
    fewest = fewest_in_leaf(settings, len(runs.y))
    if len(rare := names[(differing > 0) & (differing < fewest)]):
        yield (
            f"Fewer than {fewest} runs vary {quoted(rare)}, too few to split on, so an index of 0 "
            "says nothing about them. Add runs, or set min_leaf=1."
        )
    if len(names) >= _MANY_INPUTS and not settings.sparse:
        yield (
            f"With {len(names):,} inputs, the default prior spreads splits over all of them, and "
            "inert ones take a share. If few matter, use sparse=True (--sparse)."
        )


def _of_inputs(runs: Runs) -> Iterator[str]:
    names, differing = np.array(runs.header.names), _differing(runs)
    if len(constant := names[differing == 0]):
        yield f"The runs never vary {quoted(constant)}, so an index of 0 says nothing about them."
    numeric = [at for at, each in enumerate(runs.columns) if differing[at] and not each.levels]
    tied = [numeric[at] for at in collinear_columns([runs.columns[at].values for at in numeric])]
    if set(tied) - {at for pair in runs.header.correlations for at in pair[:2]}:
        yield (
            f"Each of {quoted(names[tied])} follows from the others, as in a mixture. Independence "
            "is assumed, so their indices are arbitrary. Leave one out (--ignore)."
        )


def _of_response(runs: Runs) -> Iterator[str]:
    squares = (runs.y - runs.y.mean()) ** 2
    extreme = np.argsort(-squares, kind="stable")[: max(len(squares) // 100, 1)]
    share = squares[extreme].sum() / squares.sum()
    if len(squares) >= 30 and share > 0.5 and not runs.header.outcomes:
        rows = quoted(runs.row_labels[extreme], 3)
        yield (
            f"{share:.0%} of the response's variance is in row {rows}, so the indices rest on "
            "that. Correct any stray value, or take the logarithm."
        )
