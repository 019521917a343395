"""Run a plan and return the result in memory."""

import os

import numpy as np
import xarray as xr

from bartsobol.analysis.chunk import Question, decompose
from bartsobol.analysis.plan import Plan
from bartsobol.execution import run_tasks
from bartsobol.results import labelled
from bartsobol_engine.errors import InputError, byte_size
from bartsobol_engine.indices import count_constant, highest_order, set_indices
from bartsobol_engine.tally import largest, merge_tallies, tally_interactions


def run_in_memory(plan: Plan) -> xr.Dataset:
    _require_room(8 * plan.request.values_per_draw * plan.store.n_draws)
    outcomes = run_tasks(decompose, Question.of(plan), plan.chunks(), "Computing indices")
    spectra = [spectrum for spectrum, _ in outcomes]
    tally = merge_tallies([tally_interactions(each, plan.store.n_draws) for each in spectra])
    listed = plan.listed_sets(largest(tally, plan.request.top).members)
    max_order = max(listed.shape[1], *map(highest_order, spectra))
    chunks = [own | set_indices(each, listed, max_order)._asdict() for each, own in outcomes]
    del outcomes
    values = {name: np.concatenate([c.pop(name) for c in chunks]) for name in list(chunks[0])}
    attrs = plan.attributes() | {"constant_draws": sum(map(count_constant, spectra))}
    return labelled(values, plan.coordinates(listed, max_order), attrs)


def _require_room(size: int) -> None:
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return
    # Joining the chunks takes a second copy for a moment.
    if 2 * size > memory:
        raise InputError(
            f"The result would take {byte_size(size)}, too much for this machine's memory. "
            "Write it to a store with out= (-o), or list fewer sets."
        )
