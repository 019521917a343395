"""From a table of runs to indices: our error, coverage and CPU time beside the peers'.

Run with `python -m benchmarks.accuracy [--seeds 3] [--methods soft classic ...]`.
"""

import argparse
import contextlib
import io
import itertools
import math
import time
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import dask
import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import bartsobol as bs
from benchmarks import problems
from benchmarks.common import describe_machine

DESIGNS = [(100, 0.0), (300, 0.0), (300, 0.1)]
# The truth is an estimate too, so smaller errors and misses do not count.
LEAST_ERROR, SLACK = 0.005, 0.0005
MOST_TERMS = 1500


def ours(model):
    def method(problem, u, y):
        posterior = bs.fit(problem.at(u), y, model=model)
        laws = [(0, 1) if law is problems.UNIT else law for law in problem.laws]
        result = bs.analyze(posterior, dict(zip(posterior.variables, laws, strict=True)))
        return np.stack([result["first_order"], result["total_order"]], axis=1)

    return method


def chaos(problem, u, y):
    """Sparse polynomial chaos by LARS, with the degree that is best by leave-one-out."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    laws = [_as_openturns(law) for law in problem.laws]
    # Where OpenTURNS has no polynomials for a law, the input goes in as its quantile.
    x = np.where([law is None for law in laws], u, problem.at(u))
    laws, fits = [law or ot.Uniform(0, 1) for law in laws], []
    order = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), 0.7)
    families = list(map(ot.StandardDistributionPolynomialFactory, laws))
    basis = ot.OrthogonalProductPolynomialFactory(families, order)
    for degree in range(1, 16):
        size = min(order.getBasisSizeFromTotalDegree(degree), MOST_TERMS)
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
        fit = ot.FunctionalChaosAlgorithm(x, y[:, None], ot.JointDistribution(laws), *strategies)
        fit.run()
        fits.append((min(fit.getResult().getErrorHistory()), degree, fit.getResult()))
        if size == MOST_TERMS or degree > min(fits)[1] + 2:
            break
    found = ot.FunctionalChaosSobolIndices(min(fits)[2])
    by_input = [[found.getSobolIndex(i), found.getSobolTotalIndex(i)] for i in range(len(laws))]
    return np.transpose(by_input)[None]


def _as_openturns(law):
    import openturns as ot

    if law.dist.name == "norm":
        return ot.Normal(law.mean(), law.std())
    return ot.Uniform(*law.support()) if law.dist.name == "uniform" else None


def gaussian_process(problem, u, y):
    """Matern 5/2 with a length for each input, from three starts. Its mean's indices, by QMC."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    shapes = [law.dist.name for law in problem.laws]
    is_normal = np.isin(shapes, ["norm", "lognorm"])

    def scaled(u):
        return np.where(is_normal, stats.norm.ppf(u) / 4, u) if is_normal.any() else u

    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(u.shape[1]), (1e-2, 1e3), 2.5)
    kernel += kernels.WhiteKernel(1e-3, (1e-10, 1))
    fit = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0)
    fit.fit(scaled(u), y)
    return problems.monte_carlo(lambda u: fit.predict(scaled(u)), u.shape[1], 12)[0][None]


def splines(problem, u, y):
    """Bayesian splines with their defaults. Every tenth draw's indices, on a grid."""
    import pyBASS

    with contextlib.redirect_stdout(io.StringIO()):
        fit = pyBASS.bass(u, y)
    low, high = fit.data.bounds.T[:, :, None]
    grid = ((np.arange(512) + 0.5) / 512 - low) / (high - low)
    return np.array([_spline_indices(fit, draw, grid) for draw in range(0, fit.nstore, 10)])


def _spline_indices(fit, draw, grid):
    kept, model = fit.samples, fit.model_lookup[draw]
    count = kept.nbasis_models[model]
    used = sorted({int(v) for k in range(count) for v in kept.vs[model, k, : kept.n_int[model, k]]})
    sides = np.ones((len(used), count, grid.shape[1]))
    for k in range(count):
        for j in range(kept.n_int[model, k]):
            at, sign, knot = kept.vs[model, k, j], kept.signs[model, k, j], kept.knots[model, k, j]
            reach = (1 - knot if sign > 0 else knot) or 1.0
            sides[used.index(at), k] = np.maximum(sign * (grid[at] - knot), 0) / reach
    weight, mean = kept.beta[draw, 1 : count + 1], sides.mean(axis=2)
    joint, apart = sides @ sides.transpose(0, 2, 1) / grid.shape[1], mean[:, None] * mean[..., None]
    indices = np.zeros((2, len(grid)))
    for place, at in enumerate(used):
        for row, others in enumerate((apart, joint)):
            rest = np.delete(others, place, axis=0).prod(axis=0)
            indices[row, at] = weight @ ((joint[place] - apart[place]) * rest) @ weight
    return indices / (weight @ (joint.prod(axis=0) - apart.prod(axis=0)) @ weight)


METHODS = {
    "soft": ours("soft"),
    "classic": ours("classic"),
    "chaos": chaos,
    "gp": gaussian_process,
    "splines": splines,
}


def score(case):
    name, (rows, noise), seed, method = case
    problem, (truth, variance) = problems.every_problem()[name], problems.truth(name)
    rng = np.random.default_rng([zlib.crc32(name.encode()), rows, int(100 * noise), seed])
    u = stats.qmc.LatinHypercube(len(problem.laws), rng=rng).random(rows)
    y = problem(u) + rng.normal(0, math.sqrt(noise * variance), rows)
    np.random.seed(seed)  # noqa: NPY002, since pyBASS draws from the global generator
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"), dask.config.set(num_workers=1):
        draws = METHODS[method](problem, u, y)
    seconds = time.process_time() - start
    low, high = np.nanquantile(draws, [0.025, 0.975], axis=0)
    is_covered = ((low - SLACK <= truth) & (truth <= high + SLACK))[truth > 0.01]
    error = max(np.abs(np.nanmean(draws, axis=0) - truth).sum(axis=1).mean(), LEAST_ERROR)
    covered = is_covered.sum() if len(draws) > 1 else np.nan
    return name, rows, noise, seed, method, error, covered, is_covered.size, seconds


def warm_up(methods):
    threadpool_limits(1)
    for method in methods:
        score(("Ishigami", (30, 0.0), 0, method))


def report(title, table):
    logs = np.log(table.pivot_table("error", ["function", "rows", "noise", "seed"], "method"))
    by_case = np.exp(logs.groupby(["function", "rows", "noise"]).mean())
    groups = table.groupby("method")
    overall = {
        "geometric mean error": np.exp(logs.mean()),
        "coverage": groups["covered"].sum(min_count=1) / groups["indices"].sum(),
        "median CPU seconds": groups["seconds"].median(),
    }
    print(
        f"\n{title}\n{by_case.round(4).to_string()}\n\n{pd.DataFrame(overall).round(4).to_string()}"
    )
    if len(peers := logs.columns.difference(["soft", "classic"])) and "soft" in logs:
        print(f"soft / best peer: {np.exp(logs['soft'].mean() - logs[peers].mean().min()):.2f}")
    if {"soft", "classic"} <= set(logs):
        ratio, times = (
            by_case["soft"] / by_case["classic"],
            table.pivot_table("seconds", ["function", "rows", "noise"], "method"),
        )
        print(f"soft / classic, worst case: {ratio.max():.2f} at {ratio.idxmax()}")
        print(
            "CPU time, soft / classic:",
            (times["soft"] / times["classic"]).groupby("rows").agg(["median", "max"]).round(2),
            sep="\n",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--csv", help="Also write every score to this file.")
    arguments = parser.parse_args()
    describe_machine()
    cases = itertools.product(
        problems.every_problem(), DESIGNS, range(arguments.seeds), arguments.methods
    )
    with ProcessPoolExecutor(initializer=warm_up, initargs=[arguments.methods]) as pool:
        scores = list(pool.map(score, cases))
    columns = [
        "function",
        "rows",
        "noise",
        "seed",
        "method",
        "error",
        "covered",
        "indices",
        "seconds",
    ]
    table = pd.DataFrame(scores, columns=columns)
    if arguments.csv:
        table.to_csv(arguments.csv, index=False)
    is_standard = table["function"].isin(problems.standard())
    report("Standard functions on the unit cube", table[is_standard])
    report("Other functions, in their own units", table[~is_standard])


if __name__ == "__main__":
    main()
