"""What soft trees cost beside the classic model: CPU time of the whole job, and memory by rows.

Run with `python -m benchmarks.soft`.
"""

import tempfile
import time
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

import bartsobol as bs
from benchmarks.common import (
    FRIEDMAN_FIRST_ORDER,
    describe_machine,
    friedman_runs,
    row,
    run_command,
)

CLIMATE = files("bartsobol") / "data" / "climate"
MODELS = ("soft", "classic")


class Job(NamedTuple):
    """A table to fit, with its true first-order indices."""

    x: Any
    y: Any
    laws: dict | None
    first_order: np.ndarray
    repeats: int


def whole_job(x, y, laws, model, **options):
    """Return the CPU time of a fit and its analysis, and the mean first-order indices."""
    start = time.process_time()
    result = bs.analyze(bs.fit(x, y, model=model, **options), laws)
    return time.process_time() - start, result["first_order"].mean("draw").values


def cpu_time():
    climate = pd.read_csv(CLIMATE / "runs.csv")
    reference = pd.read_csv(CLIMATE / "reference.csv", index_col="variable")
    ranges = {name: (ends["low"], ends["high"]) for name, ends in reference.iterrows()}
    climate_truth = reference["first_order"].values
    friedman_truth = np.pad(FRIEDMAN_FIRST_ORDER, (0, 5))
    jobs = {
        "climate, 110 rows": Job(climate, "warming_2100", ranges, climate_truth, 3),
        "Friedman, 300 rows": Job(*friedman_runs(300, 10, 0), None, friedman_truth, 3),
        "Friedman, 10,000 rows": Job(*friedman_runs(10_000, 10, 0), None, friedman_truth, 1),
    }
    # The first use of each model loads compiled code.
    for model in MODELS:
        whole_job(*friedman_runs(50, 10, 0), None, model, draws=4, burn=4)

    row("default fit and analysis: CPU seconds; L1 error", *MODELS, "ratio", *MODELS)
    for name, job in jobs.items():
        times = {model: [] for model in MODELS}
        errors = {}
        for _ in range(job.repeats):
            for model in MODELS:
                seconds, first_order = whole_job(job.x, job.y, job.laws, model)
                times[model].append(seconds)
                errors[model] = f"{abs(first_order - job.first_order).sum():.4f}"
        soft, classic = (np.median(times[model]) for model in MODELS)
        row(name, f"{soft:.1f}", f"{classic:.1f}", f"{soft / classic:.2f}", *errors.values())


def memory(folder):
    """A short chain reaches its peak, since its arrays are made at their full size."""
    row("\none short chain: peak megabytes", *MODELS)
    for rows in (1000, 50_000, 100_000):
        x, y = friedman_runs(rows, 10, 0)
        pd.DataFrame(x).add_prefix("x").assign(y=y).to_csv(folder / "runs.csv", index=False)
        job = ["fit", folder / "runs.csv", "--response", "y", "--workers", 1, "--chains", 1]
        job += ["--burn", 40, "--draws", 10, "--thin", 1, "--overwrite", "-o", folder / "fit"]
        row(f"{rows:,} rows", *(f"{run_command(*job, '--model', m)[1]:.0f}" for m in MODELS))


if __name__ == "__main__":
    describe_machine()
    with dask.config.set(num_workers=1), warnings.catch_warnings(action="ignore"):
        cpu_time()
    with tempfile.TemporaryDirectory() as temporary:
        memory(Path(temporary))
