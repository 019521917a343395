"""Follow each column through scikit-learn's transformers, none of which may mix columns."""

import dataclasses
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bartsobol_engine.errors import InputError

_MONOTONE = {
    "Binarizer", "FunctionTransformer", "KBinsDiscretizer", "MaxAbsScaler", "MinMaxScaler",
    "PowerTransformer", "QuantileTransformer", "RobustScaler", "StandardScaler",
}  # fmt: skip
_ENCODERS = {"OneHotEncoder", "OrdinalEncoder", "TargetEncoder"}
_IMPUTERS = {"IterativeImputer", "KNNImputer", "SimpleImputer"}

# Turns rows of the user's table into the table that some part of the model is given.
Feed = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """A transformer at its place in a model."""

    step: Any
    feed: Feed


class Hop(NamedTuple):
    """One column's way through one transformer."""

    stage: Stage
    input: int
    output: int


class Strand(NamedTuple):
    """A column after some steps: the user's column that it comes from, and how."""

    source: int
    hops: tuple[Hop, ...] = ()
    is_zero: bool = False  # it marks a missing value, and inputs are present
    fills: tuple[Any, ...] = ()  # constants that an imputer puts in for missing values
    is_filled_late: bool = False  # an imputer follows a hop, and adds values that no input gives

    def after(self, hop: Hop) -> "Strand":
        return self._replace(hops=(*self.hops, hop))


class Flow(NamedTuple):
    """The table at some place in a model: what its columns are, and how to compute it."""

    strands: Sequence[Strand]
    feed: Feed

    def then(self, strands: Sequence[Strand], transform: Feed) -> "Flow":
        """Return the flow after a transform, which gives these strands."""
        return Flow(strands, lambda rows: transform(self.feed(rows)))

    def only(self, columns: Sequence[int]) -> "Flow":
        take = sys.modules["sklearn.utils"]._safe_indexing
        strands = [self.strands[at] for at in columns]
        return self.then(strands, lambda table: take(table, list(columns), axis=1))


class Weight(NamedTuple):
    """One of `transformer_weights`, as a step of its own."""

    factor: float

    def transform(self, table: Any) -> Any:
        return table * self.factor


def kinds_of(model: Any) -> set[str]:
    return {kind.__name__ for kind in type(model).__mro__}


def refused(step: Any, why: str, remedy: str = "Fit the model without that step.") -> InputError:
    return InputError(
        f"its step {type(step).__name__} {why}, so the trees cannot be put in your own columns. "
        + remedy
    )


class Tracer:
    """Collects, on the way, what the steps reveal of the user's columns."""

    def __init__(self) -> None:
        self.labels: dict[int, list[Any]] = {}  # of each column that is taken by level
        self.fills: dict[int, set[Any]] = {}  # labels that may only stand for a missing value
        self.used: set[int] = set()

    def through(self, step: Any, flow: Flow) -> Flow:
        """Return the flow after a step, or refuse the step."""
        if step is None or isinstance(step, str):
            return flow._replace(strands=[]) if step == "drop" else flow
        if "Pipeline" in kinds_of(step):
            for _, each in step.steps:
                flow = self.through(each, flow)
            return flow
        if "FrozenEstimator" in kinds_of(step):
            return self.through(step.estimator, flow)
        return flow.then(self._strands_after(step, flow), step.transform)

    def add_labels(self, strand: Strand, labels: Iterable[Any]) -> None:
        """Record levels of a strand's source. The members of a bag may each know only some."""
        known = self.labels.get(strand.source, [])
        present = [each for each in labels if not pd.isna(each)]
        self.labels[strand.source] = list(dict.fromkeys([*known, *present]))
        self.fills.setdefault(strand.source, set()).update(set(strand.fills) & set(present))

    def _strands_after(self, step: Any, flow: Flow) -> list[Strand]:
        kinds = kinds_of(step)
        if "ColumnTransformer" in kinds:
            chosen = step._transformer_to_input_indices
            parts = [(name, x, flow.only(chosen[name])) for name, x, _ in step.transformers_]
            return self._side_by_side(parts, step.transformer_weights or {})
        if "FeatureUnion" in kinds:
            parts = [(name, each, flow) for name, each in step.transformer_list]
            return self._side_by_side(parts, step.transformer_weights or {})
        if "SelectorMixin" in kinds:
            self.used.update(each.source for each in flow.strands)
            return [flow.strands[at] for at in step.get_support(indices=True)]
        if kinds & _IMPUTERS:
            return _imputed(step, flow.strands)
        if kinds & _ENCODERS:
            return self._encoded(step, flow)
        if "FunctionTransformer" in kinds and step.func is None:
            return list(flow.strands)
        if not kinds & _MONOTONE or getattr(step, "encode", "ordinal") != "ordinal":
            raise refused(step, "is not known to act on each column alone and keep its order")
        return _column_by_column(step, flow)

    def _side_by_side(
        self, parts: Iterable[tuple[str, Any, Flow]], weights: dict[str, float]
    ) -> list[Strand]:
        strands: list[Strand] = []
        for name, step, flow in parts:
            if not flow.strands:
                continue
            out = self.through(step, flow)
            weight = weights.get(name)
            strands += out.strands if weight is None else _column_by_column(Weight(weight), out)
        return strands

    def _encoded(self, step: Any, flow: Flow) -> list[Strand]:
        for strand, known in zip(flow.strands, step.categories_, strict=True):
            if not (strand.hops or strand.is_zero):
                self.add_labels(strand, known.tolist())
            elif not strand.is_zero and strand.source not in self.labels:
                raise refused(step, "encodes a column that an earlier step has changed")
        widths = getattr(step, "_n_features_outs", [1] * len(flow.strands))
        owners = np.repeat(np.arange(len(flow.strands)), widths).tolist()
        stage = Stage(step, flow.feed)
        return [flow.strands[at].after(Hop(stage, at, out)) for out, at in enumerate(owners)]


def _column_by_column(step: Any, flow: Flow) -> list[Strand]:
    stage = Stage(step, flow.feed)
    return [strand.after(Hop(stage, at, at)) for at, strand in enumerate(flow.strands)]


def _imputed(step: Any, strands: Sequence[Strand]) -> list[Strand]:
    """Where every input is present, an imputer changes nothing."""
    if not pd.isna(step.missing_values):
        raise refused(step, f"takes the value {step.missing_values!r} for a missing one")
    given = [str(at) for at in range(len(strands))]
    given = list(getattr(step, "feature_names_in_", given))
    position = {name: at for at, name in enumerate(given)}
    flags = step.indicator_.features_ if step.indicator_ is not None else []
    names = step.get_feature_names_out(given)
    is_constant = getattr(step, "strategy", "") == "constant"
    imputed = []
    for name in names[: len(names) - len(flags)]:
        strand = strands[position[name]]
        fill = (step.statistics_[position[name]],) if is_constant else ()
        imputed.append(strand._replace(fills=strand.fills + fill, is_filled_late=bool(strand.hops)))
    return imputed + [Strand(strands[at].source, is_zero=True) for at in flags]
