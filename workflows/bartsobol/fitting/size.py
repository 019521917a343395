"""Refuse a fit that could never finish, and give an estimate before a long one."""

import numpy as np

from bartsobol.arguments import memory_size
from bartsobol.fitting.settings import CHOICES, CLASSIC, FitOptions
from bartsobol_engine.errors import InputError, byte_size, duration, warn
from bartsobol_engine.messages import worded
from bartsobol_storage.inputs.runs import Runs

_LONG_SECONDS = 1800
_LONGEST_CHAIN = 30 * 86_400
_MOST_BYTES = 5e11
_MOST_CHAINS = 100_000


def check_size(runs: Runs, options: FitOptions) -> None:
    """Refuse a fit that cannot be made, and warn of one that will take long."""
    if options.model != CLASSIC:
        _require_moderate_units(runs)
    if estimate := check_cost(options, len(runs.y), len(runs.columns)):
        kept = "{estimate} With {out=}, a stopped fit keeps its finished chains."
        warn(worded(kept, estimate=estimate))


def check_cost(options: FitOptions, n_rows: int, n_inputs: int) -> str:
    """Refuse what is absurd. Return an estimate in words if the fit is merely long."""
    schedule = options.schedule
    cost = CHOICES[options.model].cost(options.settings.trees, n_rows, n_inputs)
    if cost.memory > memory_size():
        raise InputError(
            worded(
                "A chain of {n_trees:,} trees on {n_rows:,} rows would need about {size} of "
                "memory, more than this machine has. Lower {trees=}.",
                n_trees=options.settings.trees,
                n_rows=n_rows,
                size=byte_size(cost.memory),
            )
        )
    n_draws = schedule.draws * schedule.chains
    seconds = schedule.iterations * cost.seconds
    n_bytes = n_draws * cost.draw_bytes
    estimate = (
        f"{schedule.chains:,} chain(s) of {schedule.iterations:,} iterations will take roughly "
        f"{duration(seconds)} each, and their {n_draws:,} draws {byte_size(n_bytes)}."
    )
    if seconds > _LONGEST_CHAIN or n_bytes > _MOST_BYTES or schedule.chains > _MOST_CHAINS:
        too_much = "{estimate} That is too much: lower {draws=}, {thin=}, {burn=} or {chains=}."
        raise InputError(worded(too_much, estimate=estimate))
    return estimate if seconds * schedule.chains > _LONG_SECONDS else ""


def _require_moderate_units(runs: Runs) -> None:
    """Refuse an input so large or small that a gate's width would vanish or overflow."""
    for name, (values, _) in zip(runs.header.names, runs.marginals, strict=True):
        if len(values) > 1 and not 1e-290 < np.ptp(values / 2) < 1e290:
            raise InputError(f"The input {name!r} is too large or small. Change its units.")
