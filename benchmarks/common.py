"""Timing, reporting and inputs that the benchmarks share."""

import itertools
import os
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import stats

import bartsobol as bs
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import locate
from bartsobol_storage.stores.posterior import seal_posterior, write_part
from bartsobol_storage.stores.schema import POSTERIOR

DATA = Path(__file__).parents[1] / "tests" / "data"
FRIEDMAN_VARIANCE = 23.82646
FRIEDMAN_FIRST_ORDER = [0.1973, 0.1973, 0.0933, 0.3498, 0.0874]
os.environ["BARTSOBOL_PROGRESS"] = "0"


def describe_machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = model[1] if model else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def seconds(action, repeats=5):
    """Return the median time of an action, after one run that is not timed."""
    action()
    return float(np.median([seconds_once(action) for _ in range(repeats)]))


def seconds_once(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def row(label, *figures):
    print(f"{label:<58}" + "".join(f"{figure:>16}" for figure in figures), flush=True)


def friedman_runs(rows, inputs, seed):
    rng = np.random.default_rng(seed)
    x = stats.qmc.LatinHypercube(inputs, rng=rng).random(rows)
    f = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    return x, f + rng.normal(0, np.sqrt(FRIEDMAN_VARIANCE / 10), rows)


def write_store(path, header, batches):
    """Write made-up batches through the package's own writer."""
    target = Ledger(locate(path), POSTERIOR, {"benchmark": str(path)})
    target.claim(1)
    seal_posterior(
        target, [write_part(target, 0, header.model, batches, {})], header, None, "benchmark"
    )
    return bs.read(path)


def repeated_store(path, n_draws):
    """Write the 500 draws of the 10-input OpenBT posterior over and over."""
    store = bs.read(DATA / "openbt_p10" / "posterior.obt")._store
    (batch,) = store.batches()
    return write_store(path, store.header, itertools.repeat(batch, n_draws // store.n_draws))


def run_command(*arguments):
    """Run the command line, and return its seconds and its peak memory in megabytes."""
    start = time.perf_counter()
    # A child's peak starts from its parent's, so a small process stands in between.
    launcher = (
        "import os, subprocess, sys\n"
        "child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)\n"
        "_, status, usage = os.wait4(child.pid, 0)\n"
        "print(usage.ru_maxrss); sys.exit(status and 1)"
    )
    command = [sys.executable, "-c", launcher, sys.executable, "-m", "bartsobol", *arguments]
    peak = subprocess.check_output(list(map(str, command)))
    return time.perf_counter() - start, int(peak) / (1e6 if sys.platform == "darwin" else 1e3)
