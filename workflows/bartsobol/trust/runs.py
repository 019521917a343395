"""What is suspect in a table that can be fitted. Each caveat is kept with the posterior."""

import dataclasses
import unicodedata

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
    caveats = [
        *_of_response(runs),
        *input_caveats(runs.header, columns, runs.y),
        *_of_columns(runs),
        *design_caveats(runs.header, columns, runs.y, runs.repeat_group),
    ]
    runs = _noting(runs, caveats)
    return runs._replace(header=dataclasses.replace(runs.header, is_checked=True))


def with_classic_caveats(runs: Runs, settings: Settings) -> Runs:
    """Warn of what classic trees with these settings would miss, and add that to the header."""
    names = np.array(runs.header.names)
    n_varying = _n_varying(runs)
    fewest = fewest_in_leaf(settings, len(runs.y))
    rare = names[(n_varying > 0) & (n_varying < fewest)]
    caveats = []
    if len(rare):
        caveats.append(caveat("rarely_varied", rare, fewest=fewest))
    if len(names) >= _MANY_INPUTS and not settings.sparse:
        caveats.append(caveat("many_inputs", count=len(names)))
    return _noting(runs, caveats)


def _noting(runs: Runs, caveats: list[Caveat]) -> Runs:
    """Warn of these, and return the runs with them in the header."""
    for warning in caveats:
        # Dependence does a fit no harm, so it is for the analysis to speak of.
        if warning.code != "dependent_inputs":
            warn(warning.text)
    header = dataclasses.replace(runs.header, caveats=(*runs.header.caveats, *caveats))
    return runs._replace(header=header)


def _of_response(runs: Runs) -> list[Caveat]:
    columns = as_sampled(runs.columns, runs.marginals)
    return output_caveats(runs.header, columns, runs.y, runs.row_labels)


def _of_columns(runs: Runs) -> list[Caveat]:
    """Warn of the first few inputs with misspelt levels or rows' numbers, and of constant ones."""
    caveats: list[Caveat] = []
    for column in runs.columns:
        warning = _of_spelling(column) if column.levels else _of_counting(column)
        if warning and len(caveats) < MOST_OF_A_KIND:
            caveats.append(warning)
    constant = np.array(runs.header.names)[_n_varying(runs) == 0]
    if len(constant):
        caveats.append(caveat("constant_input", constant))
    return caveats


def _of_spelling(column: Column) -> Caveat | None:
    """Warn of the first two levels that differ only in case, in form or by a full stop."""
    first_spelling: dict[str, str] = {}
    for level in column.levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".")
        first = first_spelling.setdefault(plain, level)
        if first != level and len(level) > 2:
            return caveat("level_spelling", [column.name], one=first, other=level)
    return None


def _of_counting(column: Column) -> Caveat | None:
    """Warn of whole numbers that mostly rise by one a row. Failed runs leave holes in the count."""
    # Halves cannot overflow when they are subtracted.
    half_steps = np.diff(column.values / 2)
    if half_steps.min() == 0.5 == np.median(half_steps) and not np.any(column.values % 1):
        return caveat("row_number", [column.name])
    return None


def _n_varying(runs: Runs) -> np.ndarray:
    """Count, for each input, the runs in which it is not at its commonest value."""
    return np.array([marginal.counts.sum() - marginal.counts.max() for marginal in runs.marginals])
