"""The paper's comparator, `tgp::sens`, on the same small data sets.

Run with `python -m benchmarks.tgp`. It needs R with the package tgp (Debian: r-cran-tgp).
"""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import bartsobol as bs
from bartsobol_engine.study.designs import maximin_design
from bartsobol_engine.study.known_functions import paper_function
from benchmarks.common import describe_machine, row

INPUTS, ROWS = 5, 50
SENS = """
d <- read.csv("runs.csv", header = FALSE); p <- ncol(d) - 1; set.seed(1)
taken <- system.time(s <- tgp::sens(d[1:p], d[[p + 1]], nn.lhs = 100, model = tgp::btgp, verb = 0,
  rect = cbind(rep(0, p), 1), shape = rep(1, p), mode = rep(0.5, p)))
write.table(cbind(s$sens$S, s$sens$T, taken[[3]]), "out.txt", row.names = FALSE, col.names = FALSE)
"""


def theirs(x, y):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder) / "runs.csv", np.column_stack([x, y]), delimiter=",")
        subprocess.run(["Rscript", "-e", SENS], cwd=folder, check=True, capture_output=True)
        out = np.loadtxt(Path(folder) / "out.txt")
    return out[:, :INPUTS], out[:, INPUTS:-1], out[0, -1]


def ours(x, y):
    start = time.perf_counter()
    result = bs.analyze(bs.fit(x, y, model="classic"), {f"x{n + 1}": (0, 1) for n in range(INPUTS)})
    return result["first_order"].values, result["total_order"].values, time.perf_counter() - start


if __name__ == "__main__":
    describe_machine()
    row(f"{INPUTS} inputs, {ROWS} rows, noise 0.1", "L1, first", "L1, total", "seconds")
    rng = np.random.default_rng(0)
    ours(rng.random((ROWS, INPUTS)), rng.random(ROWS))
    for name in ("friedman", "bratley", "morris"):
        known = paper_function(name)
        x = maximin_design(ROWS, INPUTS, rng)
        y = known.function(x) + rng.normal(0, np.sqrt(0.1 * known.variance), ROWS)
        for label, method in (("bartsobol", ours), ("tgp", theirs)):
            first, total, taken = method(x, y)
            errors = (abs(first - known.first_order), abs(total - known.total_order))
            row(
                f"{name}: {label}", *(f"{e.sum(axis=1).mean():.3f}" for e in errors), f"{taken:.1f}"
            )
