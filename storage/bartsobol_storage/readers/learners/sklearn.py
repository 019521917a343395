"""scikit-learn's trees, forests and gradient boosting, as live objects."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, notice, quoted
from bartsobol_engine.terms.recoding import float32_at_most
from bartsobol_storage.inputs.header import level_label
from bartsobol_storage.inputs.training import Training
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.learners import ensemble
from bartsobol_storage.readers.learners.ensemble import Levels, Live, PointerTree, TreeEnsemble
from bartsobol_storage.readers.learners.refusals import unsupported
from bartsobol_storage.readers.learners.transformers import kinds_of

_AVERAGED = {"DecisionTreeRegressor", "RandomForestRegressor", "ExtraTreesRegressor"}
_LINKS = {"IdentityLink": "identity", "LogitLink": "logit", "LogLink": "log"}


def read_sklearn(model: Any, hints: Hints) -> TreeEnsemble:
    kinds = kinds_of(model)
    is_histogram = "BaseHistGradientBoosting" in kinds
    if not (is_histogram or kinds & {*_AVERAGED, "BaseGradientBoosting", "AdaBoostClassifier"}):
        raise unsupported(model)
    if not hasattr(model, "n_features_in_"):
        raise InputError("it has no trees. Fit it first.")
    if getattr(model, "n_outputs_", 1) > 1 or getattr(model, "n_trees_per_iteration_", 1) > 1:
        raise ensemble.several_outputs()
    saved = getattr(model, "feature_names_in_", None)
    names = ensemble.column_names(saved, model.n_features_in_, hints.training)
    base = TreeEnsemble("scikit-learn", [], names, live=Live("sklearn", _margin_of(model), saved))
    if is_histogram:
        return _histogram_boosting(model, base, hints.training)
    if "AdaBoostClassifier" in kinds:
        return _weighted_vote(model, base)
    if getattr(model, "is_categorical_", None) is not None:
        base = _with_levels(base, model, model._categorical_encoder, hints.training)
    fitted = (
        np.ravel(np.array(model.estimators_, object)) if hasattr(model, "estimators_") else [model]
    )
    trees = [_exact_tree(each.tree_) for each in fitted]
    base = base._replace(trees=trees, saw_missing=any(np.isinf(t.value).any() for t in trees))
    if kinds & _AVERAGED:
        return base._replace(scale=1 / len(trees))
    if not (isinstance(model.init_, str) or type(model.init_).__name__.startswith("Dummy")):
        raise InputError(
            "it boosts from another model (init=), which is not a tree. Leave init out."
        )
    offset = float(model._raw_predict_init(np.zeros((1, model.n_features_in_)))[0, 0])
    return base._replace(offset=offset, scale=model.learning_rate, link=_link(model))


def _weighted_vote(model: Any, base: TreeEnsemble) -> TreeEnsemble:
    """Between two classes, AdaBoost's margin adds each tree's weight with the sign of its vote."""
    if any("DecisionTreeClassifier" not in kinds_of(each) for each in model.estimators_):
        raise unsupported(model)
    if model.n_classes_ != 2:
        raise ensemble.several_outputs()
    trees = []
    for member, weight in zip(model.estimators_, model.estimator_weights_, strict=False):
        tree = _exact_tree(member.tree_)
        votes = np.where(member.tree_.value[:, 0].argmax(axis=1) == 1, weight, -weight)
        trees.append(tree._replace(value=np.where(tree.left < 0, votes, tree.value)))
    return base._replace(trees=trees, scale=2 / model.estimator_weights_.sum(), link="margin")


def _margin_of(model: Any) -> Callable[[Any], Any]:
    if hasattr(model, "_loss") and _link(model) == "log":
        return lambda x: np.log(model.predict(x))
    return getattr(model, "decision_function", None) or model.predict  # type: ignore[no-any-return]


def _exact_tree(tree: Any) -> PointerTree:
    """Inputs are rounded to single precision before they are compared."""
    is_leaf, nodes = tree.children_left < 0, tree.__getstate__()["nodes"]
    kind = nodes["split_kind"] if "split_kind" in nodes.dtype.names else np.zeros(len(nodes))
    by_level = {
        int(at): _level_test(nodes[at], int(kind[at])) for at in np.flatnonzero(kind * ~is_leaf)
    }
    cut = float32_at_most(np.where(kind == 0, tree.threshold, 0.0))
    value = np.where(is_leaf, tree.value[:, 0, 0], cut)
    children = tree.children_left, tree.children_right
    return PointerTree(*children, tree.feature, value, by_level, tree.n_node_samples)


def _level_test(node: Any, kind: int) -> Callable[[np.ndarray], np.ndarray]:
    """The best splits list their levels. Random ones hash each code with a seed."""
    words = node["left_cat_bitset"]

    def by_hash(codes: np.ndarray) -> np.ndarray:
        mixed = codes.astype(np.uint32) ^ words[0]
        for shift, factor in ((16, 0x7FEB352D), (15, 0x846CA68B), (16, 1)):
            mixed = (mixed ^ (mixed >> shift)) * np.uint32(factor)
        return np.asarray(mixed & 1 == 1)

    return _or_unseen(ensemble.in_bitset(words) if kind == 1 else by_hash, node)


def _with_levels(
    base: TreeEnsemble, model: Any, encoder: Any, training: Training | None
) -> TreeEnsemble:
    """The trees see each categorical column as codes, in the order of its sorted labels."""
    pairs = zip(np.flatnonzero(model.is_categorical_).tolist(), encoder.categories_, strict=True)
    return base._replace(
        levels={at: _levels(each[~pd.isna(each)], base.names[at], training) for at, each in pairs}
    )


def _histogram_boosting(model: Any, base: TreeEnsemble, training: Training | None) -> TreeEnsemble:
    column = np.arange(model.n_features_in_)
    if model.is_categorical_ is not None:
        # Its trees see the categorical columns first.
        column = np.argsort(~model.is_categorical_, kind="stable")
        base = _with_levels(
            base, model, model._preprocessor.named_transformers_["encoder"], training
        )
    trees = [_histogram_tree(each, column) for (each,) in model._predictors]
    return base._replace(
        trees=trees,
        offset=float(np.ravel(model._baseline_prediction)[0]),
        link=_link(model),
        ties_go_left=True,
        saw_missing=any(np.isinf(tree.value).any() for tree in trees),
    )


def _levels(known: np.ndarray, name: str, training: Training | None) -> Levels:
    """A resample may lack a rare level, which the model then takes for a missing value."""
    labels = known.tolist()
    if training is None or name not in training.input_names:
        return ensemble.in_order(labels)
    if training.is_boolean(name):
        labels = [bool(label) if label in (0, 1) else label for label in labels]
    codes, seen = training.table.cells(name)
    unseen = sorted(set(seen) - set(map(level_label, labels)))
    if not 0 < len(unseen) <= len(seen) / 2:
        return ensemble.in_order(labels)
    notice("unseen_levels", [name], levels=quoted(unseen))
    cells = [training.table.frame[name].iloc[np.argmax(codes == seen.index(x))] for x in unseen]
    return Levels(
        labels + cells, np.append(np.arange(len(labels)), [ensemble.UNSEEN] * len(unseen))
    )


def _or_unseen(
    is_listed: Callable[[np.ndarray], np.ndarray], node: Any
) -> Callable[[np.ndarray], np.ndarray]:
    return lambda codes: np.where(
        codes == ensemble.UNSEEN, node["missing_go_to_left"] > 0, is_listed(codes)
    )


def _histogram_tree(predictor: Any, column: np.ndarray) -> PointerTree:
    nodes, bitsets = predictor.nodes, predictor.raw_left_cat_bitsets
    is_leaf = nodes["is_leaf"] == 1
    by_level = {
        int(at): _or_unseen(ensemble.in_bitset(bitsets[nodes["bitset_idx"][at]]), nodes[at])
        for at in np.flatnonzero(~is_leaf & (nodes["is_categorical"] == 1))
    }
    left, right = (
        np.where(is_leaf, -1, nodes[side].astype(np.int64)) for side in ("left", "right")
    )
    value = np.where(is_leaf, nodes["value"], nodes["num_threshold"])
    return PointerTree(left, right, column[nodes["feature_idx"]], value, by_level, nodes["count"])


def _link(model: Any) -> str:
    return _LINKS.get(type(model._loss.link).__name__, "margin")
