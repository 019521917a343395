"""Find every warning about a result, for its attributes."""

import functools
import json
from collections.abc import Callable

import numpy as np
import pandas as pd

from bartsobol.analysis.chunk import SpectrumRequest, decompose
from bartsobol.analysis.deep import sum_large_draws
from bartsobol.analysis.plan import Plan, evenly_spaced
from bartsobol.execution import run_tasks
from bartsobol.results import convergence
from bartsobol.trust import results as trust
from bartsobol.trust.blocks import block_caveats, is_answered
from bartsobol.trust.laws import law_caveats
from bartsobol_engine.checks.columns import is_whole
from bartsobol_engine.checks.quality import squared_error
from bartsobol_engine.laws import JointLaw, Uniform
from bartsobol_engine.terms.spectrum import Interactions, Wanted
from bartsobol_storage.inputs.header import Caveat
from bartsobol_storage.stores.draws import DrawRange

# Of a larger result, the checks read some chunks only.
_MOST_VALUES = 1 << 23
# Under other laws, a few stretches of draws give the mean to about 0.01.
_STRETCHES, _STRETCH_DRAWS, _MOST_NODES = 16, 8, 1 << 20
# R-hat is slow, so it is found for the widest gaps between chains only.
_MOST_DIAGNOSED = 200


def check_result(
    plan: Plan, totals_of: Callable[[int, slice], np.ndarray], constant_draws: int
) -> dict[str, str]:
    """`totals_of` reads the total indices of a chunk, given its number and its draws."""
    header, laws, marginals = plan.header, plan.request.laws, plan.store.marginals()
    totals, chain = _some_totals(plan, totals_of)
    means = _mean(totals, 0)
    found = [each for each in trust.posterior_caveats(header) if not is_answered(each, laws.blocks)]
    found += laws.caveats
    found += block_caveats(laws.blocks, len(header.inputs), plan.copula.error if plan.copula else 0)
    found += law_caveats(header, marginals, laws, means, functools.partial(_totals_under, plan))
    found += trust.constant_caveats(constant_draws, len(plan.draws))
    found += _chain_caveats(plan, totals, chain, found)
    whole = [
        name
        for name, law, marginal in zip(
            header.names, laws.joint.by_input, marginals or [], strict=False
        )
        if name in laws.assumed and isinstance(law, Uniform) and is_whole(marginal.values)
    ]
    assumed = [name for name in header.names if name in laws.assumed]
    notes = {"assumed_laws": json.dumps(assumed), "whole_numbers": json.dumps(whole)}
    return notes | _held_out_error(plan) | trust.as_attributes(found)


def _chain_caveats(
    plan: Plan, totals: np.ndarray, chain: np.ndarray, others: list[Caveat]
) -> list[Caveat]:
    """Compare the chains on `totals` (draw, output, input), for each output that is well fitted."""
    by_chain = convergence.arrange_by_chain(chain, ~np.isnan(totals[:, :, 0]).all(axis=1))
    if by_chain is None:
        return []
    totals = np.nan_to_num(totals)
    gaps = np.ptp([totals[draws].mean(axis=0) for draws in by_chain], axis=0)
    gaps[trust.is_poorly_fitted(plan.header)] = 0
    widest = np.argsort(-gaps, axis=None, kind="stable")[:_MOST_DIAGNOSED]
    outputs, inputs = np.unravel_index(widest[gaps.flat[widest] > trust.WIDE_GAP], gaps.shape)
    diagnosed = convergence.diagnose(totals[:, outputs, inputs].T[:, by_chain])
    table = pd.DataFrame(diagnosed, np.array(plan.request.names)[inputs], convergence.STATISTICS)
    if plan.header.outputs:
        table["output"] = np.array(trust.output_names(plan.header))[outputs]
    others = [each for each in others if each.code != "poor_outputs"]
    return trust.chain_caveats(table, len(np.unique(chain)), plan.header.sampler, others)


def _held_out_error(plan: Plan) -> dict[str, str]:
    """Record each output's squared error in cross-validation, for the bounds of a report."""
    if (held_out := plan.store.held_out()) is None:
        return {}
    errors = map(squared_error, held_out.held_out_observed.T, held_out.held_out_mean.T)
    return {"held_out_error": json.dumps([[float(f"{x:.4g}") for x in each] for each in errors])}


def _some_totals(
    plan: Plan, totals_of: Callable[[int, slice], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return totals (draw, output, input) of evenly spaced chunks, and each draw's chain."""
    n_draws, step = len(plan.draws), plan.chunking.draws
    n_chunks = -(-n_draws // step)
    count = min(
        max(-(-_MOST_VALUES // (step * plan.request.n_entries * plan.header.n_outputs)), 2),
        n_chunks,
    )
    chosen = np.linspace(0, n_chunks - 1, count).astype(int).tolist()
    draws, chain = (
        [slice(at * step, min((at + 1) * step, n_draws)) for at in chosen],
        plan.store.chains()[plan.draws],
    )
    totals = np.concatenate(list(map(totals_of, chosen, draws)))
    totals = totals.reshape(len(totals), plan.header.n_outputs, -1)
    return totals, np.concatenate([chain[each] for each in draws])


def _mean(totals: np.ndarray, axis: int) -> np.ndarray:
    """Average over what is not constant. If nothing is left, there is no mean."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(totals, axis) / np.sum(~np.isnan(totals), axis))


def _totals_under(plan: Plan, law: JointLaw) -> np.ndarray:
    store = plan.store
    affordable = max(_MOST_NODES * store.n_draws // store.n_nodes, 1)
    count = min(_STRETCHES, affordable, store.n_draws)
    length = min(_STRETCH_DRAWS, affordable // count, store.n_draws // count)
    starts = evenly_spaced(store.n_draws, count, "draws").tolist()
    stretches = [store.draw_range(first, first + length) for first in starts]
    asked = SpectrumRequest(law, Wanted(2, [], []), count * length)
    items = list(zip(stretches, sum_large_draws(asked, stretches), strict=True))
    totals = np.concatenate(run_tasks(_totals, asked, items, "Checking the assumed laws"))
    return _mean(totals.reshape(count * length, -1, law.n_factors), 0)


def _totals(asked: SpectrumRequest, item: tuple[DrawRange, dict[int, Interactions]]) -> np.ndarray:
    return decompose(asked, *item)[2]["total_order"]
