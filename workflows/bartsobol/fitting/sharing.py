"""Let outputs share components where that does them no harm, as cross-validation shows."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.fitting.chains import ChainRecipe
from bartsobol.fitting.cross_validation import held_out_predictions
from bartsobol_engine.components import (
    Components,
    find_components,
    follows_an_input,
    is_clearly_better,
    worth_trying_alone,
)
from bartsobol_storage.stores.identity import Job
from bartsobol_storage.stores.ledger import Ledger

# A component of which the inputs explain less is noise. After two such, so are all the rest.
_EXPLAINED = 0.1
_PATIENCE = 2
_AT_ONCE = 4
# What the shared components leave of an output is looked at again if its spread is over this.
_MUCH_LEFT = 0.1
MOST_ALONE = 500
# No revision has let so few outputs share.
_NEVER_SHARING = 6


def sharing_revision(n_outputs: int) -> Job:
    """Return the entry of a fit's identity for the way in which its components are chosen.

    Raise its number with any change that may choose others. See `stores.earlier`.
    """
    return {"the choice of components": "2"} if n_outputs > _NEVER_SHARING else {}


class Trials(NamedTuple):
    """What it takes to cross-validate any function of the runs."""

    inputs: Sequence[np.ndarray]
    repeat_group: np.ndarray
    prepare: Callable[[Sequence[np.ndarray], np.ndarray], ChainRecipe]  # from inputs and a response
    target: Ledger
    numbers: Iterator[int]  # a new one for each component, which seeds it and names its receipts

    def on_rows(self, rows: np.ndarray) -> "Trials":
        repeat_group = np.unique(self.repeat_group[rows], return_inverse=True)[1]
        return self._replace(inputs=[each[rows] for each in self.inputs], repeat_group=repeat_group)

    def reserve(self, count: int) -> list[int]:
        return list(itertools.islice(self.numbers, count))


class GroupFit(NamedTuple):
    """The components of standardised outputs that have the same runs. Arrays are by output."""

    recipes: list[ChainRecipe]
    weight: np.ndarray  # (output, component)
    weight_error: np.ndarray
    unmodelled: np.ndarray  # the spread of what the components leave out
    held_out_rows: np.ndarray
    errors: np.ndarray  # (held-out row, output)
    is_crowded: np.ndarray  # whether it may be better alone, but too many others were


class _Component(NamedTuple):
    """A function of the runs that has been cross-validated."""

    recipe: ChainRecipe
    score: np.ndarray
    weight: np.ndarray  # in each output
    held_out_rows: np.ndarray
    predicted: np.ndarray  # at those rows


def fit_group(unit: np.ndarray, trials: Trials) -> GroupFit:
    """Choose the components of outputs (row, output) that have mean 0 and variance 1."""
    shared = find_components(unit)
    components = _explained_components(shared, shared.n_alone + 1, trials)
    left = _remainder(unit, components)
    # A weight is the slope of a regression on scores of variance 1.
    weight_error = (left.std(axis=0) / len(unit) ** 0.5).round(12)
    if (missed := _missed_parts(left, trials.inputs)) is not None:
        components += _explained_components(missed, 0, trials)

    is_alone = np.count_nonzero(shared.weight[:, : shared.n_alone], axis=1) > 0
    alone, is_crowded = _better_alone(unit, components, ~is_alone, trials)
    weight_error[list(alone)] = 0.0
    components = _without_outputs(components, list(alone)) + list(alone.values())
    return GroupFit(
        recipes=[each.recipe for each in components],
        weight=np.column_stack([each.weight for each in components]),
        weight_error=weight_error,
        unmodelled=_remainder(unit, components).std(axis=0).round(9),
        held_out_rows=components[0].held_out_rows,
        errors=_held_out_errors(unit, components),
        is_crowded=is_crowded,
    )


def _validated(
    scores: np.ndarray, weight: np.ndarray, numbers: Sequence[int], trials: Trials
) -> list[_Component]:
    """Cross-validate the columns of `scores` (row, component), all at once."""
    recipes = [
        trials.prepare(trials.inputs, score.copy())._replace(component=number)
        for score, number in zip(scores.T, numbers, strict=True)
    ]
    rows, predicted, _ = held_out_predictions(recipes, trials.repeat_group, trials.target)
    return [
        _Component(recipe, scores[:, at], weight[:, at], rows, predicted[at])
        for at, recipe in enumerate(recipes)
    ]


def _explained_components(found: Components, n_certain: int, trials: Trials) -> list[_Component]:
    """Cross-validate components in order, until they are noise. The first few are kept anyway."""
    count = found.scores.shape[1]
    numbers = trials.reserve(count)
    kept: dict[int, _Component] = {}
    done = 0
    while done < min(max([found.n_alone, *kept]) + 1 + _PATIENCE, count):
        batch = slice(done, min(max(done + _AT_ONCE, found.n_alone), count))
        tried = _validated(found.scores[:, batch], found.weight[:, batch], numbers[batch], trials)
        for at, each in enumerate(tried, done):
            explained = 1 - np.mean((each.predicted - each.score[each.held_out_rows]) ** 2)
            if at < n_certain or explained > _EXPLAINED:
                kept[at] = each
        done = batch.stop
    return list(kept.values())


def _remainder(unit: np.ndarray, components: list[_Component]) -> np.ndarray:
    return np.asarray(unit - sum(np.outer(each.score, each.weight) for each in components))


def _held_out_errors(unit: np.ndarray, components: list[_Component]) -> np.ndarray:
    predicted = np.column_stack([each.predicted for each in components])
    weight = np.column_stack([each.weight for each in components])
    return np.asarray(predicted @ weight.T - unit[components[0].held_out_rows])


def _missed_parts(left: np.ndarray, inputs: Sequence[np.ndarray]) -> Components | None:
    """An input that drives few of many noisy outputs is lost among the components of the noise."""
    size = left.std(axis=0).round(9)
    is_missed = size > _MUCH_LEFT
    if is_missed.any():
        is_missed[is_missed] = follows_an_input(left[:, is_missed], inputs)
    if not is_missed.any():
        return None
    found = find_components((left * is_missed / np.maximum(size, _MUCH_LEFT)).round(9))
    return found._replace(weight=found.weight * size[:, None])


def _better_alone(
    unit: np.ndarray, components: list[_Component], is_sharing: np.ndarray, trials: Trials
) -> tuple[dict[int, _Component], np.ndarray]:
    """Try outputs alone, the likeliest to gain first, for as long as some clearly do.

    Return the component of each that does, and mark the outputs that there was no room to try.
    """
    rows = components[0].held_out_rows
    errors = _held_out_errors(unit, components).round(9)
    numbers = np.array(trials.reserve(unit.shape[1]))

    def try_alone(outputs: list[int]) -> dict[int, _Component]:
        weight = (np.arange(unit.shape[1])[:, None] == outputs) * 1.0
        tried = _validated(unit[:, outputs], weight, numbers[outputs].tolist(), trials)
        return dict(zip(outputs, tried, strict=True))

    alone: dict[int, _Component] = {}
    is_untried = is_sharing.copy()
    is_crowded = np.zeros(len(is_sharing), bool)
    for queue in worth_trying_alone(errors, [each[rows] for each in trials.inputs]):
        while waiting := [at for at in queue.tolist() if is_untried[at]]:
            if len(alone) >= MOST_ALONE:
                is_crowded[waiting] = True
                break
            tried = try_alone(waiting[:_AT_ONCE])
            is_untried[list(tried)] = False
            better = {
                at: each
                for at, each in tried.items()
                if is_clearly_better(each.predicted - unit[rows, at], errors[:, at])
            }
            if not better:
                break
            alone |= better

    # Sharing must also save work.
    rest = [at for at in np.flatnonzero(is_sharing).tolist() if at not in alone]
    n_shared = sum(each.weight[rest].any() for each in components)
    if alone and 0 < len(rest) <= n_shared:
        alone |= try_alone(rest)
    return dict(sorted(alone.items())), is_crowded


def _without_outputs(components: list[_Component], outputs: list[int]) -> list[_Component]:
    """Take some outputs off the components, and drop any component that no output then uses."""
    kept = []
    for each in components:
        weight = each.weight.copy()
        weight[outputs] = 0.0
        if weight.any():
            kept.append(each._replace(weight=weight))
    return kept
