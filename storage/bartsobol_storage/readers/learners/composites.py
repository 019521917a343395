"""Live models as people hold them: in a pipeline, a search, a bag or a vote."""

import contextlib
import functools
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.header import clean_name, level_label
from bartsobol_storage.inputs.training import Training
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.learners import ensemble, user_table
from bartsobol_storage.readers.learners.ensemble import Live, TreeEnsemble
from bartsobol_storage.readers.learners.lightgbm import read_live_lightgbm
from bartsobol_storage.readers.learners.restating import TreeColumn, restate
from bartsobol_storage.readers.learners.sklearn import read_sklearn
from bartsobol_storage.readers.learners.transformers import (
    Feed,
    Flow,
    Strand,
    Tracer,
    kinds_of,
    refused,
)
from bartsobol_storage.readers.learners.user_table import UserTable
from bartsobol_storage.readers.learners.xgboost import read_live_xgboost

# The wrappers of the first two are scikit-learn estimators as well.
LEARNERS = {"xgboost": read_live_xgboost, "lightgbm": read_live_lightgbm, "sklearn": read_sklearn}
_AVERAGES = {"BaggingRegressor", "VotingRegressor"}


def packages_of(model: Any) -> set[str]:
    return {kind.__module__.split(".")[0] for kind in type(model).__mro__}


def read_learner(model: Any, hints: Hints) -> TreeEnsemble:
    """Read a live model as trees on the columns that its user gives it."""
    model = _unwrapped(model)
    if (first := _first_part(model)) is not None:
        return _composite(model, first, hints)
    if "TransformedTargetRegressor" in kinds_of(model):
        return _rescaled(model, read_learner(model.regressor_, hints))
    return _read_trees(model, hints)


def _read_trees(model: Any, hints: Hints) -> TreeEnsemble:
    packages = packages_of(model)
    return next((LEARNERS[x] for x in LEARNERS if x in packages), read_sklearn)(model, hints)


def _unwrapped(model: Any) -> Any:
    """Take off whatever passes columns and predictions on as they are."""
    kinds = kinds_of(model)
    if "BaseSearchCV" in kinds:
        if not hasattr(model, "best_estimator_"):
            raise InputError("the search has no best model. Fit it, with refit=True.")
        return _unwrapped(model.best_estimator_)
    if "FrozenEstimator" in kinds:
        return _unwrapped(model.estimator)
    if "Pipeline" in kinds and not _steps(model):
        return _unwrapped(model[-1])
    is_holder = kinds & {"TransformedTargetRegressor", "RFE", *_AVERAGES}
    if is_holder and not any(hasattr(model, x) for x in ("regressor_", "estimators_", "support_")):
        raise InputError("it has no trees. Fit it first.")
    if "RFE" in kinds:
        return sys.modules["sklearn.pipeline"].make_pipeline(model, model.estimator_)
    return model


def _steps(pipeline: Any) -> list[Any]:
    return [each for _, each in pipeline.steps[:-1] if each not in (None, "passthrough")]


def _first_part(model: Any) -> Any:
    """Return what takes the user's table first, or None if the trees themselves do."""
    kinds = kinds_of(model)
    if "TransformedTargetRegressor" in kinds:
        return _first_part(_unwrapped(model.regressor_))
    if "Pipeline" in kinds:
        return _steps(model)[0]
    return model if kinds & _AVERAGES else None


def _composite(model: Any, first: Any, hints: Hints) -> TreeEnsemble:
    if not hasattr(first, "n_features_in_"):
        # A step of the user's own may lack that even when fitted, and is refused by name.
        with contextlib.suppress(AttributeError):
            Tracer().through(first, Flow([], lambda rows: rows))
        raise InputError(f"its step {type(first).__name__} is not fitted. Fit it first.")
    gatherer = _Gatherer(hints._replace(training=None, levels={}, is_inner=True))
    sources = [Strand(at) for at in range(first.n_features_in_)]
    found = gatherer.gather(model, Flow(sources, lambda rows: rows))
    table = _user_table(first, gatherer, hints.training).taken_by(gatherer.feeds)
    trees, table = restate(found.trees, gatherer.columns, table)
    live = found.live
    assert live is not None
    asked = live._replace(
        margin=lambda points: live.margin(table.table(points)),
        columns=None,
        takes_codes=True,
        slack=1e-9,
        nearest_rows=table.nearest_rows,
    )
    labels = {at: table.labels.get(source) for at, source in enumerate(table.names)}
    return found._replace(
        trees=trees,
        names=list(table.names.values()),
        levels={at: ensemble.in_order(own) for at, own in labels.items() if own is not None},
        live=asked,
    )


class _Gatherer:
    """Walks down a model, and numbers the columns of all its trees in one list."""

    def __init__(self, hints: Hints) -> None:
        self._hints = hints
        self._numbers: dict[Any, int] = {}
        self.tracer = Tracer()
        self.columns: list[TreeColumn] = []
        self.feeds: list[Feed] = []  # one for each model of trees

    def gather(self, model: Any, flow: Flow) -> TreeEnsemble:
        """Return a model's trees, on the numbered columns. Its margin takes the flow's table."""
        model = _unwrapped(model)
        kinds = kinds_of(model)
        if "TransformedTargetRegressor" in kinds:
            return _rescaled(model, self.gather(model.regressor_, flow))
        if "Pipeline" in kinds:
            return self._pipeline(model, flow)
        self.tracer.used.update(each.source for each in flow.strands)
        if kinds & _AVERAGES:
            return self._averaged(model, flow)
        return self._numbered(_read_trees(model, self._hints), flow)

    def _pipeline(self, model: Any, flow: Flow) -> TreeEnsemble:
        steps = _steps(model)
        for step in steps:
            flow = self.tracer.through(step, flow)
        inner = self.gather(model[-1], flow)
        live = inner.live
        assert live is not None

        def margin(table: Any) -> np.ndarray:
            return live.margin(functools.reduce(lambda x, step: step.transform(x), steps, table))

        return inner._replace(live=live._replace(margin=margin))

    def _averaged(self, model: Any, flow: Flow) -> TreeEnsemble:
        flows = [flow] * len(model.estimators_)
        if hasattr(model, "estimators_features_"):
            as_array = flow.then(flow.strands, _as_a_bag_takes)
            flows = [as_array.only(each.tolist()) for each in model.estimators_features_]
        members = list(map(self.gather, model.estimators_, flows))
        if any(each.link != "identity" for each in members):
            raise InputError("it averages models after their links, which is no sum of trees.")
        weights = np.array(getattr(model, "_weights_not_none", None) or [1.0] * len(members), float)
        weights /= weights.sum()
        trees = [
            tree._replace(value=np.where(tree.left < 0, weight * member.scale, 1) * tree.value)
            for member, weight in zip(members, weights, strict=True)
            for tree in member.trees
        ]
        precision = max(each.live.precision for each in members if each.live)
        return TreeEnsemble(
            "scikit-learn",
            trees,
            names=[],
            offset=float(weights @ [each.offset for each in members]),
            saw_missing=any(each.saw_missing for each in members),
            live=Live("sklearn", model.predict, precision=precision),
        )

    def _numbered(self, model: TreeEnsemble, flow: Flow) -> TreeEnsemble:
        if len(flow.strands) != len(model.names):
            raise ValueError("its steps give other columns than its trees take")
        feed = flow.feed if model.library == "XGBoost" else None
        self.feeds.append(flow.feed)
        numbers = []
        for at, strand in enumerate(flow.strands):
            levels = model.levels.get(at)
            # Of a column of codes, XGBoost records only those that it splits off.
            is_known = levels and not (levels.is_partial and model.library == "XGBoost")
            if levels and is_known and not (strand.hops or strand.is_zero):
                self.tracer.add_labels(strand, levels.labels)
            # The members of a bag share their plain columns.
            key = (strand, model.ties_go_left, feed, len(self.columns) if levels else None)
            if key not in self._numbers:
                self._numbers[key] = len(self.columns)
                self.columns.append(TreeColumn(strand, levels, model.ties_go_left, feed))
            numbers.append(self._numbers[key])
        number = np.array(numbers)
        trees = [x._replace(column=number[np.where(x.left < 0, 0, x.column)]) for x in model.trees]
        return model._replace(trees=trees)


def _as_a_bag_takes(table: Any) -> Any:
    check = sys.modules["sklearn.utils"].check_array
    return check(table, accept_sparse=["csr", "csc"], dtype=None, ensure_all_finite=False)


def _rescaled(model: Any, inner: TreeEnsemble) -> TreeEnsemble:
    """A model of a transformed response is a sum of trees only if the way back is a line."""
    given = np.array([[0.0], [1.0], [-0.7], [2.3]])
    back = np.ravel(model.transformer_.inverse_transform(given))
    shift = float(back[0])
    slope = float(back[1] - back[0])
    if inner.link != "identity" or not np.allclose(back, shift + slope * given[:, 0], 1e-9, 0):
        raise InputError(
            "it transforms the response, so it is no sum of trees. Pass its .regressor_, for the "
            "indices of the transformed response."
        )
    assert inner.live
    live = inner.live._replace(margin=model.predict)
    return inner._replace(offset=shift + slope * inner.offset, scale=slope * inner.scale, live=live)


def _user_table(first: Any, gatherer: _Gatherer, training: Training | None) -> UserTable:
    """Describe the table that a model's first step takes, from the model and the training data."""
    saved = getattr(first, "feature_names_in_", None)
    everything = range(first.n_features_in_)
    # A column that is dropped by name is no input, and may hold anything.
    kept = list(everything) if saved is None else sorted(gatherer.tracer.used)
    found = ensemble.column_names(None if saved is None else saved[kept], len(kept), training)
    names = dict(zip(kept, found, strict=True))
    if training:
        training.table.require(found)
    labels = _labels(gatherer, names, training)
    dtypes = {at: user_table.number_dtype(training, names[at]) for at in kept} if training else {}
    for column in gatherer.columns:
        # A booster that was given categories must be given them again.
        if column.levels and column.levels.needs_categories and not column.strand.hops:
            dtypes.pop(column.strand.source, None)
    numeric = [at for at in kept if at not in labels]
    return UserTable(
        saved,
        names,
        labels,
        seen={at: user_table.numbers_seen(training, names[at]) for at in numeric if training},
        dtypes={at: dtype for at, dtype in dtypes.items() if dtype is not None},
        dropped={
            at: user_table.dropped_cell(training, clean_name(saved[at]))
            for at in everything
            if saved is not None and at not in names
        },
    )


def _labels(
    gatherer: _Gatherer, names: dict[int, str], training: Training | None
) -> dict[int, Sequence[Any]]:
    """Return the levels of each source that is encoded, or that the trees split by level."""
    tracer = gatherer.tracer
    labels: dict[int, Sequence[Any]] = {
        at: _without_fills(own, tracer.fills[at], names[at], training)
        for at, own in tracer.labels.items()
        if at in names
    }
    booleans = {at for at, name in names.items() if training and training.is_boolean(name)}
    for strand, levels, _, _ in gatherer.columns:
        if levels is None or strand.is_zero:
            continue
        source = strand.source
        name = names[source]
        if source in booleans:
            labels.setdefault(source, [False, True])
        if training and levels.is_partial and not strand.hops:
            codes = ensemble.own_codes(user_table.numbers_seen(training, name)).labels
            labels[source] = list(dict.fromkeys([*labels.get(source, ()), *codes]))
        if source not in labels and strand.hops:
            raise refused(strand.hops[-1].stage.step, f"turns {name!r} into other levels")
        if source not in labels:
            raise InputError(
                worded(
                    "it lacks the levels of {name!r}. Pass the training table as {data=}.",
                    name=name,
                )
            )
    for at in booleans & labels.keys():
        labels[at] = [bool(each) if each in (0, 1) else each for each in labels[at]]
    return labels


def _without_fills(
    labels: list[Any], fills: set[Any], name: str, training: Training | None
) -> list[Any]:
    """An imputer's constant is a level only if the data has it too, or might."""
    if training:
        seen = training.table.cells(name, frozenset([""]))[1]
        seen += ["0", "1"] * training.is_boolean(name)
        return [each for each in labels if each not in fills or level_label(each) in seen]
    placeholders = {each for each in fills if "missing" in str(each).lower() or each == ""}
    if doubtful := sorted(map(level_label, fills - placeholders)):
        notice("filled_level", [name], levels=quoted(doubtful))
    return [each for each in labels if each not in placeholders]
