"""What is suspect in a table that can be fitted. Each caveat is kept with the posterior."""

import dataclasses
import unicodedata
from collections.abc import Iterator

import numpy as np

from bartsobol.caveats.wording import caveat
from bartsobol.trust.design import as_sampled, design_caveats
from bartsobol.trust.values import MOST_OF_A_KIND, input_caveats, output_caveats
from bartsobol_engine.errors import warn
from bartsobol_engine.hard.sampler.model import Settings, fewest_in_leaf
from bartsobol_storage.inputs.header import Caveat, Column
from bartsobol_storage.inputs.runs import Runs

_MANY_INPUTS = 50


def with_caveats(runs: Runs) -> Runs:
    """Check a table, warn of what is found, and return it with that in its header."""
    columns = as_sampled(runs.columns, runs.marginals)
    by_input = [found for column in runs.columns for found in _of_column(column)]
    found = _of_response(runs) + input_caveats(runs.header, columns, runs.y)
    found += by_input[:MOST_OF_A_KIND]
    if len(constant := np.array(runs.header.names)[_differing(runs) == 0]):
        found.append(caveat("constant_input", constant))
    runs = _noting(runs, found + design_caveats(runs.header, columns, runs.y, runs.repeat_group))
    return runs._replace(header=dataclasses.replace(runs.header, is_checked=True))


def with_classic_caveats(runs: Runs, settings: Settings) -> Runs:
    """Warn of what classic trees with these settings would miss, and add that to the header."""
    return _noting(runs, list(_of_classic(runs, settings)))


def _noting(runs: Runs, found: list[Caveat]) -> Runs:
    for each in found:
        # Dependence does a fit no harm, so it is for the analysis to speak of.
        if each.code != "dependent_inputs":
            warn(each.text)
    header = dataclasses.replace(runs.header, caveats=(*runs.header.caveats, *found))
    return runs._replace(header=header)


def _of_column(column: Column) -> Iterator[Caveat]:
    seen: dict[str, str] = {}
    for level in column.levels:
        first = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().rstrip("."), level)
        if first != level and len(level) > 2:
            yield caveat("level_spelling", [column.name], one=first, other=level)
            return
    if not column.levels and _counts_rows(column.values):
        yield caveat("row_number", [column.name])


def _counts_rows(values: np.ndarray) -> bool:
    """Failed runs leave holes in the count."""
    steps = np.diff(values / 2)
    return bool(steps.min() == 0.5 == np.median(steps) and not np.any(values % 1))


def _differing(runs: Runs) -> np.ndarray:
    """Count the runs in which each input is not at its commonest value."""
    return np.array([marginal.counts.sum() - marginal.counts.max() for marginal in runs.marginals])


def _of_classic(runs: Runs, settings: Settings) -> Iterator[Caveat]:
    names, differing = np.array(runs.header.names), _differing(runs)
    fewest = fewest_in_leaf(settings, len(runs.y))
    if len(rare := names[(differing > 0) & (differing < fewest)]):
        yield caveat("rarely_varied", rare, fewest=fewest)
    if len(names) >= _MANY_INPUTS and not settings.sparse:
        yield caveat("many_inputs", count=len(names))


def _of_response(runs: Runs) -> list[Caveat]:
    columns = as_sampled(runs.columns, runs.marginals)
    return output_caveats(runs.header, columns, runs.y, runs.row_labels)
