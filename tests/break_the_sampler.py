"""Break each sampler on purpose, one way at a time, and name a test that notices.

Run with `python -m tests.break_the_sampler [hard | soft]`. Each case compiles afresh.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
TESTS = {"hard": "test_sampler.py", "soft": "test_soft_sampler.py"}


class Fault(NamedTuple):
    """A text that occurs once in a file of the engine, and what to put in its place."""

    sampler: str
    file: str
    right: str
    wrong: str
    tests: str = ""  # which to run, as pytest's -k takes them


def hard(module, right, wrong):
    return Fault("hard", f"hard/sampler/{module}.py", right, wrong)


def soft(module, right, wrong, tests):
    return Fault("soft", f"soft/sampler/{module}.py", right, wrong, tests)


FAULTS = [
    hard("moves", "prior.prune_chance / twigs_after", "prior.prune_chance"),
    hard("moves", "odds = 1 / _grow_odds", "odds = 1.3 / _grow_odds"),
    hard("moves", " - split_gain(chain, old_left, old_right)", ""),
    Fault("hard", "sampling/sparsity.py", " + b * math.log1p(-share)", " + math.log1p(-share)"),
    hard("parameters", "(prior.sigma_df + len(residual)) / 2", "len(residual) / 2"),
    # Growing, pruning, replacing, shifting, stretching, a new width and a level: each move in turn.
    soft("moves", "chances[_GROW] / 2", "chances[_GROW]", "grow"),
    soft("moves", "return size, -by_input - ", "return size, -", "prune"),
    soft(
        "moves", "log_odds -= rules.input_log_odds(", "rules.input_log_odds(", "exact and replace"
    ),
    soft("rules", "_cell_length(knots, old_cut) / _cell_length(knots, new_cut)", "1.0", "shift"),
    soft("rules", "return by_width + ", "return by_width / 2 + ", "stretch"),
    soft("moves", "log_odds = 0.0", "log_odds = -0.5 * (top.width == 0)", "width"),
    soft("rules", "math.log((n_levels - n_on_its_side + 1) / n_on_its_side)", "0.0", "level"),
    soft("moves", "math.log(n_nodes / (n_nodes + len(proposed) - len(current)))", "0.0", "grow"),
    soft("parameters", "(n_rows + 1) / 2", "n_rows / 2", "geweke"),
    soft("parameters", " + math.log(old_variance / new_variance)", "", "geweke"),
    soft("chain", "factor.refactor(regression, 1.0)", "factor.refactor(regression, 2.0)", "geweke"),
]


def failing_tests(fault):
    """Run a sampler's tests on a copy of the engine that has a fault. Name the first to fail."""
    with tempfile.TemporaryDirectory() as folder:
        engine = shutil.copytree(ROOT / "engine", Path(folder) / "engine")
        source = engine / "bartsobol_engine" / fault.file
        assert source.read_text().count(fault.right) == 1
        source.write_text(source.read_text().replace(fault.right, fault.wrong))
        env = os.environ | {"PYTHONPATH": str(engine), "NUMBA_CACHE_DIR": folder, "COLUMNS": "300"}
        options = ["-qx", "--tb=no", "-m", "", "-k", fault.tests]
        command = [sys.executable, "-m", "pytest", *options, f"tests/engine/{TESTS[fault.sampler]}"]
        printed = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True).stdout
    # Only a failed assertion counts, and not a fault that keeps the sampler from running.
    noticed = re.findall(r"^FAILED \S+::(.*) - (?:assert|Assert)", printed, re.M)
    if not noticed:
        print(printed)
    return noticed


if __name__ == "__main__":
    samplers = sys.argv[1:] or TESTS
    if not set(samplers) <= set(TESTS):
        sys.exit(__doc__)
    for fault in FAULTS:
        if fault.sampler in samplers:
            noticed = failing_tests(fault)
            print(f"{fault.right!r} -> {fault.wrong!r}", *noticed, sep="\n    ", flush=True)
            if not noticed:
                sys.exit("No test noticed.")
