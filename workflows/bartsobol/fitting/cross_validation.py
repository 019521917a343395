"""How much of the response a fit explains at rows that it has not seen.

Errors at its own rows would flatter it, and so do shortcuts that avoid refitting. So would a
run whose repeat stays in the fit, and therefore whole settings are held out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bartsobol.execution import run_tasks
from bartsobol.fitting.chains import ChainRecipe, sample_chain
from bartsobol_engine.checks.quality import folds
from bartsobol_engine.models import MODELS
from bartsobol_storage.stores.ledger import Ledger, facts_once

# Predictions settle much sooner than indices, so each fold gets this share of all iterations,
# or half the burn-in.
_SHARE = 1 / 20
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 60, 5000
_DRAWS = 30


class _Fold(NamedTuple):
    task: str
    sampling: int
    number: int
    rows: np.ndarray


def held_out_predictions(
    samplings: Sequence[ChainRecipe], repeat_group: np.ndarray, target: Ledger
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows that were held out, and predictions and their spreads by (sampling, row).

    For a binary response they are probabilities, with NaN for a spread.
    """
    schedule, held_out = samplings[0].schedule, folds(repeat_group)
    length = max(_SHARE * schedule.chains * schedule.iterations, schedule.burn / 2)
    half = int(np.clip(length, _FEWEST_ITERATIONS, _MOST_ITERATIONS)) // 2
    short = schedule._replace(burn=half, draws=_DRAWS, thin=half // _DRAWS)
    shortened = [each._replace(schedule=short) for each in samplings]
    shared = shortened, target if target.location.is_durable else None
    # An earlier release may have left receipts of folds that parted the repeats of a setting.
    task = "fold" if repeat_group.max() + 1 == len(repeat_group) else "fold-of-settings"
    items = [
        _Fold(f"{task}-{number}" + f"-{each.component}" * (each.component > 0), at, number, rows)
        for at, each in enumerate(samplings)
        for number, rows in enumerate(held_out)
    ]
    found = run_tasks(_fold_task, shared, items, "Cross-validating", weight=short.iterations)
    mean, sd = np.hstack(found).reshape(2, len(samplings), -1)
    return np.concatenate(held_out), mean, sd


def _fold_task(shared: tuple[Sequence[ChainRecipe], Ledger | None], fold: _Fold) -> np.ndarray:
    sampling, target = shared[0][fold.sampling], shared[1]
    facts = facts_once(target, fold.task, lambda: _predict(sampling, fold))
    return np.array([facts["predicted"], facts.get("sd") or [np.nan] * len(fold.rows)])


def _predict(sampling: ChainRecipe, fold: _Fold) -> dict[str, list[float]]:
    from scipy.special import ndtr

    sampler, points = sampling.sampler.without(fold.rows)
    number = sampling.schedule.chains + fold.number
    batches = list(sample_chain(sampling._replace(sampler=sampler), number, {}))
    f = np.concatenate([MODELS[sampling.kind].predict(batch.draws, points) for batch in batches])
    if sampler.model.is_probit:
        return {"predicted": ndtr(f).mean(axis=0).tolist()}
    noise = np.mean(np.concatenate([np.asarray(batch.sigma) for batch in batches]) ** 2)
    return {"predicted": f.mean(axis=0).tolist(), "sd": np.sqrt(f.var(axis=0) + noise).tolist()}
