"""Soft ensembles written by hand, and their decomposition by brute force on `predict`."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

import bartsobol as bs
from bartsobol_engine.soft.trees import SoftDraws
from bartsobol_engine.terms.trees import AMONG, AT_MOST, make_draws, ordered_rules, pack_levels
from bartsobol_storage.inputs.header import Batch, Header, Input
from bartsobol_storage.stores.ledger import Ledger
from bartsobol_storage.stores.location import Temporary
from bartsobol_storage.stores.posterior import PosteriorStore, seal_posterior, write_part
from bartsobol_storage.stores.schema import POSTERIOR
from tests.support.oracles import GridAnova

LEVELS = ("a", "b", "c", "d")


class Gate(NamedTuple):
    """A split on an input. One whose name starts with c has a set of levels for its cut."""

    variable: str
    cut: Any
    width: float
    floor: float  # if it is not 0, the gate is on log(max(x, floor))
    left: Any
    right: Any


def nodes_of(tree):
    """List a tree's gates and leaves in pre-order."""
    if not isinstance(tree, Gate):
        return [tree]
    return [tree, *nodes_of(tree.left), *nodes_of(tree.right)]


def value_at(tree, point):
    """Evaluate one tree at one point, as the manual defines it."""
    if not isinstance(tree, Gate):
        return tree
    x = point[tree.variable]
    if isinstance(tree.cut, set):
        right = x not in tree.cut
    elif not tree.width:
        right = x > tree.cut
    else:
        distance = math.log(max(x, tree.floor) / tree.cut) if tree.floor else x - tree.cut
        t = min(max(distance / tree.width + 0.5, 0), 1)
        right = 3 * t**2 - 2 * t**3
    return (1 - right) * value_at(tree.left, point) + right * value_at(tree.right, point)


def soft_posterior(draws, names):
    """Store draws, each a list of trees, on inputs that have the range [0, 1] or LEVELS."""
    inputs = tuple(Input(n, levels=LEVELS) if n[0] == "c" else Input(n, (0, 1)) for n in names)
    header = Header(inputs, "a test", model="soft")
    by_draw = [[node for tree in trees for node in nodes_of(tree)] for trees in draws]
    nodes = list(itertools.chain(*by_draw))
    gates = [node for node in nodes if isinstance(node, Gate)]
    variable = np.array([list(names).index(gate.variable) for gate in gates])
    rules = ordered_rules(variable, np.zeros(len(gates)), AT_MOST, header.level_words)
    for at, gate in enumerate(gates):
        if isinstance(gate.cut, set):
            rules.side[at] = AMONG
            rules.levels[at] = pack_levels(np.isin([LEVELS], list(gate.cut)), 1)[0]
        else:
            rules.cut[at] = gate.cut
    is_leaf = np.array([not isinstance(node, Gate) for node in nodes])
    leaves = [node for node in nodes if not isinstance(node, Gate)]
    shapes = make_draws(np.array(list(map(len, by_draw))), is_leaf, rules, np.array(leaves))
    width, floor = np.array([(g.width, g.floor) for g in gates], float).reshape(-1, 2).T.copy()
    target = Ledger(Temporary(), POSTERIOR, {"test": ""})
    target.claim(1)
    part = write_part(target, 0, "soft", [Batch(SoftDraws(*shapes, width, floor))], {})
    seal_posterior(target, [part], header, None, "a test")
    return bs.Posterior(PosteriorStore(target.location))


def kinks(trees, name):
    """List the values of one input at which some gate is not smooth."""
    points = set()
    for node in itertools.chain(*map(nodes_of, trees)):
        if not isinstance(node, Gate) or node.variable != name:
            continue
        half = np.array([-0.5, 0.5]) * node.width
        if node.floor:
            points.update([node.floor, *node.cut * np.exp(half)])
        else:
            points.update(node.cut + half)
    return sorted(points)


def rule_for(law, ends, n_nodes):
    """Integrate against a density, by Gauss-Legendre on many short pieces between the kinks."""
    from scipy import stats

    if isinstance(law, dict):
        return list(law), np.array(list(law.values())) / sum(law.values())
    if hasattr(law, "pmf"):
        points = np.arange(law.ppf(1e-16), law.isf(1e-15) + 1)
        return points, law.pmf(points)
    law = stats.uniform(law[0], law[1] - law[0]) if isinstance(law, tuple) else law
    tails = np.append(10.0 ** np.arange(-12, -1, 1.0), [0.1, 0.2, 0.3, 0.4, 0.5])
    low = law.ppf(1e-13)
    high = law.isf(1e-13)
    edges = np.unique(np.clip([low, high, *law.ppf(tails), *law.isf(tails), *ends], low, high))
    nodes, weights = np.polynomial.legendre.leggauss(n_nodes)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (1 + nodes)
    return points.ravel(), (half * weights * law.pdf(points)).ravel()


class BruteForce(GridAnova):
    """Tabulate one draw's own predictions on a grid of quadrature nodes."""

    def __init__(self, posterior, laws, ends, draw=0, n_nodes=14):
        self.names = list(laws)
        self._closed = {}
        rules = [rule_for(law, ends.get(name, ()), n_nodes) for name, law in laws.items()]
        points, self.weights = zip(*rules, strict=True)
        grid = np.meshgrid(*points, indexing="ij")
        x = {name: values.ravel() for name, values in zip(laws, grid, strict=True)}
        self.f = posterior.predict(x).values[draw].reshape(grid[0].shape)
        self.mean = self.average(self.f, self.names).item()
        self.variance = self.closed(self.names)
