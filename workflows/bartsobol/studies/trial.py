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
from bartsobol_engine.terms.spectrum import Decomposition, Spectrum
from bartsobol_storage.stores.identity import digest_of
from bartsobol_storage.stores.schema import METRICS

PRIORS = ("default", "dirichlet", "soft")
MEASURES = ("first_order", "second_order", "total_order", "count_vs_first", "count_vs_total")

# Beyond this, a table of all pairs for every draw is too large.
_MOST_INPUTS_FOR_PAIRS = 100
_NO_SCORES = [np.nan] * len(METRICS)


class Trial(NamedTuple):
    """One cell of the study."""

    function: str
    inputs: int
    rows: int  # for each input
    noise: float
    prior: str
    replicate: int


def make_data(trial: Trial, known: KnownFunction, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return a design x (run, input), its noisy response y (run), and a seed for the sampler."""
    # All priors see the same data.
    scenario_seed = int(digest_of(trial._replace(prior=""))[:32], 16)
    rng = np.random.default_rng([seed, scenario_seed])
    x = maximin_design(trial.inputs * trial.rows, trial.inputs, rng)
    f = np.asarray(known.function(x[:, : len(known.first_order)].copy()), float)
    if not (np.isfinite(f).all() and np.ptp(f) > 0):
        raise InputError(f"The function {trial.function!r} must be finite, and vary, on a design.")
    y = f + rng.normal(0, np.sqrt(trial.noise * known.variance), len(x))
    return x, y, int(rng.integers(2**63))


def run_trial(trial: Trial, known: KnownFunction, options: FitOptions) -> np.ndarray:
    """Return the scores (measure, metric), in the order of `MEASURES` and `METRICS`."""
    decomposed = _fit_and_decompose(trial, known, options)
    estimated = input_indices(decomposed, trial.inputs)
    split_count = decomposed.facts.split_count
    split_shares = split_count / np.maximum(split_count.sum(axis=1, keepdims=True), 1)
    true_first = _with_inert_inputs(known.first_order, trial.inputs)
    true_total = _with_inert_inputs(known.total_order, trial.inputs)
    scores = {
        "first_order": _score(true_first, estimated.first_order),
        "second_order": _score_pairs(known, decomposed.spectrum, trial.inputs),
        "total_order": _score(true_total, estimated.total_order),
        "count_vs_first": _score(true_first, split_shares),
        "count_vs_total": _score(true_total, split_shares),
    }
    return np.array([scores[measure] for measure in MEASURES])


def _fit_and_decompose(trial: Trial, known: KnownFunction, options: FitOptions) -> Decomposition:
    """Fit the trial's data in this task, and decompose every draw under uniform laws."""
    x, y, seed = make_data(trial, known, options.schedule.seed)
    options = options._replace(schedule=options.schedule._replace(seed=seed))
    level_counts = np.zeros(trial.inputs, np.int64)  # every input is numeric
    sampling = prepare_sampling(list(x.T), level_counts, y, False, options)
    batches = []
    for chain in range(options.schedule.chains):
        batches += [batch.draws for batch in sample_chain(sampling, chain, {})]
    n_draws = sum(batch.n_draws for batch in batches)
    law = JointLaw([Uniform(0, 1)] * trial.inputs)
    return MODELS[sampling.kind].decompose(batches, n_draws, law)


def _with_inert_inputs(indices: np.ndarray, n_inputs: int) -> np.ndarray:
    """Pad every axis of a function's indices with zeros, up to `n_inputs`."""
    return np.pad(indices, (0, n_inputs - len(indices)))


def _score_pairs(known: KnownFunction, spectrum: Spectrum, n_inputs: int) -> list[float]:
    """Return the `METRICS` of the second-order indices."""
    if not 1 < n_inputs <= _MOST_INPUTS_FOR_PAIRS:
        return _NO_SCORES
    pairs = sets_up_to(2, n_inputs)[n_inputs:]
    truth = _with_inert_inputs(known.second_order, n_inputs)[pairs[:, 0], pairs[:, 1]]
    return _score(truth, set_indices(spectrum, pairs, highest_order(spectrum)).sobol)


def _score(truth: np.ndarray, draws: np.ndarray) -> list[float]:
    """Return the `METRICS` of draws (draw, item) against the truth (item).

    They are the L1 distance and then the rank discrepancy, each averaged over the draws that are
    not constant and then for their mean.
    """
    draws = draws[~np.isnan(draws).any(axis=1)]
    if np.isnan(truth).any() or not len(draws):
        return _NO_SCORES
    mean = draws.mean(axis=0, keepdims=True)
    return [
        np.abs(draws - truth).sum(axis=1).mean(),
        np.abs(mean - truth).sum(axis=1).mean(),
        discrepancies(-truth, -draws).mean(),
        discrepancies(-truth, -mean).mean(),
    ]
