"""A random forest beside Optuna's fANOVA, and XGBoost beside Monte Carlo on its predictions.

Run with `python -m benchmarks.forests`.
"""

import numpy as np
from optuna.importance._fanova._fanova import _Fanova
from scipy import stats
from xgboost import XGBRegressor

import bartsobol as bs
from benchmarks.common import describe_machine, row, seconds, seconds_once

INPUTS = 32
LAWS = {f"x{n + 1}": (0, 1) for n in range(INPUTS)}


def friedman(n_rows):
    rng = np.random.default_rng(0)
    x = rng.random((n_rows, INPUTS))
    f = 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + x[:, 3:5] @ [10, 5]
    return x, f + rng.normal(size=n_rows)


def random_forest(x, y):
    fanova = _Fanova(n_trees=64, max_depth=64, min_samples_split=2, min_samples_leaf=1, seed=0)

    def first_order_by_tree():
        fanova.fit(x, y, np.tile([0.0, 1.0], (INPUTS, 1)), list(np.arange(INPUTS)[:, None]))
        return [fanova.get_importance(column) for column in range(INPUTS)]

    with_fitting = seconds_once(first_order_by_tree)
    # Both sides analyse this very forest, and neither is charged for fitting it.
    forest = fanova._forest
    theirs = with_fitting - seconds_once(lambda: forest.fit(x, y))
    ours = seconds(lambda: bs.analyze(bs.read(forest), LAWS), 3)
    leaves = sum(tree.get_n_leaves() for tree in forest.estimators_)
    row(f"forest of 64 trees, {leaves:,} leaves", "seconds", "ratio")
    row("bartsobol, the whole default result", f"{ours:.2f}")
    row("fANOVA, first order", f"{theirs:.2f}", f"{theirs / ours:.1f}")


def boosted(x, y):
    model = XGBRegressor(n_estimators=500, max_depth=6, learning_rate=0.05).fit(x, y)
    ours = seconds(lambda: bs.analyze(bs.read(model), LAWS), 3)
    exact = bs.analyze(bs.read(model), LAWS).squeeze("draw")
    row("\nXGBoost, 500 trees of depth 6", "seconds", "ratio", "largest error")
    row("bartsobol, the whole default result", f"{ours:.2f}")
    laws, found = [stats.uniform()] * INPUTS, []

    def estimate(n):
        found.append(stats.sobol_indices(func=lambda u: model.predict(u.T), n=n, dists=laws, rng=1))

    for n in (2**10, 2**14):
        theirs = seconds_once(lambda n=n: estimate(n))
        measures = ("first_order", "total_order")
        error = max(abs(getattr(found[-1], name) - exact[name].values).max() for name in measures)
        row(f"sobol_indices, n = {n:,}", f"{theirs:.2f}", f"{theirs / ours:.1f}", f"{error:.4f}")


if __name__ == "__main__":
    describe_machine()
    random_forest(*friedman(1000))
    boosted(*friedman(1000))
