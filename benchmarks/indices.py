"""The cost of a draw's indices on one core, beside OpenBT and Monte Carlo.

Run with `python -m benchmarks.indices`.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from importlib.resources import files
from pathlib import Path

import dask
import numpy as np
from scipy import stats

import bartsobol as bs
from bartsobol_engine.hard.spectrum.compute import compute_spectrum
from bartsobol_engine.laws import JointLaw, Uniform
from bartsobol_engine.models import MODELS, SOFT
from bartsobol_engine.terms.indices import highest_order, input_indices, set_indices
from bartsobol_engine.terms.sets import sets_up_to, stack_sets
from bartsobol_engine.terms.tally import largest_of, tally_interactions
from bartsobol_engine.terms.trees import LEAF
from benchmarks import openbt
from benchmarks.common import (
    DATA,
    describe_machine,
    friedman_runs,
    repeated_store,
    row,
    seconds,
    seconds_once,
)

STORE_DRAWS = 100_000
CLIMATE = files("bartsobol") / "data" / "climate" / "runs.csv"
DEPENDENCIES = "dask.array, fsspec, numba, pandas, rdata, rich.console, typer, xarray, zarr"


def load(name):
    posterior = bs.read(DATA / name / "posterior.obt")
    (batch,) = posterior._store.batches()
    return posterior, batch.draws


def shuffled(draws, n_draws):
    """Make draws from the same trees in fresh orders, which no branch predictor can learn."""
    is_leaf = draws.node == LEAF
    surplus = np.maximum.accumulate(np.cumsum(np.where(is_leaf, 1, -1)).clip(0))
    ends = np.flatnonzero(np.diff(surplus, prepend=0)) + 1
    trees = np.split(np.arange(len(is_leaf)), ends[:-1])
    per_draw = len(trees) // draws.n_draws
    rng = np.random.default_rng(0)
    origin = np.arange(n_draws) % draws.n_draws
    nodes = np.concatenate(
        [trees[d * per_draw + t] for d in origin for t in rng.permutation(per_draw)]
    )
    leaf = draws.leaf[(np.cumsum(is_leaf) - 1)[nodes[is_leaf[nodes]]]]
    return draws._replace(node_count=draws.node_count[origin], node=draws.node[nodes], leaf=leaf)


def kernel_seconds(posterior, draws):
    """Time every variable of the default result: the spectrum, and all the sums over it."""
    law = JointLaw([Uniform(*ends) for ends in posterior.ranges.values()])
    spectrum = compute_spectrum([draws], draws.n_draws, law).spectrum
    top = largest_of(100, [tally_interactions(spectrum, draws.n_draws)]).members
    listed = stack_sets([sets_up_to(1, law.n_factors), top])
    max_order = highest_order(spectrum)

    def compute():
        found = compute_spectrum([draws], draws.n_draws, law)
        input_indices(found, law.n_factors)
        set_indices(found.spectrum, listed, max_order)

    return seconds(compute, 101) / draws.n_draws


def store_seconds(folder):
    """Return a draw's time from store to store, and for reading alone."""
    posterior = repeated_store(folder / "posterior", STORE_DRAWS)
    outs = (folder / f"result-{number}" for number in itertools.count())

    def read_only():
        for _ in bs.read(folder / "posterior")._store.draw_range(0, STORE_DRAWS).read():
            pass

    with dask.config.set(num_workers=1):
        whole = seconds(lambda: bs.analyze(folder / "posterior", out=next(outs)), 3)
    return whole / posterior.n_draws, seconds(read_only, 3) / posterior.n_draws


def monte_carlo(posterior, draws, exact, n):
    """Return the time of scipy's estimate for one draw, and its largest error in any index."""
    laws = [stats.uniform(low, high - low) for low, high in posterior.ranges.values()]
    first_draw = draws.between(0, 1)
    predict = MODELS[posterior._store.header.model].predict
    estimates = []

    def function(x):
        return predict(first_draw, x.T)

    def estimate():
        estimates.append(stats.sobol_indices(func=function, n=n, dists=laws, rng=0))

    time = seconds(estimate, 1)
    measures = ("first_order", "total_order")
    errors = [getattr(estimates[0], name) - exact[name].values for name in measures]
    return time, np.abs(errors).max()


def start_up_seconds(folder):
    """Return the time of a small job with everything compiled, and of its imports alone."""
    outs = (folder / f"small-{number}" for number in itertools.count())
    job = [sys.executable, "-m", "bartsobol", "analyze", DATA / "openbt_friedman" / "posterior.obt"]

    def run(*command):
        return seconds_once(lambda: subprocess.run(command, check=True, capture_output=True))

    pairs = [
        (run(*job, "-o", next(outs)), run(sys.executable, "-c", f"import {DEPENDENCIES}"))
        for _ in range(8)
    ]
    return np.median(pairs[1:], axis=0)


def first_run_seconds(folder):
    """Fit and analyse a table with nothing compiled, and then again."""
    job = [sys.executable, "-m", "bartsobol", "analyze", CLIMATE, "--response", "warming_2100"]
    options = {
        "env": os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
        "capture_output": True,
    }
    return [seconds_once(lambda: subprocess.run(job, check=True, **options)) for _ in range(2)]


def soft_seconds(posterior, draws):
    """Time a soft draw's spectrum, and the indices of its inputs."""
    law = JointLaw([Uniform(*ends) for ends in posterior.ranges.values()])

    def compute():
        input_indices(MODELS[SOFT].decompose([draws], draws.n_draws, law), law.n_factors)

    return seconds(compute) / draws.n_draws


def soft_draws():
    row("\na soft draw, one core: microseconds", "exact", "scipy, n=1,024", "ratio", "its error")
    for n_inputs in (10, 100, 1000):
        posterior = bs.fit(*friedman_runs(1000, n_inputs, 0), chains=1)
        (batch,) = posterior._store.batches()
        draws = batch.draws
        exact_time = soft_seconds(posterior, draws)
        label = f"{n_inputs:,} inputs, {len(draws.width) / draws.n_draws:.0f} splits"
        figures = [f"{1e6 * exact_time:.0f}"]
        # With more inputs, scipy would hold a billion numbers.
        if n_inputs <= 100:
            exact = bs.analyze(posterior).isel(draw=0)
            time, error = monte_carlo(posterior, draws, exact, 2**10)
            figures += [f"{1e6 * time:,.0f}", f"{time / exact_time:,.0f}", f"{error:.3f}"]
        row(label, *figures)


def main():
    describe_machine()
    p10, draws = load("openbt_p10")
    p100, wide_draws = load("openbt_p100")
    exact = bs.analyze(p10).isel(draw=0)
    peer = None
    if openbt.is_available():
        peer, totals = openbt.run(DATA / "openbt_p10" / "posterior.obt", [*p10.ranges.values()], 8)
        np.testing.assert_allclose(totals, exact["total_order"], atol=1e-6)
    else:
        print("openbtsobol or mpirun is not on PATH, so OpenBT is not timed.\n")

    def compare(label, time):
        row(label, f"{1e6 * time:,.1f}", f"{peer / time:,.0f}" if peer else "")

    row("10 inputs, 200 trees, one core", "microseconds", "times OpenBT")
    if peer:
        compare("OpenBT: first, second and total order", peer)
    kernel = kernel_seconds(p10, draws)
    compare("kernel: all indices", kernel)
    with tempfile.TemporaryDirectory() as name:
        whole, floor = store_seconds(Path(name))
        compare(f"store to store, {STORE_DRAWS:,} draws", whole)
        compare("reading and checking that store", floor)
        for n in (2**10, 2**14):
            time, error = monte_carlo(p10, draws, exact, n)
            compare(f"scipy.stats.sobol_indices, n={n:,}: error {error:.4f}", time)
        narrow = kernel_seconds(p10, shuffled(draws.between(0, 20), 1000))
        wide = kernel_seconds(p100, shuffled(wide_draws, 1000))
        command, imports = start_up_seconds(Path(name))
        first, second = first_run_seconds(Path(name))
    print()
    row("store to store / reading the store", f"{whole / floor:.1f}")
    row(
        f"100 inputs / 10 inputs ({1e6 * wide:.1f} / {1e6 * narrow:.1f} microseconds)",
        f"{wide / narrow:.2f}",
    )
    row(f"warm command / its imports ({command:.2f} / {imports:.2f} s)", f"{command / imports:.2f}")
    row(f"first run of a table / second ({first:.1f} / {second:.1f} s)", f"{first / second:.1f}")
    soft_draws()


if __name__ == "__main__":
    main()
