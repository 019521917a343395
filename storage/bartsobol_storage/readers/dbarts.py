"""dbarts: the table that `extract(fit, "trees")` returns.

The table has neither names nor a scale, so the training data is needed. Its column `n` counts the
training rows at each node, which confirms the data and tells which dummy column is which level.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from bartsobol_engine.checks.correlations import rows_to_compare
from bartsobol_engine.errors import InputError, notice
from bartsobol_engine.messages import worded
from bartsobol_engine.terms.trees import AT_MOST, Draws, ordered_rules
from bartsobol_storage.inputs.design import Design, Feature, dummy_feature, numeric_feature
from bartsobol_storage.inputs.header import Batch, Column, Input, Source
from bartsobol_storage.inputs.training import ASK_FOR_DATA, Training
from bartsobol_storage.readers.dbarts_counts import Counted, RowCounts
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.parsing.tree_rows import Nodes, TreeRows, whole_draws
from bartsobol_storage.tables import Table

COLUMNS = ("tree", "n", "var", "value")
EXPORT = (
    "a whole dbarts fit cannot be read. With keeptrees=TRUE, export its trees in R:  "
    'write.csv(dbarts::extract(fit, "trees"), "trees.csv")'
)

_KEYS = ("chain", "sample", "tree")


def open_dbarts(pieces: Callable[[], Iterator[Table]], hints: Hints) -> Source:
    names = next(pieces()).names
    if "sample" not in names:
        raise InputError("it has only the sampler's last state. Fit again with keeptrees=TRUE.")
    training = hints.training
    if training is None or not training.response_name:
        raise InputError(
            "dbarts saves neither its inputs nor the response's scale: " + ASK_FOR_DATA + "."
        )
    y, link = _response(training)
    # Regression trees sum to a response that was mapped onto [-0.5, 0.5].
    offset, scale = (0.0, 1.0) if link == "probit" else ((y.min() + y.max()) / 2, np.ptp(y))

    def counted() -> Iterator[Counted]:
        return map(_read_counts, whole_draws(pieces(), _KEYS))

    design = Design(_match_columns(training, hints, counted), training, "dbarts", link)

    # Only rbart_vi lists the sample before the chain.
    has_groups = "chain" in names and names.index("sample") < names.index("chain")
    if has_groups:
        notice("random_effects" if link == "probit" else "unknown_scale")

    def batches() -> Iterator[Batch]:
        rows, scales = TreeRows(_KEYS, _read_nodes), dict[int, float]()
        for number, batch in enumerate(rows.batches(pieces())):
            batch = batch._replace(draws=batch.draws._replace(offset=offset, scale=scale))
            if has_groups and link != "probit":
                own = scales.get(batch.chain) or _estimate_scale(design, batch.draws, y)
                scales[batch.chain] = own
                batch = batch._replace(draws=batch.draws._replace(offset=np.nan, scale=own))
            elif number == 0 and not has_groups:
                design.warn_of_misfit(batch, y)
            yield batch
        if len(set(rows.tree_counts)) > 1:
            raise InputError("its draws differ in their number of trees, so it is truncated.")

    return design.source(batches)


def _estimate_scale(design: Design, draws: Draws, y: np.ndarray) -> float:
    """Each chain of rbart_vi scales the response less its random effects, and saves neither."""
    rows = rows_to_compare(len(y))
    fitted = design.fitted(draws.between(0, 50), rows).mean(axis=0)
    slope = np.cov(fitted, y[rows])[0, 1] / fitted.var(ddof=1) if np.ptp(fitted) else 1.0
    return float(f"{draws.scale * np.clip(slope, 0.01, 2):.3g}")


def _response(training: Training) -> tuple[np.ndarray, str]:
    column = training.column(training.response_name)
    if len(column.levels) == 2 or set(np.unique(column.values)) == {0, 1}:
        return column.values, "probit"
    return training.table.numbers(training.response_name), "identity"


def _read_columns(table: Table) -> np.ndarray:
    """Return each node's column, counted from 0, and -1 at a leaf."""
    var = table.numbers("var")
    is_valid = (var == -1) | ((var >= 1) & (var < 2**31) & (var == np.floor(var)))
    table.refuse(~is_valid, "var", "holds {}, which is neither a column's number nor -1.")
    return np.maximum(var - 1, -1).astype(np.int64)


def _read_nodes(table: Table) -> Nodes:
    column, value = _read_columns(table), table.numbers("value", missing=True, infinite=True)
    rows = np.flatnonzero(column >= 0)
    return Nodes(column < 0, value, ordered_rules(column[rows], value[rows], AT_MOST))


def _read_counts(table: Table) -> Counted:
    # Making the batches checks that the rows are whole trees.
    for _ in TreeRows(_KEYS, _read_nodes).batches([table]):
        pass
    return Counted(_read_columns(table), table.numbers("value"), table.numbers("n"))


def _match_columns(
    training: Training, hints: Hints, counted: Callable[[], Iterator[Counted]]
) -> list[Feature]:
    """Find the sampler's columns for each input, whether or not it dropped constant ones."""
    columns = training.columns()
    for name in set(hints.levels) - {column.name for column in columns if column.levels}:
        raise InputError(
            worded("{levels=} names {name!r}, and the data has no such factor.", name=name)
        )
    try:
        return _features(columns, hints, counted, drop_constants=True)
    except InputError:
        # dbarts drops the constant columns of a data frame, but not those of a matrix.
        if any(np.ptp(column.values) == 0 for column in columns):
            with contextlib.suppress(InputError):
                return _features(columns, hints, counted, drop_constants=False)
        raise


def _features(
    columns: list[Column],
    hints: Hints,
    counted: Callable[[], Iterator[Counted]],
    drop_constants: bool,
) -> list[Feature]:
    owners = [column for column in columns for _ in range(_width(column, drop_constants))]
    counts = RowCounts(owners, hints.levels)
    level_of = counts.identify(counted)
    features = []
    for column in columns:
        own = [at for at, owner in enumerate(owners) if owner is column]
        if not own:
            features.append(Feature(Input(column.name), {}))
        elif column.levels:
            first = [column.levels[level_of[at]] for at in own]
            rest = [level for level in column.levels if level not in first]
            features.append(dummy_feature(column.name, first + rest, own))
        else:
            features.append(numeric_feature(Input(column.name), own[0]))
    return features


def _width(column: Column, drop_constants: bool) -> int:
    if np.ptp(column.values) == 0:
        return int(not drop_constants)
    return len(column.levels) if len(column.levels) > 2 else 1
