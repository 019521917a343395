"""How much of the response a fit explains at rows that it has not seen.

Errors at its own rows would flatter it, and so do shortcuts that avoid refitting.
"""

import numpy as np

from bartsobol.execution import run_tasks
from bartsobol.fitting.chains import Sampling, sample_chain
from bartsobol_engine.checks.quality import folds
from bartsobol_engine.models import MODELS
from bartsobol_storage.stores.ledger import Ledger, facts_once

# Predictions settle much sooner than indices, so each fold gets this share of all iterations,
# or half the burn-in.
_SHARE = 1 / 20
_FEWEST_ITERATIONS, _MOST_ITERATIONS = 60, 5000
_DRAWS = 30


def cross_validate(sampling: Sampling, y: np.ndarray, target: Ledger) -> dict[str, float]:
    """Return R squared, of the probabilities for a binary response, and its standard error."""
    schedule, held_out = sampling.schedule, folds(len(y))
    length = max(_SHARE * schedule.chains * schedule.iterations, schedule.burn / 2)
    half = int(np.clip(length, _FEWEST_ITERATIONS, _MOST_ITERATIONS)) // 2
    short = schedule._replace(burn=half, draws=_DRAWS, thin=half // _DRAWS)
    shared = sampling._replace(schedule=short), target if target.location.is_durable else None
    found = run_tasks(
        _fold_task, shared, range(len(held_out)), "Cross-validating", weight=short.iterations
    )
    errors = np.concatenate(found) - y[np.concatenate(held_out)]
    losses = errors**2 / y.var()
    return {
        "explained": round(float(1 - losses.mean()), 4),
        "explained_se": round(float(losses.std() / np.sqrt(len(losses))), 4),
    }


def _fold_task(shared: tuple[Sampling, Ledger | None], number: int) -> list[float]:
    sampling, target = shared
    facts = facts_once(target, f"fold-{number}", lambda: {"predicted": _predict(sampling, number)})
    return list(facts["predicted"])


def _predict(sampling: Sampling, fold: int) -> list[float]:
    from scipy.special import ndtr

    kind, whole, schedule = sampling
    sampler, points = whole.without(folds(len(whole.model.y))[fold])
    batches = sample_chain(Sampling(kind, sampler, schedule), schedule.chains + fold, {})
    f = np.concatenate([MODELS[kind].predict(batch.draws, points) for batch in batches])
    return list((ndtr(f) if whole.model.is_probit else f).mean(axis=0).tolist())
