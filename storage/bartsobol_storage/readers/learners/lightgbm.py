"""LightGBM: a live model, the text that `save_model` writes, or the JSON of `dump_model`."""

import json
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Either, worded
from bartsobol_storage.inputs.header import level_label
from bartsobol_storage.inputs.training import Training
from bartsobol_storage.readers.hints import Hints
from bartsobol_storage.readers.learners import ensemble
from bartsobol_storage.readers.learners.ensemble import Levels, Live, PointerTree, TreeEnsemble
from bartsobol_storage.readers.parsing.fields import as_indices, refuse_unknown

_LINKS = {
    **dict.fromkeys(
        ["regression", "regression_l1", "huber", "fair", "quantile", "mape"], "identity"
    ),
    **dict.fromkeys(["binary", "cross_entropy"], "logit"),
    **dict.fromkeys(["poisson", "gamma", "tweedie"], "log"),
    "custom": "margin",
}
_MISSING_TYPES = ("None", "Zero", "NaN")
# Values this near zero are read as zero.
_ZERO = float(np.float32(1e-35))
_KNOWN_FIELDS = """
    tree name version num_class num_tree_per_iteration label_index max_feature_idx objective
    average_output feature_names feature_infos monotone_constraints tree_sizes tree_info
    feature_importances pandas_categorical num_leaves num_cat split_feature split_gain threshold
    decision_type left_child right_child leaf_value leaf_weight leaf_count internal_value
    internal_weight internal_count cat_boundaries cat_threshold is_linear shrinkage tree_index
    tree_structure split_index default_left missing_type leaf_index
"""


class _Column(NamedTuple):
    codes: list[Any]  # if it is split by levels
    ends: tuple[Any, ...] = ()


def read_live_lightgbm(model: Any, hints: Hints) -> TreeEnsemble:
    if type(model).__name__ == "CVBooster":
        raise InputError("it holds several models. Pass its list .boosters.")
    if hasattr(model, "__sklearn_is_fitted__") and not model.__sklearn_is_fitted__():
        raise InputError("it has no trees. Fit it first.")
    booster = getattr(model, "booster_", model)
    found = read_lightgbm_text(booster.model_to_string(), hints, is_live=True)

    def margin(x: Any) -> Any:
        if isinstance(x, np.ndarray) and x.dtype.kind != "f":
            # It would round these to singles. It did so in training too, and cut between those.
            x = x.astype(float)
        # The raw score of its random forest is the sum of the trees, and not their mean.
        return booster.predict(x, raw_score=True) * found.scale

    return found._replace(live=Live("lightgbm", margin, takes_codes=True))


def read_lightgbm_text(text: str, hints: Hints, is_live: bool = False) -> TreeEnsemble:
    body, ending, tail = text.partition("\nend of trees")
    _, has_labels, labels = tail.partition("\npandas_categorical:")
    if not ending or ("\nparameters:" in tail and "end of parameters" not in tail):
        raise InputError("it ends early, so it is truncated. Save it again.")
    head, *trees = (
        dict(line.partition("=")[::2] for line in part.split("\n"))
        for part in body.split("\nTree=")
    )
    names, infos = head["feature_names"].split(" "), head["feature_infos"].split(" ")
    model = head | {"feature_names": names, "average_output": "average_output" in head}
    model["pandas_categorical"] = json.loads(labels.strip()) if has_labels else None
    columns, read = list(map(_text_column, infos)), list(map(_text_tree, trees))
    found = _ensemble(model, columns, read, hints.training)
    if not is_live:
        fields = (key for part in (head, *trees) for key in part if not key.isdigit())
        refuse_unknown(fields, _KNOWN_FIELDS, "LightGBM")
        if len(head.get("tree_sizes", "").split() or trees) != len(trees):
            raise ValueError("some trees are missing")
    return found


def read_lightgbm_json(model: dict[str, Any], hints: Hints) -> TreeEnsemble:
    infos = [model["feature_infos"].get(name, {}) for name in model["feature_names"]]
    columns = [
        _Column(i.get("values", []), (i.get("min_value"), i.get("max_value"))) for i in infos
    ]
    trees = [_nested_tree(tree["tree_structure"]) for tree in model["tree_info"]]
    found = _ensemble(model, columns, trees, hints.training)
    fields = (key for part in (model, *model["tree_info"]) for key in part)
    refuse_unknown(fields, _KNOWN_FIELDS, "LightGBM")
    return found


def _ensemble(
    model: dict[str, Any],
    columns: list[_Column],
    trees: list[tuple[PointerTree, set[str]]],
    training: Training | None,
) -> TreeEnsemble:
    objective, *options = model.get("objective", "custom").split()
    if model["version"] not in ("v2", "v3", "v4"):
        raise InputError(f"its schema version is unknown (LightGBM {model['version']!r}).")
    if int(model["num_tree_per_iteration"]) > 1:
        raise ensemble.several_outputs()
    if objective not in _LINKS:
        raise InputError(f"the objective {objective!r} is neither regression nor binary.")
    missing = set().union(*(kinds for _, kinds in trees))
    if "Zero" in missing:
        raise InputError("it takes zero for a missing value. Fit it without zero_as_missing.")
    saved = model["feature_names"]
    is_unnamed = saved == [f"Column_{at}" for at in range(len(saved))]
    names = ensemble.column_names(None if is_unnamed else saved, len(saved), training)
    return TreeEnsemble(
        "LightGBM",
        [tree for tree, _ in trees],
        names,
        _levels(columns, model.get("pandas_categorical") or [], names, training),
        scale=1 / max(len(trees), 1) if model["average_output"] else 1.0,
        link="square root" if "sqrt" in options else _LINKS[objective],
        saw_missing="NaN" in missing,
    )


def _levels(
    columns: list[_Column], labels: list[list[Any]], names: list[str], training: Training | None
) -> dict[int, Levels]:
    labelled = _labelled_columns(columns, labels, names, training) if labels else []
    levels = {at: ensemble.of_categories(each) for at, each in zip(labelled, labels, strict=True)}
    for at, column in enumerate(columns):
        if column.codes and at not in levels:
            # Rare levels are only in the data.
            seen = training.table.numbers(names[at], missing=True) if training else column.codes
            levels[at] = ensemble.own_codes(np.array(seen, float))
    return levels


def _labelled_columns(
    columns: list[_Column], labels: list[list[Any]], names: list[str], training: Training | None
) -> list[int]:
    """Labels are saved for a frame's categorical columns, but not which columns those were."""
    # An ordered categorical is saved as a number that counts its levels. So is a Boolean.
    spans = {(0, len(each) - 1) for each in labels if len(each) > 2}
    counting = [at for at, c in enumerate(columns) if not c.codes and c.ends in spans]
    if training:
        training.table.require(names)
        table, known = training.table, [set(map(level_label, each)) for each in labels]
        fitting = [
            at for at, n in enumerate(names) if any(map(set(table.cells(n)[1]).issubset, known))
        ]
        said = [
            at
            for at in fitting
            if table.is_categorical(names[at]) or names[at] in training.categorical
        ]
        if len(said) == len(labels):
            return said
        counting = [at for at in counting if at in fitting]
    native = [at for at, column in enumerate(columns) if column.codes]
    if len(native) != len(labels) or counting:
        raise InputError(
            worded(
                "it is unclear which columns its labels belong to. Pass the training {table} as "
                "{data=}, or name its columns of {levels} with {categorical=}.",
                table=Either("DataFrame", "table"),
                levels=Either("dtype category", "levels"),
            )
        )
    return native


def _cuts(thresholds: np.ndarray) -> np.ndarray:
    return np.where((thresholds >= -_ZERO) & (thresholds < 0), np.nextafter(-_ZERO, -1), thresholds)


def _text_column(info: str) -> _Column:
    if info.startswith("["):
        return _Column([], tuple(map(float, info.strip("[]").split(":"))))
    return _Column([] if info == "none" else info.split(":"))


def _text_tree(fields: dict[str, str]) -> tuple[PointerTree, set[str]]:
    """Splits come first, and leaf n is the child -1 - n."""
    if fields.get("is_linear", "0") != "0":
        raise _linear_leaves()

    def numbers(name: str) -> np.ndarray:
        return np.array(fields.get(name, "").split(), float)

    cuts, leaves, kind = (
        numbers("threshold"),
        numbers("leaf_value"),
        as_indices(numbers("decision_type")),
    )
    if not len(kind) == len(cuts) == len(leaves) - 1 == int(fields["num_leaves"]) - 1:
        raise ValueError("a tree's arrays differ in length")
    if np.any(kind >> 4):
        raise ValueError("a kind of split is unknown")
    children = (as_indices(numbers(name)) for name in ("left_child", "right_child"))
    left, right = (
        np.append(np.where(c < 0, len(cuts) + ~c, c), [-1] * len(leaves)) for c in children
    )
    ends, words = as_indices(numbers("cat_boundaries")), numbers("cat_threshold")
    if not ((words >= 0) & (words < 2**32)).all():
        raise ValueError("a set of levels is damaged")
    by_level = {
        int(at): ensemble.in_bitset(words[ends[int(cuts[at])] : ends[int(cuts[at]) + 1]])
        for at in np.flatnonzero(kind & 1)
    }
    column = np.append(as_indices(numbers("split_feature")), [0] * len(leaves))
    missing = {_MISSING_TYPES[each] for each in (kind[kind & 1 == 0] >> 2) & 3}
    count = np.append(numbers("internal_count"), numbers("leaf_count"))
    return PointerTree(
        left, right, column, np.append(_cuts(cuts), leaves), by_level, count
    ), missing


def _nested_tree(root: dict[str, Any]) -> tuple[PointerTree, set[str]]:
    nodes, rows, by_level, missing = [root], [], {}, set()
    for at, node in enumerate(nodes):
        if "leaf_coeff" in node:
            raise _linear_leaves()
        refuse_unknown(node, _KNOWN_FIELDS, "LightGBM")
        if "split_feature" not in node:
            rows.append((-1, -1, 0, node["leaf_value"], node.get("leaf_count", 0)))
            continue
        if node["decision_type"] == "==":
            listed, cut = np.array(str(node["threshold"]).split("||"), float), 0.0
            by_level[at] = lambda codes, listed=listed: np.isin(codes, listed)
        elif node["decision_type"] != "<=":
            raise ValueError("a kind of split is unknown")
        else:
            cut = float(_cuts(np.array(node["threshold"], float)))
            missing.add(node["missing_type"])
        rows.append(
            (len(nodes), len(nodes) + 1, node["split_feature"], cut, node["internal_count"])
        )
        nodes += [node["left_child"], node["right_child"]]
    table = np.array(rows, float)
    left, right, column = as_indices(table[:, :3]).T
    return PointerTree(left, right, column, table[:, 3], by_level, table[:, 4]), missing


def _linear_leaves() -> InputError:
    return InputError("linear leaves cannot be analysed. Fit it without linear_tree.")
