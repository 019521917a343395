"""How much of the response a fit explains at rows that it has not seen.

Errors at its own rows would flatter it, and so do shortcuts that avoid refitting. So would a
run whose repeat stays in the fit, and therefore repeats are held out together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.execution import run_tasks
from bartsobol.fitting.chains import ChainRecipe, sample_chain
from bartsobol.fitting.settings import Schedule
from bartsobol_engine.checks.quality import folds
from bartsobol_engine.models import MODELS
from bartsobol_storage.stores.ledger import Ledger, facts_once

# Predictions settle much sooner than indices, so each fold gets this share of all iterations,
# or half the burn-in.
_SHARE = 1 / 20
_FEWEST_ITERATIONS = 60
_MOST_ITERATIONS = 5000
_DRAWS = 30


class Predictions(NamedTuple):
    """What fits say of rows that they have not seen."""

    rows: np.ndarray
    mean: np.ndarray  # (recipe, row): for a binary response, a probability
    sd: np.ndarray  # (recipe, row): with the noise, or NaN for a binary response


class _Fold(NamedTuple):
    task: str
    recipe: int
    number: int
    rows: np.ndarray  # that are held out


def held_out_predictions(
    recipes: Sequence[ChainRecipe], repeat_group: np.ndarray, target: Ledger
) -> Predictions:
    """Refit each recipe without each fold of the rows, by a short chain, and predict that fold."""
    held_out = folds(repeat_group)
    schedule = _shortened(recipes[0].schedule)
    has_repeats = repeat_group.max() + 1 < len(repeat_group)
    tasks = [
        _Fold(_task_name(number, recipe.component, has_repeats), position, number, rows)
        for position, recipe in enumerate(recipes)
        for number, rows in enumerate(held_out)
    ]
    short_recipes = [recipe._replace(schedule=schedule) for recipe in recipes]
    shared = short_recipes, target if target.location.is_durable else None
    by_fold = run_tasks(_fold_task, shared, tasks, "Cross-validating", weight=schedule.iterations)
    mean, sd = np.hstack(by_fold).reshape(2, len(recipes), -1)
    return Predictions(np.concatenate(held_out), mean, sd)


def _shortened(schedule: Schedule) -> Schedule:
    length = max(_SHARE * schedule.chains * schedule.iterations, schedule.burn / 2)
    half = int(np.clip(length, _FEWEST_ITERATIONS, _MOST_ITERATIONS)) // 2
    return schedule._replace(burn=half, draws=_DRAWS, thin=half // _DRAWS)


def _task_name(number: int, component: int, has_repeats: bool) -> str:
    """Name a fold's receipt. Folds that keep repeats together hold other rows than plain ones."""
    name = f"fold-of-settings-{number}" if has_repeats else f"fold-{number}"
    return f"{name}-{component}" if component else name


def _fold_task(shared: tuple[Sequence[ChainRecipe], Ledger | None], fold: _Fold) -> np.ndarray:
    """Return the means and the spreads (2, row) of one fold, from its receipt if it has one."""
    recipes, target = shared
    facts = facts_once(target, fold.task, lambda: _predict(recipes[fold.recipe], fold))
    return np.array([facts["predicted"], facts.get("sd") or [np.nan] * len(fold.rows)])


def _predict(recipe: ChainRecipe, fold: _Fold) -> dict[str, list[float]]:
    from scipy.special import ndtr

    sampler, points = recipe.sampler.without(fold.rows)
    chain_number = recipe.schedule.chains + fold.number
    batches = list(sample_chain(recipe._replace(sampler=sampler), chain_number, {}))
    f = np.concatenate([MODELS[recipe.kind].predict(batch.draws, points) for batch in batches])
    if sampler.model.is_probit:
        return {"predicted": ndtr(f).mean(axis=0).tolist()}
    noise = np.mean(np.concatenate([np.asarray(batch.sigma) for batch in batches]) ** 2)
    return {"predicted": f.mean(axis=0).tolist(), "sd": np.sqrt(f.var(axis=0) + noise).tolist()}
