"""Small ensembles written by hand. A tree is a leaf's value, or a Split."""

import contextlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bartsobol as bs

DATA = Path(__file__).parents[1] / "data"
UNIT = (0.0, 1.0)


class Split(NamedTuple):
    variable: str
    rule: Any  # a cut (x <= cut goes left), or the set of levels that go left
    left: Any
    right: Any


def stump(variable, height=1.0, cut=0.5):
    return Split(variable, cut, 0.0, height)


def conjunction(*variables, low=0.0, high=1.0):
    """`high` where every input exceeds one half, and `low` elsewhere."""
    if not variables:
        return high
    return Split(variables[0], 0.5, low, conjunction(*variables[1:], low=low, high=high))


def splits_of(tree):
    if isinstance(tree, Split):
        yield tree
        yield from splits_of(tree.left)
        yield from splits_of(tree.right)


def goes_left(split, value):
    return value in split.rule if isinstance(split.rule, set) else value <= split.rule


def evaluate(trees, point):
    total = 0.0
    for tree in trees:
        while isinstance(tree, Split):
            tree = tree.left if goes_left(tree, point[tree.variable]) else tree.right
        total += tree
    return total


def _rows(tree):
    if not isinstance(tree, Split):
        return [(None, float(tree), None)]
    if isinstance(tree.rule, set):
        row = tree.variable, np.nan, "|".join(sorted(tree.rule))
    else:
        row = tree.variable, float(tree.rule), None
    return [row, *_rows(tree.left), *_rows(tree.right)]


def node_table(*draws):
    rows = [
        (draw, number, *row)
        for draw, trees in enumerate(draws)
        for number, tree in enumerate(trees)
        for row in _rows(tree)
    ]
    return pd.DataFrame(rows, columns=["draw", "tree", "variable", "value", "levels"])


def unit_data(names, levels=None):
    """A table that gives each input the range [0, 1], or its levels, with no correlation."""
    rng = np.random.default_rng(0)
    levels = levels or {}
    n_rows = max([60, *map(len, levels.values())])
    columns = {name: np.resize(levels.get(name, np.linspace(0, 1, 60)), n_rows) for name in names}
    return pd.DataFrame({name: rng.permutation(values) for name, values in columns.items()})


def one_draw(trees, names=("x1", "x2"), levels=None, **options):
    """Analyse a single draw whose numeric inputs are uniform on [0, 1] unless told otherwise."""
    posterior = bs.read(node_table(trees), data=unit_data(names, levels))
    return bs.analyze(posterior, **options).isel(draw=0)


def read_exactly(path, **options):
    """Parse numbers with Python's own float, which rounds correctly in every version of pandas."""
    frame = pd.read_csv(path, dtype=str, **options)
    for name in frame:
        with contextlib.suppress(ValueError):
            frame[name] = [float(cell) for cell in frame[name]]
    return frame.copy()


def assert_predicts(posterior, folder, tolerance, x="x_test.csv"):
    """Compare with the sampler's own predictions. Some test rows lie on cutpoints."""
    expected = read_exactly(folder / "f_test.csv", header=None).to_numpy()
    predicted = posterior.predict(read_exactly(folder / x))
    np.testing.assert_allclose(predicted, expected, rtol=0, atol=tolerance * abs(expected).max())
