"""The classic sampler beside stochtree's, on one core: speed, held-out error, error of indices.

Run with `python -m benchmarks.sampler`.
"""

import functools
import warnings
from importlib.resources import files

import dask
import numpy as np
import pandas as pd
from scipy import stats
from stochtree import BARTModel

import bartsobol as bs
from benchmarks.common import (
    FRIEDMAN_FIRST_ORDER,
    describe_machine,
    friedman_runs,
    row,
    seconds_once,
)

fit = functools.partial(bs.fit, model="classic")


def stochtree_fit(x, y, seed, chains=1, **lengths):
    model = BARTModel()
    general = {"num_threads": 1, "random_seed": seed, "num_chains": chains}
    model.sample(x, y, general_params=general, mean_forest_params={"num_trees": 200}, **lengths)
    return model


def speed():
    """Time whole calls with half the iterations kept. Ours also stores and cross-validates."""
    row("milliseconds an iteration: 10 inputs, 200 trees", "bartsobol", "stochtree", "ratio")
    fit(*friedman_runs(50, 10, 0), draws=1, burn=1, chains=1)
    for rows, half in ((500, 1000), (10_000, 100), (100_000, 50)):
        x, y = friedman_runs(rows, 10, 0)
        calls = (
            lambda x=x, y=y, n=half: fit(x, y, draws=n, burn=n, chains=1, thin=1),
            lambda x=x, y=y, n=half: stochtree_fit(x, y, 1, num_gfr=0, num_burnin=n, num_mcmc=n),
        )
        ours, theirs = np.median([list(map(seconds_once, calls)) for _ in range(3)], axis=0)
        times = (f"{500 * each / half:.3g}" for each in (ours, theirs))
        row(f"{rows:,} rows", *times, f"{theirs / ours:.1f}")


def held_out(f, sigma, y):
    """Return the error of the posterior mean, and the coverage of 95% predictive intervals."""
    level = stats.norm.cdf(y, f, sigma[:, None]).mean(axis=0)
    return np.sqrt(np.mean((f.mean(axis=0) - y) ** 2)), np.mean(abs(level - 0.5) < 0.475)


def prediction():
    climate = [
        pd.read_csv(files("bartsobol") / "data" / "climate" / name).to_numpy()
        for name in ("runs.csv", "test_runs.csv")
    ]
    problems = {
        "Friedman, 500 rows": lambda s: (
            friedman_runs(500, 10, s),
            friedman_runs(1000, 10, 99 + s),
        ),
        "climate, 110 runs": lambda s: [(each[:, :-1], each[:, -1]) for each in climate],
    }
    row("\nheld out, mean of 5 seeds, 4 chains of 500 draws", "bartsobol", "stochtree")
    for name, problem in problems.items():
        scores = []
        for seed in range(5):
            (x, y), (new_x, new_y) = problem(seed)
            ours = fit(x, y, seed=seed)
            theirs = stochtree_fit(x, y, seed, 4, num_gfr=5, num_burnin=1000, num_mcmc=500)
            their_f = theirs.predict(new_x, terms="y_hat").T
            scores.append(held_out(ours.predict(new_x).values, ours.sigma.values, new_y))
            scores.append(held_out(their_f, np.sqrt(theirs.global_var_samples), new_y))
        error, coverage = np.reshape(scores, (5, 2, 2)).mean(axis=0).T
        row(f"{name}: root mean square error", *(f"{each:.3f}" for each in error))
        row(f"{name}: coverage of 95% intervals", *(f"{each:.3f}" for each in coverage))


def index_error():
    row("\nL1 error of first-order indices, Friedman", "mean", "sd", "data sets")
    for rows, inputs, count, options in [
        (500, 10, 30, {}),
        (500, 10, 30, {"k": 3}),
        (500, 10, 30, {"sparse": True}),
        (1000, 500, 10, {}),
        (1000, 500, 10, {"sparse": True}),
    ]:
        truth, errors = np.pad(FRIEDMAN_FIRST_ORDER, (0, inputs - 5)), []
        for seed in range(count):
            posterior = fit(*friedman_runs(rows, inputs, seed), chains=1, **options)
            errors.append(abs(bs.analyze(posterior)["first_order"] - truth).sum("variable").mean())
        label = f"{inputs} inputs, {rows:,} rows, {options or 'defaults'}"
        row(label, f"{np.mean(errors):.3f}", f"{np.std(errors, ddof=1):.3f}", count)


if __name__ == "__main__":
    describe_machine()
    warnings.filterwarnings("ignore", "With 500 inputs")
    with dask.config.set(num_workers=1):
        speed()
        prediction()
        index_error()
