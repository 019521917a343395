"""Refuse a fit that could never finish, and give an estimate before a long one."""

import numpy as np

from bartsobol.arguments import memory_size
from bartsobol.fitting.settings import CHOICES, CLASSIC, FitOptions
from bartsobol_engine.errors import InputError, byte_size, duration, warn
from bartsobol_storage.inputs.runs import Runs

_LONG_SECONDS = 1800
_LONGEST_CHAIN = 30 * 86_400
_MOST_BYTES = 5e11
_MOST_CHAINS = 100_000


def check_size(runs: Runs, options: FitOptions) -> None:
    if options.model != CLASSIC:
        _require_moderate_units(runs)
    if estimate := check_cost(options, len(runs.y), len(runs.columns)):
        warn(f"{estimate} With out=, a stopped fit keeps its finished chains.")


def check_cost(options: FitOptions, n_rows: int, n_inputs: int) -> str:
    """Refuse what is absurd. Return an estimate if the fit is merely long."""
    schedule, trees = options.schedule, options.settings.trees
    cost = CHOICES[options.model].cost(trees, n_rows, n_inputs)
    draws = schedule.draws * schedule.chains
    if cost.memory > memory_size():
        raise InputError(
            f"A chain of {trees:,} trees on {n_rows:,} rows would need about "
            f"{byte_size(cost.memory)} of memory, more than this machine has. Lower trees=."
        )
    seconds, size = schedule.iterations * cost.seconds, draws * cost.draw_bytes
    estimate = (
        f"{schedule.chains:,} chain(s) of {schedule.iterations:,} iterations will take roughly "
        f"{duration(seconds)} each, and their {draws:,} draws {byte_size(size)}."
    )
    if seconds > _LONGEST_CHAIN or size > _MOST_BYTES or schedule.chains > _MOST_CHAINS:
        raise InputError(f"{estimate} That is too much: lower draws=, thin=, burn= or chains=.")
    return estimate if seconds * schedule.chains > _LONG_SECONDS else ""


def _require_moderate_units(runs: Runs) -> None:
    """A gate's width is a multiple of its input's span, and must neither vanish nor overflow."""
    for name, (values, _) in zip(runs.header.names, runs.marginals, strict=True):
        if len(values) > 1 and not 1e-290 < np.ptp(values / 2) < 1e290:
            raise InputError(f"The input {name!r} is too large or small. Change its units.")
