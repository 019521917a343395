"""The operations that storage and workflows apply to draws, for each kind of model.

Storing, predicting and analysing go through a `ModelKind` alone. Code that chooses a sampler, joins
imported forests or draws an effect as steps does ask for the kind, by HARD and SOFT.
"""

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
    """The operations on batches of draws. Those of hard trees document each one's arguments."""

    predict: Callable[[AnyDraws, np.ndarray], np.ndarray]
    # The spectrum, with the counts of splits.
    decompose: Callable[..., Decomposition]
    # What `blocks.members.member_indices` takes.
    sum_members: Callable[[AnyDraws, JointLaw], np.ndarray]
    find_deep_draws: Callable[[AnyDraws, JointLaw, int], dict[int, Any]]
    conditional_mean: Callable[[AnyDraws, JointLaw, Sequence[Axis]], np.ndarray]
    # Adds what a conditional mean leaves out.
    with_offset: Callable[[AnyDraws, np.ndarray], np.ndarray]
    # Where an input's effects step, or None if they are curves.
    thresholds: Callable[[AnyDraws, int], np.ndarray | None]
    concatenate: Callable[[Sequence[AnyDraws]], AnyDraws]
    to_streams: Callable[[AnyDraws], dict[str, np.ndarray]]
    # Checks the draws, and raises ValueError.
    from_streams: Callable[..., AnyDraws]
    # Whether its functions mostly are.
    is_smooth: bool = False


def _sum_members(measure: Callable[..., Measured], draws: AnyDraws, law: JointLaw) -> np.ndarray:
    return sum_members(measure, [draws], law, np.ones((draws.n_draws, 1, 1)))


def _with_offset(draws: AnyDraws, values: np.ndarray) -> np.ndarray:
    return np.asarray(draws.offset + values)


HARD = "hard"
SOFT = "soft"
MODELS = {
    HARD: ModelKind(
        predict=predict.predict,
        decompose=compute.compute_spectrum,
        sum_members=functools.partial(_sum_members, measure_hard),
        find_deep_draws=compute.find_deep_draws,
        conditional_mean=effects.conditional_mean,
        with_offset=_with_offset,
        thresholds=effects.thresholds,
        concatenate=trees.concatenate,
        to_streams=streams.to_streams,
        from_streams=streams.from_streams,
    ),
    SOFT: ModelKind(
        predict=soft_predict.predict,
        decompose=soft_spectrum.compute_spectrum,
        sum_members=functools.partial(_sum_members, measure_soft),
        find_deep_draws=soft_spectrum.find_deep_draws,
        conditional_mean=soft_effects.conditional_mean,
        with_offset=_with_offset,
        thresholds=soft_effects.thresholds,
        concatenate=soft_trees.concatenate,
        to_streams=soft_streams.to_streams,
        from_streams=soft_streams.from_streams,
        is_smooth=True,
    ),
}
