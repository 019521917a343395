"""The indices and effects of soft draws, against the definition by brute force."""

import functools

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

import bartsobol as bs
from bartsobol_engine.laws import JointLaw, Uniform
from bartsobol_engine.soft.spectrum import compute_spectrum, cross_spectrum
from tests.support.oracles import subsets
from tests.support.soft import LEVELS, BruteForce, Gate, kinks, soft_posterior, value_at
from tests.support.trees import UNIT, Split, node_table, unit_data

# The laws reach past the inputs' ranges on purpose, to where gates have stopped moving.
pytestmark = pytest.mark.filterwarnings("ignore:.*lies beyond the runs")

ATOMS = {-0.5: 1, 0.0: 2, 0.25: 1, 0.3: 0, 0.5: 3, 0.9: 1, 7.0: 1}
WEIGHTS = {"a": 1, "b": 0, "c": 5, "d": 2}
EXACT = {
    "uniform": {"x": UNIT, "z": (-0.4, 3.0), "c": WEIGHTS},
    "narrow": {"x": (0.4, 0.4001), "z": (0.1, 0.2), "w": {0.3: 1}},
    "discrete": {"x": ATOMS, "z": stats.poisson(1.3), "w": stats.binom(3, 0.4), "c": WEIGHTS},
    "wide lattice": {"x": stats.randint(-700, 900), "z": ATOMS},
}
SMOOTH = {
    "normal": {"x": stats.norm(0.5, 0.3), "z": stats.norm(0, 5), "c": WEIGHTS},
    "log-normal": {"x": stats.lognorm(1.5, scale=0.4), "z": stats.lognorm(0.1, scale=0.5)},
    "log-uniform": {"x": stats.loguniform(1e-6, 2), "z": UNIT, "w": ATOMS},
    "others": {"x": stats.t(3, 0.5, 0.2), "z": stats.beta(2, 3.5)},
}


def random_tree(rng, names, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.normal()
    name = str(rng.choice(names))
    children = [random_tree(rng, names, depth - 1) for _ in range(2)]
    if name == "c":
        return Gate(name, set(rng.choice(LEVELS, 2).tolist()), 0.0, False, *children)
    width = rng.choice([0, 0.01, 0.3, 1, 8]) * rng.uniform(0.5, 1)
    cut = rng.choice([0.25, 0.5, rng.random()])
    is_log = width and rng.random() < 0.4
    floor = rng.choice([1e-9, 0.1])
    return Gate(name, cut, width, floor if is_log else 0.0, *children)


def random_problem(names, seed, depth=3):
    rng = np.random.default_rng(seed)
    trees = [random_tree(rng, list(names), depth) for _ in range(3)]
    trees.append(Gate("x", 0.4, 1.5, False, 0.0, 1.0))
    ends = {name: kinks(trees, name) for name in names if name != "c"}
    return trees, soft_posterior([trees], names), ends


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2))])
@pytest.mark.parametrize("kind", [*EXACT, *SMOOTH])
def test_every_variable_agrees_with_brute_force(kind, seed):
    laws = (EXACT | SMOOTH)[kind]
    tolerance = 1e-10 if kind in EXACT else 1e-7
    _, posterior, ends = random_problem(laws, seed)
    oracle = BruteForce(posterior, laws, ends)
    sets = subsets(list(laws))
    groups = {"+".join(each): each for each in sets}
    found = bs.analyze(posterior, laws, len(laws), groups=groups).isel(draw=0)
    pure = np.array(list(map(oracle.pure, sets)))
    parts = {
        "sobol": pure,
        "unlisted": 0,
        "first_order": pure[: len(laws)],
        "total_order": [oracle.total([name]) for name in laws],
        "shapley": list(map(oracle.shapley, laws)),
        "by_order": np.bincount([len(each) - 1 for each in sets], pure),
        "group_closed": list(map(oracle.closed, sets)),
        "group_total": list(map(oracle.total, sets)),
    }
    for name, part in parts.items():
        np.testing.assert_allclose(found[name], np.divide(part, oracle.variance), 0, tolerance)
    assert found["variance"] == pytest.approx(oracle.variance, rel=tolerance, abs=0)
    assert found["mean"] == pytest.approx(oracle.mean, abs=tolerance)


def draws_of(trees):
    (batch,) = soft_posterior([trees], "xzw")._store.batches()
    return batch.draws


def parts_by_set(spectrum):
    sets = map(tuple, spectrum.members[spectrum.set_number])
    return {
        tuple(x for x in row if x >= 0): part for row, part in zip(sets, spectrum.part, strict=True)
    }


def test_the_matrices_of_several_functions_give_the_parts_of_their_sum():
    rng = np.random.default_rng(3)
    law = JointLaw([Uniform(0, 1)] * 3)
    functions = [[random_tree(rng, list("xzw"), 4) for _ in range(3)] for _ in range(3)]
    cross, _ = cross_spectrum([list(map(draws_of, functions))], 1, 3, law)
    added = compute_spectrum([draws_of([tree for trees in functions for tree in trees])], 1, law)
    expected = parts_by_set(added.spectrum)
    assert len(expected) == 7
    found = {members: matrix.sum() for members, matrix in parts_by_set(cross).items()}
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("n_functions", [1, 2])
def test_large_interactions_that_cancel_leave_a_small_one(n_functions):
    def corner(first, second, height):
        return Gate(first, 0.5, 0.0, 0, 0.0, Gate(second, 0.5, 0.0, 0, 0.0, height))

    draws = draws_of([corner("x", "z", 1e9), corner("x", "z", 1.0), corner("z", "x", -1e9)])
    law = JointLaw([Uniform(0, 1)] * 3)
    cross, _ = cross_spectrum([[draws] * n_functions], 1, n_functions, law)
    np.testing.assert_allclose(np.diagonal(parts_by_set(cross)[0, 1]), 1 / 16, rtol=1e-12)


def test_the_deepest_path_on_one_input():
    tree = 1.0
    for step in range(8):
        tree = Gate("x", 0.3 + step / 20, 0.9 + step, 0.01 * (step % 3 == 0), np.sin(step), tree)
    posterior = soft_posterior([[tree]], "x")
    oracle = BruteForce(posterior, {"x": UNIT}, {"x": kinks([tree], "x")}, n_nodes=40)
    assert bs.analyze(posterior)["variance"] == pytest.approx(oracle.variance, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    "law", [stats.beta(0.5, 0.5), stats.beta(0.05, 0.05), stats.triang(0.3), stats.gamma(0.3)]
)
def test_a_density_with_a_pole_or_a_kink(law):
    tree = Gate("x", 0.05, 9.0, 1e-3, Gate("x", 0.4, 0.7, False, 2.0, -1.0), 1.0)
    ends = law.cdf(kinks([tree], "x"))

    @functools.cache
    def at_share(share):
        return value_at(tree, {"x": law.ppf(share)})

    mean, _ = integrate.quad(at_share, 0, 1, points=ends, epsabs=1e-11)
    square, _ = integrate.quad(lambda u: at_share(u) ** 2, 0, 1, points=ends, epsabs=1e-11)
    found = bs.analyze(soft_posterior([[tree]], "x"), {"x": law})
    assert found["variance"] == pytest.approx(square - mean**2, rel=1e-7)


@pytest.mark.parametrize("width", [0.0, 3.0])
@pytest.mark.parametrize("law", [stats.binom(10, 0.3, loc=0.3), stats.poisson(3, 0.1)])
def test_a_discrete_law_with_a_fractional_shift(law, width):
    trees = [Gate("x", cut, width, 0, 0.0, cut) for cut in (1.2, 2.25, 4.2, 4.35, 8.0)]
    counts = np.arange(60)
    weights = law.dist.pmf(counts, *law.args[: law.dist.numargs])
    f = np.array([sum(value_at(t, {"x": k + law.support()[0]}) for t in trees) for k in counts])
    found = bs.analyze(soft_posterior([trees], "x"), {"x": law})
    assert found["variance"] == pytest.approx(weights @ (f - weights @ f) ** 2, rel=1e-10)


@pytest.mark.filterwarnings("ignore:The assumed law matters")
def test_a_fitted_draw_agrees_with_brute_force():
    rng = np.random.default_rng(0)
    x = np.column_stack([10 ** rng.uniform(-3, 0, 60), rng.normal(size=60)])
    posterior = bs.fit(
        x, np.log(x[:, 0]) * np.tanh(x[:, 1]) + (x[:, 1] > 1), draws=1, burn=60, chains=1
    )
    (batch,) = posterior._store.batches()
    draws = batch.draws
    rule = draws.node[draws.node >= 0]
    columns = draws.rules.variable[rule], draws.rules.cut[rule], draws.width, draws.floor
    gates = [Gate(f"x{at + 1}", *rest, 0, 0) for at, *rest in zip(*columns, strict=True)]
    oracle = BruteForce(posterior, posterior.ranges, {n: kinks(gates, n) for n in ("x1", "x2")})
    expected = [oracle.pure(each) / oracle.variance for each in subsets(["x1", "x2"])]
    assert draws.floor.any()
    np.testing.assert_allclose(bs.analyze(posterior)["sobol"][0], expected, rtol=0, atol=1e-10)


def test_predict_agrees_with_a_walk_of_the_trees():
    trees, posterior, _ = random_problem("xzc", 5, depth=5)
    rng = np.random.default_rng(0)
    x = {"x": rng.normal(0.5, 0.6, 300), "z": rng.choice([-np.inf, -1, 0, 0.25, 0.5, 0.7], 300)}
    x["c"] = rng.choice(LEVELS, 300)
    points = [dict(zip(x, values, strict=True)) for values in zip(*x.values(), strict=True)]
    expected = [sum(value_at(tree, point) for tree in trees) for point in points]
    np.testing.assert_allclose(posterior.predict(x)[0], expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("members", [["x"], ["c"], ["z", "x"], ["x", "c"]])
def test_effects_agree_with_brute_force(members):
    laws = EXACT["uniform"]
    _, posterior, ends = random_problem(laws, 1)
    found = bs.effects(posterior, [members], laws, points=150)
    for at in (0, 2, -1):
        fixed = {name: {found[f"{name}_value"].values[at]: 1} for name in members}
        oracle = BruteForce(posterior, laws | fixed, ends, n_nodes=12)
        assert found[":".join(members)].values[0, *[at] * len(members)] == pytest.approx(
            oracle.mean, abs=1e-10
        )


def test_gates_of_no_width_give_the_hard_trees_result():
    shape = ["x", 0.3, ["c", {"a", "c"}, 1.0, ["x", 0.1, 2.0, -1.0]], ["c", {"b", "d"}, 0.5, 3.0]]

    def build(node, make):
        if not isinstance(node, list):
            return node
        name, cut, left, right = node
        return make(name, cut, build(left, make), build(right, make))

    soft = build(shape, lambda name, cut, *children: Gate(name, cut, 0.0, False, *children))
    hard = bs.read(node_table([build(shape, Split)] * 2), unit_data("xc", {"c": LEVELS}))
    found = bs.analyze(soft_posterior([[soft] * 2], "xc"), {"x": ATOMS | {0.3: 2}})
    xr.testing.assert_allclose(found, bs.analyze(hard, {"x": ATOMS | {0.3: 2}}), rtol=0, atol=1e-13)
    assert found["split_count"].values.tolist() == [[4, 4]]
    assert found["rule_count"].values.tolist() == [[2, 1]]


@pytest.mark.filterwarnings("ignore:The two halves of the chain disagree")
def test_constant_draws_and_chunks():
    rng = np.random.default_rng(0)
    beyond = Gate("x", 5.0, 1.0, False, 0.1, 9.0)
    draws = [[random_tree(rng, ["x", "z", "c"], 4) for _ in range(4)] for _ in range(9)]
    posterior = soft_posterior([[1.0], *draws, [beyond]], "xzc")
    with pytest.warns(UserWarning, match="2 of 11 draws are constant"):
        whole, *parts = (
            bs.analyze(posterior, SMOOTH["normal"] | {"x": UNIT}, chunk_draws=n) for n in (11, 1, 4)
        )
    assert whole["mean"][[0, -1]].values.tolist() == [1.0, 0.1]
    for each in parts:
        xr.testing.assert_identical(each, whole)


@pytest.mark.parametrize(
    ("cut", "width", "floor", "depth"),
    [
        (0.5, -1, False, 1),
        (0.5, np.nan, False, 1),
        (0, 1, 0.1, 1),
        (0.5, 1, -0.1, 1),
        (0.5, 1, np.nan, 1),
        (np.inf, 1, False, 1),
        (0.5, 1, False, 9),
    ],
)
def test_a_store_with_impossible_gates_is_refused(cut, width, floor, depth):
    tree = 0.0
    for _ in range(depth):
        tree = Gate("x", cut, width, floor, 1.0, tree)
    with pytest.raises(OSError, match=r"damaged: a (gate|draw)"):
        bs.analyze(soft_posterior([[tree]], "x"))
