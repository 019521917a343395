"""XGBoost: a live model, or the JSON or UBJSON that `save_model` writes."""

import functools
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError, notice
from bartsobol_engine.messages import Either, worded
from bartsobol_engine.terms.recoding import float32_at_most
from bartsobol_storage.inputs.header import level_label
from bartsobol_storage.inputs.training import wrong_data
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.learners import ensemble
from bartsobol_storage.readers.learners.ensemble import Levels, Live, PointerTree, TreeEnsemble
from bartsobol_storage.readers.parsing.fields import as_indices, refuse_unknown

_NEWEST_VERSION = 3
_IDENTITY = (
    "squarederror",
    "squaredlogerror",
    "pseudohubererror",
    "absoluteerror",
    "quantileerror",
    "expectileerror",
)
_LINKS = {
    **{f"reg:{name}": "identity" for name in (*_IDENTITY, "linear")},
    **dict.fromkeys(["binary:logistic", "reg:logistic", "binary:logitraw"], "logit"),
    **dict.fromkeys(["count:poisson", "reg:gamma", "reg:tweedie"], "log"),
    "binary:hinge": "margin",
}
_KNOWN_FIELDS = """
    version learner attributes feature_names feature_types gradient_booster learner_model_param
    objective base_score boost_from_average num_class num_feature num_target name gbtree model
    weight_drop cats gbtree_model_param iteration_indptr tree_info trees num_parallel_tree num_trees
    size_leaf_vector base_weights categories categories_nodes categories_segments categories_sizes
    default_left id leaf_child_counts left_children loss_changes parents right_children
    split_conditions split_indices split_type sum_hessian tree_param num_deleted num_nodes
"""


def read_live_xgboost(model: Any, hints: Hints) -> TreeEnsemble:
    is_wrapper = hasattr(model, "get_booster")
    if is_wrapper and not model.__sklearn_is_fitted__():
        raise InputError("it has no trees. Fit it first.")
    if is_wrapper and not pd.isna(model.missing):
        raise InputError(f"it takes the value {model.missing} for a missing one. Use NaN for that.")
    booster = model.get_booster() if is_wrapper else model
    found = read_xgboost(json.loads(booster.save_raw("json")), hints, is_wrapper)

    def margin(x: Any) -> Any:
        if is_wrapper:
            return model.predict(x, output_margin=True, validate_features=False)
        return model.inplace_predict(x, predict_type="margin", validate_features=False)

    # It adds its leaves in single precision.
    precision = 1e-6 * math.sqrt(len(found.trees) + 10)
    return found._replace(live=Live("xgboost", margin, takes_codes=True, precision=precision))


def read_xgboost(
    document: dict[str, Any], hints: Hints, is_wrapper: bool | None = None
) -> TreeEnsemble:
    """Of a file, it is not known whether it stands for a scikit-learn wrapper."""
    if is_wrapper is None and document["version"][0] > _NEWEST_VERSION:
        raise InputError(f"its schema version is unknown (XGBoost {document['version'][0]}).")
    learner = document["learner"]
    sizes, objective = learner["learner_model_param"], learner["objective"]["name"]
    booster = learner["gradient_booster"]
    if booster["name"] == "gblinear":
        raise InputError("a linear booster has no trees. Fit with booster='gbtree'.")
    if int(sizes["num_class"]) > 1 or int(sizes.get("num_target", 1)) > 1:
        raise ensemble.several_outputs()
    if objective not in _LINKS:
        raise InputError(f"the objective {objective!r} is neither regression nor binary.")
    forest = booster.get("gbtree", booster)["model"]
    # Version 3.4 moved dart's weights inside the model.
    weights = (
        booster.get("weight_drop") or forest.get("weight_drop") or [1.0] * len(forest["trees"])
    )
    if is_wrapper is None:
        _check_saved(document, forest, weights)
    counts_rows = objective == "reg:squarederror"
    kept = forest["trees"][: _count_trees(learner, forest, is_wrapper)]
    trees = [
        _read_tree(tree, float(weight), counts_rows)
        for tree, weight in zip(kept, weights, strict=False)
    ]
    if not 0 < (count := int(sizes["num_feature"])) <= 10_000_000:
        raise ValueError("its number of features is absurd")
    names = ensemble.column_names(learner.get("feature_names"), count, hints.training)
    categorical = [at for at, kind in enumerate(learner.get("feature_types", [])) if kind == "c"]
    levels = {at: _levels(forest, at, names[at], hints, document["version"]) for at in categorical}
    _check_codes(kept, levels, names)
    offset = _margin(float(np.float32(sizes["base_score"].strip("[]"))), objective)
    return TreeEnsemble(
        "XGBoost", trees, names, levels, offset, link=_LINKS[objective], ties_go_left=False
    )


def _check_saved(document: dict[str, Any], forest: dict[str, Any], weights: list[Any]) -> None:
    learner, trees = document["learner"], forest["trees"]
    booster = learner["gradient_booster"]
    parts = [document, learner, learner["learner_model_param"], booster, booster.get("gbtree", {})]
    parts += [forest, forest["gbtree_model_param"], *trees, *(tree["tree_param"] for tree in trees)]
    library = f"XGBoost {'.'.join(map(str, document['version']))}"
    refuse_unknown((key for part in parts for key in part), _KNOWN_FIELDS, library)
    if not len(trees) == len(weights) == int(forest["gbtree_model_param"]["num_trees"]):
        raise ValueError("some trees or their weights are missing")
    if booster["name"] not in ("gbtree", "dart") or any(forest["tree_info"]):
        raise ValueError("its kind of booster is unknown")
    for tree in trees:
        kinds, left = tree.get("split_type", []), tree["left_children"]
        marked = {node: kind for node, kind in enumerate(kinds) if kind and left[node] >= 0}
        if marked != {node: 1 for node, _ in _listed_codes(tree)}:
            raise ValueError("a kind of split is unknown")


def _count_trees(learner: dict[str, Any], forest: dict[str, Any], is_wrapper: bool | None) -> int:
    """After early stopping, only the scikit-learn wrappers predict from the best round."""
    attributes, count = learner.get("attributes", {}), len(forest["trees"])
    if "best_iteration" not in attributes:
        return count
    per_round = int(forest["gbtree_model_param"].get("num_parallel_tree", 1))
    best = min((int(attributes["best_iteration"]) + 1) * per_round, count)
    if is_wrapper or best == count:
        return best
    if is_wrapper is None and "scikit_learn" in attributes:
        notice("best_round", best=best, count=count)
        return best
    notice("all_rounds")
    return count


def _margin(score: float, objective: str) -> float:
    if _LINKS[objective] == "logit" and objective != "binary:logitraw":
        return math.log(score / (1 - score))
    return math.log(score) if _LINKS[objective] == "log" else score


def _read_tree(tree: dict[str, Any], weight: float, counts_rows: bool) -> PointerTree:
    """A value goes left if, in single precision, it is below the cut. Listed codes go right."""
    fields = ("left_children", "right_children", "split_indices")
    left, right, column = (
        as_indices(np.array(tree[name], float).clip(max=2**31 - 1)) for name in fields
    )
    with np.errstate(over="ignore"):
        value = np.array(tree["split_conditions"], np.float32)
        cut = float32_at_most(np.nextafter(value, np.float32(-np.inf)).astype(np.float64))
    by_level = {
        node: functools.partial(np.isin, test_elements=listed, invert=True)
        for node, listed in _listed_codes(tree)
    }
    value = np.where(left < 0, weight * value.astype(np.float64), cut)
    count = np.array(tree["sum_hessian"], float) if counts_rows else None
    return PointerTree(left, right, column, value, by_level, count, np.array(tree["default_left"]))


def _listed_codes(tree: dict[str, Any]) -> Iterator[tuple[int, np.ndarray]]:
    spans = (tree.get(f"categories_{name}", []) for name in ("nodes", "segments", "sizes"))
    for node, first, size in zip(*spans, strict=True):
        if tree["left_children"][node] >= 0 <= node:
            yield node, np.array(tree["categories"][first : first + size], float)


def _levels(
    forest: dict[str, Any], column: int, name: str, hints: Hints, version: list[int]
) -> Levels:
    """XGBoost saves labels from version 3.1."""
    saved = (forest.get("cats", {}).get("enc") or [{}] * (column + 1))[column]
    values, ends = saved.get("values", []), saved.get("offsets")
    if values and ends is None:
        return ensemble.of_categories(values)
    text = bytes(each % 256 for each in values)
    # Before version 3.4 it counts characters where it should count bytes, and cuts the text short.
    if values and (text.isascii() or version >= [3, 4]):
        return ensemble.of_categories([text[a:b].decode() for a, b in itertools.pairwise(ends)])
    if hints.is_inner and "cats" in forest and not values:
        named = [
            codes
            for tree in forest["trees"]
            for node, codes in _listed_codes(tree)
            if tree["split_indices"][node] == column
        ]
        return ensemble.own_codes(np.concatenate([[0.0], *named]))
    frame = hints.training.table.frame if hints.training else pd.DataFrame()
    labels = hints.levels.get(name)
    if not labels and name in frame and isinstance(frame[name].dtype, pd.CategoricalDtype):
        labels = tuple(map(level_label, frame[name].cat.categories))
    seen = hints.training.table.cells(name)[1] if hints.training and name in frame else []
    # A model that could have saved labels, and has none, was given the codes themselves.
    own = labels or seen
    if "cats" in forest and not values and own and all(map(str.isdecimal, own)):
        return ensemble.own_codes(np.array(own, float))
    if values and own:
        return ensemble.of_categories(_order_by_remains(name, own, text, ends, bool(labels)))
    if labels:
        return ensemble.of_categories(labels)
    raise InputError(
        worded(
            "it does not hold the labels of {name!r}. Pass the training {table} as {data=}, or "
            "the labels in the order of their codes as {levels=}.",
            name=name,
            table=Either("DataFrame", "table"),
        )
    )


def _order_by_remains(
    name: str, labels: Sequence[str], text: bytes, ends: list[int], is_stated: bool
) -> list[str]:
    """Order labels by the start of their text and their lengths, which is all that was saved."""
    waiting, order, is_sure = list(labels), list[str](), True
    for length in np.diff(ends):
        fits = [
            x
            for x in waiting
            if len(x) == length and x.encode()[: len(text)] == text[: len(x.encode())]
        ]
        if not fits:
            raise wrong_data(f"the labels of {name!r} are not those that the model saved")
        is_sure = is_sure and len(fits) == 1
        order.append(waiting.pop(waiting.index(fits[0])))
        text = text[len(fits[0].encode()) :]
    if not (is_sure or (is_stated and order == list(labels))):
        raise InputError(
            f"it holds too little of the labels of {name!r} to tell their order. "
            + worded("Pass them, in the order of their codes, as {levels=}.")
        )
    return order


def _check_codes(trees: list[dict[str, Any]], levels: dict[int, Levels], names: list[str]) -> None:
    for tree in trees:
        for node, listed in _listed_codes(tree):
            column = tree["split_indices"][node]
            if column in levels and listed.max(initial=0) > levels[column].codes.max():
                raise InputError(
                    f"it splits {names[column]!r} on the code {listed.max():g}, beyond the levels "
                    + worded("given. Pass them all, in the order of their codes, as {levels=}.")
                )
