"""Compile what follows a fit in a second process, while the first compiles the sampler."""

import atexit
import contextlib
import functools
import gc
import subprocess
import sys

import numpy as np

from bartsobol_engine.compiling.code_cache import is_first_time
from bartsobol_engine.laws import JointLaw, Uniform
from bartsobol_engine.models import MODELS, SOFT
from bartsobol_engine.soft.trees import with_gates
from bartsobol_engine.terms.indices import input_indices, set_indices
from bartsobol_engine.terms.tally import tally_interactions
from bartsobol_engine.terms.trees import AT_MOST, make_draws, ordered_rules


@functools.cache
def compile_ahead(kind: str) -> None:
    """Start that process, the first time that a machine fits this kind of model."""
    if is_first_time(kind) and sys.executable and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError):
            quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
            # Without -P, a file in the working folder could stand in for a module.
            helper = subprocess.Popen([sys.executable, "-P", "-m", __name__, kind], **quiet)  # type: ignore[call-overload]
            atexit.register(lambda: (helper.kill(), helper.wait()))


def _exercise(kind: str) -> None:
    rules, count = ordered_rules(np.arange(2), np.full(2, 0.5), AT_MOST), 1 << 14
    is_leaf = np.tile([False, True, False, True, True], count)
    draws = make_draws(
        np.full(count, 5), is_leaf, rules.take(np.arange(2 * count) % 2), np.arange(3.0 * count)
    )
    model, run = MODELS[kind], (with_gates(draws) if kind == SOFT else draws).between(0, 2)
    run = model.from_streams(model.to_streams(run), 0.0, 1.0, np.zeros(2, np.int64))
    model.predict(run, np.zeros((2, 2)))
    found = model.decompose([run], 2, JointLaw([Uniform(0, 1)] * 2))
    input_indices(found, 2)
    set_indices(found.spectrum, tally_interactions(found.spectrum, 2).members, 2)


if __name__ == "__main__":
    gc.disable()
    _exercise(sys.argv[1])
