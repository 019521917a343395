"""What storage and workflows may ask of a kind of model. They never ask which kind it is."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from bartsobol_engine.axes import Axis
from bartsobol_engine.blocks.members import sum_members
from bartsobol_engine.blocks.sides import Measured, measure_hard, measure_soft
from bartsobol_engine.hard import effects, predict
from bartsobol_engine.hard.spectrum import compute
from bartsobol_engine.laws import JointLaw
from bartsobol_engine.soft import effects as soft_effects
from bartsobol_engine.soft import predict as soft_predict
from bartsobol_engine.soft import spectrum as soft_spectrum
from bartsobol_engine.soft import streams as soft_streams
from bartsobol_engine.soft import trees as soft_trees
from bartsobol_engine.terms import streams, trees
from bartsobol_engine.terms.spectrum import Decomposition

# Consecutive draws in a model's own form, with `n_draws`, `node`, `offset`, `scale` and `between`.
AnyDraws = Any


class ModelKind(NamedTuple):
    """The operations on runs of draws. Those of hard trees document each one's arguments."""

    predict: Callable[[AnyDraws, np.ndarray], np.ndarray]
    decompose: Callable[..., Decomposition]  # the spectrum, with the counts of splits
    sum_members: Callable[[AnyDraws, JointLaw], np.ndarray]  # for `member_indices`
    find_deep_draws: Callable[[AnyDraws, JointLaw, int], dict[int, Any]]
    conditional_mean: Callable[[AnyDraws, JointLaw, Sequence[Axis]], np.ndarray]
    with_offset: Callable[
        [AnyDraws, np.ndarray], np.ndarray
    ]  # adds what a conditional mean leaves out
    thresholds: Callable[
        [AnyDraws, int], np.ndarray | None
    ]  # of an input's effects, if they are flat between
    concatenate: Callable[[Sequence[AnyDraws]], AnyDraws]
    to_streams: Callable[[AnyDraws], dict[str, np.ndarray]]
    from_streams: Callable[..., AnyDraws]  # which checks them, and raises ValueError
    is_smooth: bool = False  # whether its functions mostly are


def _sum_members(measure: Callable[..., Measured], run: AnyDraws, law: JointLaw) -> np.ndarray:
    return sum_members(measure, [run], law, np.ones((run.n_draws, 1, 1)))


def _with_offset(run: AnyDraws, values: np.ndarray) -> np.ndarray:
    return np.asarray(run.offset + values)


HARD, SOFT = "hard", "soft"
MODELS = {
    HARD: ModelKind(
        predict.predict,
        compute.compute_spectrum,
        functools.partial(_sum_members, measure_hard),
        compute.find_deep_draws,
        effects.conditional_mean,
        _with_offset,
        effects.thresholds,
        trees.concatenate,
        streams.to_streams,
        streams.from_streams,
    ),
    SOFT: ModelKind(
        soft_predict.predict,
        soft_spectrum.compute_spectrum,
        functools.partial(_sum_members, measure_soft),
        soft_spectrum.find_deep_draws,
        soft_effects.conditional_mean,
        _with_offset,
        soft_effects.thresholds,
        soft_trees.concatenate,
        soft_streams.to_streams,
        soft_streams.from_streams,
        is_smooth=True,
    ),
}
