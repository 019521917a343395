"""Find every warning about a result, for its attributes."""

import functools
import json
from collections.abc import Callable

import numpy as np
import pandas as pd

from bartsobol.analysis.chunk import SpectrumRequest, decompose
from bartsobol.analysis.deep import sum_large_draws
from bartsobol.analysis.plan import Plan
from bartsobol.analysis.request import evenly_spaced
from bartsobol.execution import run_tasks
from bartsobol.results import convergence
from bartsobol.trust import results as trust
from bartsobol.trust.blocks import block_caveats, is_answered
from bartsobol.trust.laws import law_caveats
from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.checks.quality import squared_error
from bartsobol_engine.laws import JointLaw, Uniform
from bartsobol_engine.terms.spectrum import Interactions, Wanted
from bartsobol_storage.inputs.header import Caveat, Marginal
from bartsobol_storage.stores.draws import DrawRange

# Of a larger result, the checks read some chunks only.
_MOST_VALUES = 1 << 23
# Under other laws, a few stretches of draws give the mean to about 0.01.
_STRETCHES = 16
_STRETCH_DRAWS = 8
_MOST_NODES = 1 << 20
# R-hat is slow, so it is found for the widest gaps between chains only.
_MOST_DIAGNOSED = 200

# Reads the total indices (draw, output, entry) of a chunk, given its number.
TotalsOf = Callable[[int], np.ndarray]


def check_result(plan: Plan, totals_of: TotalsOf, constant_draws: int) -> dict[str, str]:
    """Return the attributes that say how far a result can be trusted."""
    header = plan.header
    laws = plan.request.laws
    marginals = plan.store.marginals()
    totals, chain = _some_totals(plan, totals_of)
    copula_error = plan.copula.error if plan.copula else 0
    totals_under = functools.partial(_totals_under, plan)

    caveats = [x for x in trust.posterior_caveats(header) if not is_answered(x, laws.blocks)]
    caveats += laws.caveats
    caveats += block_caveats(laws.blocks, len(header.inputs), copula_error)
    caveats += law_caveats(header, marginals, laws, _mean_over_draws(totals), totals_under)
    caveats += trust.constant_caveats(constant_draws, len(plan.draws))
    caveats += _chain_caveats(plan, totals, chain, caveats)
    return _assumptions(plan, marginals) | _held_out_error(plan) | trust.as_attributes(caveats)


def _assumptions(plan: Plan, marginals: list[Marginal] | None) -> dict[str, str]:
    """Record the inputs that were given no law, and those whose runs are whole numbers."""
    names = plan.header.names
    laws = plan.request.laws
    assumed = [name for name in names if name in laws.assumed]
    whole = [
        name
        for name, law, marginal in zip(names, laws.joint.by_input, marginals or [], strict=False)
        if name in laws.assumed and isinstance(law, Uniform) and is_whole(marginal.values)
    ]
    return {"assumed_laws": json.dumps(assumed), "whole_numbers": json.dumps(whole)}


def _chain_caveats(
    plan: Plan, totals: np.ndarray, chain: np.ndarray, others: list[Caveat]
) -> list[Caveat]:
    """Compare the chains on `totals` (draw, output, entry), for each output that is well fitted."""
    is_varying = ~np.isnan(totals[:, :, 0]).all(axis=1)
    by_chain = convergence.arrange_by_chain(chain, is_varying)
    if by_chain is None:
        return []
    totals = np.nan_to_num(totals)
    gaps = np.ptp([totals[draws].mean(axis=0) for draws in by_chain], axis=0)
    gaps[trust.is_poorly_fitted(plan.header)] = 0
    widest = np.argsort(-gaps, axis=None, kind="stable")[:_MOST_DIAGNOSED]
    outputs, entries = np.unravel_index(widest[gaps.flat[widest] > trust.WIDE_GAP], gaps.shape)

    diagnosed = convergence.diagnose(totals[:, outputs, entries].T[:, by_chain])
    table = pd.DataFrame(diagnosed, np.array(plan.request.names)[entries], convergence.STATISTICS)
    if plan.header.outputs:
        table["output"] = np.array(trust.output_names(plan.header))[outputs]
    others = [caveat for caveat in others if caveat.code != "poor_outputs"]
    return trust.chain_caveats(table, len(np.unique(chain)), plan.header.sampler, others)


def _held_out_error(plan: Plan) -> dict[str, str]:
    """Record each output's squared error in cross-validation, for the bounds of a report."""
    held_out = plan.store.held_out()
    if held_out is None:
        return {}
    errors = map(squared_error, held_out.held_out_observed.T, held_out.held_out_mean.T)
    rounded = [[float(f"{number:.4g}") for number in pair] for pair in errors]
    return {"held_out_error": json.dumps(rounded)}


def _some_totals(plan: Plan, totals_of: TotalsOf) -> tuple[np.ndarray, np.ndarray]:
    """Return totals (draw, output, entry) of evenly spaced chunks, and each draw's chain."""
    chunk_values = plan.chunking.draws * plan.header.n_outputs * plan.request.n_entries
    count = min(max(-(-_MOST_VALUES // chunk_values), 2), plan.n_chunks)
    chunks = np.linspace(0, plan.n_chunks - 1, count).astype(int).tolist()
    chain = plan.store.chains()[plan.draws]
    totals = np.concatenate([totals_of(chunk) for chunk in chunks])
    return totals, np.concatenate([chain[plan.rows_of_chunk(chunk)] for chunk in chunks])


def _mean_over_draws(totals: np.ndarray) -> np.ndarray:
    """Average over the draws that are not constant. Where none is left, the mean is NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(totals, axis=0) / np.sum(~np.isnan(totals), axis=0))


def _totals_under(plan: Plan, law: JointLaw) -> np.ndarray:
    """Estimate the mean totals (output, entry) under another law, from a few stretches of draws."""
    store = plan.store
    affordable = max(_MOST_NODES * store.n_draws // store.n_nodes, 1)
    count = min(_STRETCHES, affordable, store.n_draws)
    length = min(_STRETCH_DRAWS, affordable // count, store.n_draws // count)
    starts = evenly_spaced(store.n_draws, count, "draws").tolist()
    stretches = [store.draw_range(first, first + length) for first in starts]
    asked = SpectrumRequest(law, Wanted(2, [], []), count * length)
    items = list(zip(stretches, sum_large_draws(asked, stretches), strict=True))
    totals = run_tasks(_totals, asked, items, "Checking the assumed laws")
    return _mean_over_draws(np.concatenate(totals))


def _totals(asked: SpectrumRequest, item: tuple[DrawRange, dict[int, Interactions]]) -> np.ndarray:
    return decompose(asked, *item).values["total_order"]
