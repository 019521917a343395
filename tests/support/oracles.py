"""Sobol' decompositions by definition, sharing no code with the package.

A law is given as cells: a point in each interval between the cuts, and that interval's probability.
"""

import itertools
import math

import numpy as np
import pandas as pd

from tests.support.trees import Split, evaluate, goes_left, splits_of


def subsets(items):
    sizes = range(1, len(items) + 1)
    return [each for size in sizes for each in itertools.combinations(items, size)]


def cells(law, name, trees):
    """Return a point in each cell of one input, and the cells' probabilities."""
    if isinstance(law, dict):
        total = sum(law.values())
        return list(law), np.array([weight / total for weight in law.values()])
    cuts = sorted({s.rule for tree in trees for s in splits_of(tree) if s.variable == name})
    if isinstance(law, tuple):
        low, high = law
        below = [min(max((cut - low) / (high - low), 0), 1) for cut in cuts]
    else:
        below = [law.cdf(cut) for cut in cuts]
    return [*cuts, math.inf], np.diff([0, *below, 1])


class GridAnova:
    """Tabulate f on the grid of cells, and take expectations."""

    def __init__(self, trees, laws):
        self.names = list(laws)
        self._closed = {}
        points, self.weights = zip(*(cells(laws[n], n, trees) for n in self.names), strict=True)
        self.points = dict(zip(self.names, points, strict=True))
        grid = itertools.product(*points)
        values = [evaluate(trees, dict(zip(self.names, at, strict=True))) for at in grid]
        self.f = np.reshape(values, [len(each) for each in points])
        self.mean = self.average(self.f, self.names).item()
        self.variance = self.closed(self.names)

    def average(self, table, names):
        for axis in map(self.names.index, names):
            shape = [-1 if each == axis else 1 for each in range(table.ndim)]
            table = (table * self.weights[axis].reshape(shape)).sum(axis, keepdims=True)
        return table

    def given(self, names):
        return self.average(self.f, [name for name in self.names if name not in names])

    def component(self, names):
        table = self.given(names)
        for name in names:
            table = table - self.average(table, [name])
        return table

    def pure(self, names):
        return self.average(self.component(names) ** 2, self.names).item()

    def closed(self, names):
        key = frozenset(names)
        if key not in self._closed:
            self._closed[key] = self.average((self.given(key) - self.mean) ** 2, self.names).item()
        return self._closed[key]

    def total(self, names):
        return self.variance - self.closed([name for name in self.names if name not in names])

    def shapley(self, name):
        """Average what the input adds to the closed variance over all orders of arrival."""
        gains = [
            self.closed(order[: order.index(name) + 1]) - self.closed(order[: order.index(name)])
            for order in itertools.permutations(self.names)
        ]
        return np.mean(gains)


class PaperDoubleSum:
    """Theorem 1 of Horiguchi, Pratola and Santner: a double sum over the leaves."""

    def __init__(self, trees, laws):
        self.cells = {name: cells(law, name, trees) for name, law in laws.items()}
        whole = {name: np.ones(len(points), bool) for name, (points, _) in self.cells.items()}
        self.leaves = [leaf for tree in trees for leaf in self._leaves(tree, whole, frozenset())]

    def _leaves(self, tree, box, path):
        if not isinstance(tree, Split):
            return [(tree, box, path)]
        name = tree.variable
        left = np.array([goes_left(tree, point) for point in self.cells[name][0]])
        return [
            *self._leaves(tree.left, box | {name: box[name] & left}, path | {name}),
            *self._leaves(tree.right, box | {name: box[name] & ~left}, path | {name}),
        ]

    def closed(self, names, only_relevant_leaves=False):
        leaves = self.leaves
        if only_relevant_leaves:
            leaves = [(value, box, path) for value, box, path in leaves if path & set(names)]
        if not leaves:
            return 0.0
        d = np.array([value for value, _, _ in leaves], float)
        joint = np.ones((len(d), len(d)))
        marginal = np.ones(len(d))
        for name, (_, weights) in self.cells.items():
            inside = np.array([box[name] for _, box, _ in leaves], float)
            if name in names:
                joint *= (inside * weights) @ inside.T
                marginal *= inside @ weights
            else:
                d *= inside @ weights
        return d @ (joint - np.outer(marginal, marginal)) @ d

    def pure_parts(self):
        parts = {}
        for names in subsets(list(self.cells)):
            parts[names] = self.closed(names) - sum(parts[q] for q in subsets(names)[:-1])
        return parts


class TableAnova:
    """Decompose f under independent factors, each a table of rows with a column of weights."""

    def __init__(self, function, factors):
        self.table = pd.DataFrame({"weight": [1.0]})
        for rows in factors:
            self.table = self.table.merge(rows.rename(columns={"weight": "of_row"}), how="cross")
            self.table["weight"] *= self.table.pop("of_row") / rows["weight"].sum()
        self.weight = self.table.pop("weight").to_numpy()
        f = np.asarray(function(self.table))
        self._closed = {frozenset(): 0.0}
        self.mean = self.weight @ f
        self.f = f - self.mean
        self.variance = self.weight @ self.f**2

    def given(self, names):
        """Return each row's group, and each group's probability and centred mean."""
        group = self.table.groupby(sorted(names), dropna=False).ngroup().to_numpy()
        mass = np.bincount(group, self.weight)
        return group, mass, np.bincount(group, self.weight * self.f) / mass

    def closed(self, names):
        key = frozenset(names)
        if key not in self._closed:
            _, mass, mean = self.given(key)
            self._closed[key] = mass @ mean**2 / self.variance
        return self._closed[key]

    def pure(self, players):
        signs = [(-1) ** (len(players) - len(some)) for some in subsets(players)]
        return np.dot(signs, [self.closed(itertools.chain(*some)) for some in subsets(players)])

    def indices(self, players):
        """Return first-order, total and Shapley effects of players that are lists of inputs."""
        return game_indices(lambda some: self.closed(itertools.chain(*some)), players)


def game_indices(closed, players):
    """Return first-order, total and Shapley effects, given the closed index of any players."""
    indices = []
    count = len(players)
    for player in players:
        others = [each for each in players if each != player]
        shapley = sum(
            (closed([*some, player]) - closed(some)) / count / math.comb(count - 1, len(some))
            for some in [(), *subsets(others)]
        )
        indices.append((closed([player]), 1 - closed(others), shapley))
    return np.transpose(indices)


def linear_gaussian(slopes, covariance):
    """Owen and Prieur (2017): the variance of E[f | X_U] is that of a regression on X_U."""
    shared = covariance @ slopes

    def closed(some):
        known = list(some)
        explained = shared[known] @ np.linalg.solve(covariance[known][:, known], shared[known])
        return explained / (slopes @ shared)

    return game_indices(closed, list(range(len(slopes))))
