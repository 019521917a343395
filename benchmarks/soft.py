"""What soft trees cost beside the classic model: CPU time of the whole job, and memory by rows.

Run with `python -m benchmarks.soft`.
"""

import tempfile
import time
import warnings
from importlib.resources import files
from pathlib import Path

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


def whole_job(x, y, laws, model, **options):
    start = time.process_time()
    result = bs.analyze(bs.fit(x, y, model=model, **options), laws)
    return time.process_time() - start, result["first_order"].mean("draw").values


def cpu_time():
    climate = pd.read_csv(CLIMATE / "runs.csv")
    reference = pd.read_csv(CLIMATE / "reference.csv", index_col="variable")
    ranges = {name: (own["low"], own["high"]) for name, own in reference.iterrows()}
    truth = np.pad(FRIEDMAN_FIRST_ORDER, (0, 5))
    jobs = {
        "climate, 110 rows": (climate, "warming_2100", ranges, reference["first_order"].values, 3),
        "Friedman, 300 rows": (*friedman_runs(300, 10, 0), None, truth, 3),
        "Friedman, 10,000 rows": (*friedman_runs(10_000, 10, 0), None, truth, 1),
    }
    for model in MODELS:
        whole_job(*friedman_runs(50, 10, 0), None, model, draws=4, burn=4)
    row("default fit and analysis: CPU seconds; L1 error", *MODELS, "ratio", *MODELS)
    for name, (x, y, laws, first_order, repeats) in jobs.items():
        runs = [[whole_job(x, y, laws, model) for model in MODELS] for _ in range(repeats)]
        soft, classic = np.median([[seconds for seconds, _ in each] for each in runs], axis=0)
        errors = (f"{abs(found - first_order).sum():.4f}" for _, found in runs[0])
        row(name, f"{soft:.1f}", f"{classic:.1f}", f"{soft / classic:.2f}", *errors)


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
