"""One trial: make a data set, fit it, and compare every draw's indices with the truth."""

from typing import NamedTuple

import numpy as np

from bartsobol.fitting.chains import prepare_sampling, sample_chain
from bartsobol.fitting.settings import FitOptions
from bartsobol_engine.errors import InputError
from bartsobol_engine.laws import JointLaw, Uniform
from bartsobol_engine.models import MODELS
from bartsobol_engine.study.designs import maximin_design
from bartsobol_engine.study.known_functions import KnownFunction
from bartsobol_engine.study.ranks import discrepancies
from bartsobol_engine.terms.indices import highest_order, input_indices, set_indices
from bartsobol_engine.terms.sets import sets_up_to
from bartsobol_storage.stores.identity import digest_of
from bartsobol_storage.stores.schema import METRICS

PRIORS = ("default", "dirichlet", "soft")
MEASURES = ("first_order", "second_order", "total_order", "count_vs_first", "count_vs_total")

# Beyond this, a table of all pairs for every draw is too large.
_MOST_INPUTS_FOR_PAIRS = 100


class Trial(NamedTuple):
    """One cell of the study."""

    function: str
    inputs: int
    rows: int  # for each input
    noise: float
    prior: str
    replicate: int


def make_data(trial: Trial, known: KnownFunction, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return x, y and a seed for the sampler. All priors see the same data."""
    rng = np.random.default_rng([seed, int(digest_of(trial._replace(prior=""))[:32], 16)])
    x = maximin_design(trial.inputs * trial.rows, trial.inputs, rng)
    f = np.asarray(known.function(x[:, : len(known.first_order)].copy()), float)
    if not (np.isfinite(f).all() and np.ptp(f) > 0):
        raise InputError(f"The function {trial.function!r} must be finite, and vary, on a design.")
    y = f + rng.normal(0, np.sqrt(trial.noise * known.variance), len(x))
    return x, y, int(rng.integers(2**63))


def run_trial(trial: Trial, known: KnownFunction, options: FitOptions) -> np.ndarray:
    """Return the scores (measure, metric)."""
    x, y, seed = make_data(trial, known, options.schedule.seed)
    schedule, numeric = options.schedule._replace(seed=seed), np.zeros(trial.inputs, np.int64)
    sampling = prepare_sampling(list(x.T), numeric, y, False, options._replace(schedule=schedule))
    runs = [b.draws for chain in range(schedule.chains) for b in sample_chain(sampling, chain, {})]
    decomposed = MODELS[sampling.kind].decompose(
        runs, sum(run.n_draws for run in runs), JointLaw([Uniform(0, 1)] * trial.inputs)
    )
    spectrum, facts = decomposed.spectrum, decomposed.facts
    found = input_indices(decomposed, trial.inputs)
    inert = (0, trial.inputs - len(known.first_order))
    first, total = np.pad(known.first_order, inert), np.pad(known.total_order, inert)
    counts = facts.split_count / np.maximum(facts.split_count.sum(axis=1, keepdims=True), 1)
    second = [np.nan] * len(METRICS)
    if 1 < trial.inputs <= _MOST_INPUTS_FOR_PAIRS:
        pairs = sets_up_to(2, trial.inputs)[trial.inputs :]
        truth = np.pad(known.second_order, inert)[pairs[:, 0], pairs[:, 1]]
        second = _score(truth, set_indices(spectrum, pairs, highest_order(spectrum)).sobol)
    by_index = [_score(first, found.first_order), second, _score(total, found.total_order)]
    return np.array([*by_index, _score(first, counts), _score(total, counts)])


def _score(truth: np.ndarray, draws: np.ndarray) -> list[float]:
    draws = draws[~np.isnan(draws).any(axis=1)]
    if np.isnan(truth).any() or not len(draws):
        return [np.nan] * len(METRICS)
    estimates = draws, draws.mean(axis=0)[None]
    distances = [np.abs(each - truth).sum(axis=1).mean() for each in estimates]
    return distances + [discrepancies(-truth, -each).mean() for each in estimates]
