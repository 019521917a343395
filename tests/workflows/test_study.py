import doctest
import itertools
import signal
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import spatial, stats

import bartsobol as bs
from bartsobol.studies import ranking
from bartsobol.studies.trial import Trial, make_data
from bartsobol_engine.study.designs import maximin_design
from bartsobol_engine.study.known_functions import PAPER_FUNCTIONS, paper_function
from tests.support.commands import COMMAND, refuse, snapshot, succeed
from tests.support.services import wait_until

QUICK = {"sampler": {"draws": 40, "burn": 40, "trees": 20}, "rows": 10, "noise": 0.1}


def competition_ranks(values):
    return [1 + sum(other > value for other in values) for value in values]


def discordances(reference, estimate):
    """The paper's procedure, step by step."""
    left, found = list(range(len(reference))), []
    while left:
        best = [item for item in left if reference[item] == min(reference[each] for each in left)]
        ahead, item = min((sum(estimate[x] < estimate[each] for x in left), each) for each in best)
        found.append(ahead)
        left.remove(item)
    return found


def kemeny_snell(a, b):
    return np.abs(np.sign(np.subtract.outer(a, a)) - np.sign(np.subtract.outer(b, b))).sum() / 2


def rankings(size):
    return st.lists(st.integers(0, 4), min_size=size, max_size=size).map(competition_ranks)


pairs_of_rankings = st.integers(1, 9).flatmap(lambda n: st.tuples(rankings(n), rankings(n)))


@given(pairs_of_rankings)
def test_the_discrepancy_is_the_papers_procedure(pair):
    assert bs.rank_discrepancy(*pair) == 2 * sum(discordances(*pair))


@given(st.integers(1, 9).flatmap(lambda n: st.tuples(*[st.permutations(range(1, n + 1))] * 2)))
def test_theorem_5_without_ties_it_is_the_kemeny_snell_distance(pair):
    assert bs.rank_discrepancy(*pair) == kemeny_snell(*pair)


@given(pairs_of_rankings, st.lists(st.integers(10, 15), max_size=6))
def test_theorem_6_inert_items_add_nothing(pair, estimates_of_inert):
    reference, estimate = pair
    longer = reference + [len(reference) + 1] * len(estimates_of_inert)
    assert not any(discordances(longer, estimate + estimates_of_inert)[len(reference) :])
    assert bs.rank_discrepancy(longer, estimate + estimates_of_inert) == bs.rank_discrepancy(*pair)


@given(pairs_of_rankings, st.randoms(use_true_random=False))
def test_theorem_7_tied_items_may_trade_ranks(pair, random):
    reference, estimate = map(np.array, pair)
    tied, traded = np.flatnonzero(reference == random.choice(reference)), estimate.copy()
    traded[tied] = random.sample(list(estimate[tied]), len(tied))
    assert bs.rank_discrepancy(reference, traded) == bs.rank_discrepancy(reference, estimate)


def test_many_rankings_labels_and_mistakes():
    assert tuple(doctest.testmod(ranking)) == (0, 2)
    assert bs.rank_discrepancy([1, 2, 3], [[1, 2, 3], [3, 2, 1]]).tolist() == [0, 6]
    ranks = pd.Series({"a": 1, "b": 2})
    assert bs.rank_discrepancy(ranks, ranks[::-1]) == 0
    labelled = xr.DataArray([1, 2], {"item": ["a", "b"]})
    assert bs.rank_discrepancy(ranks, labelled[::-1]) == 0
    by_item_and_draw = labelled[::-1].expand_dims(draw=2, axis=1)
    assert bs.rank_discrepancy(labelled, by_item_and_draw).tolist() == [0, 0]
    for estimate, message in [([0.7, 0.3], "must hold ranks"), ([1, 2, 3], "shapes")]:
        with pytest.raises(ValueError, match=message):
            bs.rank_discrepancy([1, 2], estimate)


def test_true_indices_agree_with_closed_forms():
    parts = 1 / 3 / (1 + (np.arange(1, 6) - 2) / 2) ** 2
    variance, g = np.prod(1 + parts) - 1, paper_function("g_function")
    np.testing.assert_allclose(g.first_order, parts / variance, atol=1e-10)
    np.testing.assert_allclose(g.total_order, parts / (1 + parts) * (1 + 1 / variance), atol=1e-10)
    np.testing.assert_allclose(
        g.second_order, np.triu(np.outer(parts, parts), 1) / variance, atol=1e-10
    )
    assert paper_function("morris").first_order.tolist() == [round(4 / 21, 10)] * 5
    assert paper_function("modified_friedman").first_order[:2].tolist() == [0, 0]
    assert paper_function("friedman").total_order[:2] == pytest.approx([0.2722] * 2, abs=5e-5)
    variances = [paper_function(name).variance for name in PAPER_FUNCTIONS]
    assert variances == pytest.approx([23.82646, 19.00617, 3.07607, 0.0572475, 5.25], rel=2e-6)


def test_the_design_is_a_latin_hypercube_and_beats_the_best_of_many_random_ones():
    x = maximin_design(50, 5, np.random.default_rng(0))
    assert np.all(np.sort(np.floor(50 * x), axis=0) == np.arange(50)[:, None])
    random = (stats.qmc.LatinHypercube(5, rng=seed).random(50) for seed in range(200))
    assert spatial.distance.pdist(x).min() > max(spatial.distance.pdist(r).min() for r in random)


def test_a_trial_scores_what_fit_and_analyze_give():
    found = bs.study(
        functions="bratley", inputs=6, priors="dirichlet", replicates=1, **QUICK
    ).squeeze()
    known = paper_function("bratley")
    x, y, seed = make_data(Trial("bratley", 6, 10, 0.1, "default", 0), known, 1)
    posterior = bs.fit(x, y, chains=1, thin=1, sparse=True, seed=seed, **QUICK["sampler"])
    result = bs.analyze(posterior, dict.fromkeys(posterior.variables, (0, 1)), order=2, top=0)
    pairs = [
        np.pad(known.second_order, (0, 1))[each] for each in itertools.combinations(range(6), 2)
    ]
    counts = result["split_count"] / result["split_count"].sum("variable")
    for measure, draws, truth in [
        ("first_order", result["first_order"].values, [*known.first_order, 0]),
        ("second_order", result["sobol"].values[:, 6:], pairs),
        ("total_order", result["total_order"].values, [*known.total_order, 0]),
        ("count_vs_total", counts.values, [*known.total_order, 0]),
    ]:
        scores = found.sel(measure=measure)
        assert scores["l1"] == pytest.approx(abs(draws - truth).sum(axis=1).mean())
        assert scores["l1_of_mean"] == pytest.approx(abs(draws.mean(axis=0) - truth).sum())
        by_draw = [2 * sum(discordances(-np.array(truth), -each)) for each in draws]
        assert scores["rank_discrepancy"] == pytest.approx(np.mean(by_draw))


def test_replicates_are_added_and_a_subset_or_a_cluster_gives_the_same_numbers(tmp_path, request):
    job = {"functions": ["morris", "friedman"], "inputs": [5, 7], **QUICK}
    bs.study(tmp_path, replicates=1, **job)
    done = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("fit-*")}
    whole = bs.study(tmp_path, replicates=2, **job)
    assert whole["l1"].dims[:6] == ("function", "inputs", "rows", "noise", "prior", "replicate")
    assert {path: path.stat().st_mtime_ns for path in done} == done
    assert len(set(whole["l1"].values[..., 0].ravel())) == 16
    xr.testing.assert_identical(bs.study(tmp_path, replicates=1, **job), whole.sel(replicate=[0]))
    xr.testing.assert_identical(bs.open_result(tmp_path), whole)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path)["l1"], whole["l1"])
    with pytest.raises(OSError, match="differs in inputs"):
        bs.study(tmp_path, replicates=2, **job | {"inputs": 6})
    wider = bs.study(tmp_path, replicates=2, **job | {"inputs": [7, 6, 5]})
    xr.testing.assert_identical(wider.sel(inputs=[5, 7]), whole)
    assert {path: path.stat().st_mtime_ns for path in done} == done
    request.getfixturevalue("client")
    part = bs.study(functions="friedman", inputs=7, replicates=2, **QUICK)
    xr.testing.assert_identical(part, whole.sel(function=["friedman"], inputs=[7]))


@pytest.mark.slow
def test_a_killed_study_of_the_users_own_function_carries_on(tmp_path):
    (tmp_path / "model.py").write_text("def f(x): return x @ [2, 1]")
    (tmp_path / "mine.py").write_text(
        "from model import f\nline = dict(function=f, first_order=[.8, .2], total_order=[.8, .2])"
    )
    job = [
        "study",
        "--function",
        f"{tmp_path}/mine.py:line",
        "--inputs",
        3,
        "--rows",
        5,
        "--rows",
        100,
    ]
    job += ["--noise", 0.1, "--prior", "default", "--replicates", 6, "--workers", 1, "-o"]
    with subprocess.Popen([*COMMAND, *map(str, job), tmp_path / "s"]) as process:
        wait_until(lambda: list(tmp_path.glob("s/*/receipts/*")))
        process.send_signal(signal.SIGKILL)
    assert "of 12 tasks done" in succeed("info", tmp_path / "s").stdout
    assert "line" in succeed(*job, tmp_path / "s").stdout
    succeed(*job, tmp_path / "undisturbed")
    assert snapshot(tmp_path / "s") == snapshot(tmp_path / "undisturbed")
    few, many = (
        bs.open_result(tmp_path / "s")["l1"].sel(measure="first_order").mean("replicate").squeeze()
    )
    assert many < few / 2
    assert "holds a study" in refuse("summary", tmp_path / "s")


def own(**fields):
    line = {"function": lambda x: x[:, 0], "first_order": [1], "total_order": [1]}
    return {"functions": {"f": line | fields}}


def test_own_indices_may_fill_either_triangle_and_are_checked():
    product = {"function": lambda x: (x - 0.5).prod(axis=1), "first_order": [0, -0.001]}
    job = {"inputs": 2, "priors": "default", "replicates": 1, **QUICK}
    upper, lower = (
        bs.study(**own(**product, total_order=[1, 1], second_order=pairs), **job)
        for pairs in ([[0, 1], [0, 0]], [[np.nan, np.nan], [1, np.nan]])
    )
    xr.testing.assert_identical(upper, lower)
    with pytest.warns(UserWarning, match="input 2 of 'f' has a total index of about 1.0"):
        bs.study(**own(**product, total_order=[1, 0.5]), **job)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"functions": "fridman"}, "Did you mean 'friedman'"),
        ({"inputs": 4}, "has 5 inputs"),
        ({"functions": np.sin}, "as {name: a dict"),
        (own(variance=0.29), "variance of 'f' on the unit cube is about 0.0833"),
        (own(total_order=[100]), "shares of 1"),
        (own(first_order={"x": 1}), "needs a list"),
        (own(function=lambda x: np.random.default_rng().random(len(x))), "is random"),
        ({"noise": -1}, "noise must"),
        ({"priors": "sparse"}, "priors must"),
        ({"functions": {"f": np.sin}}, "must be a dict"),
        (
            {"functions": {"f": {"function": np.sin, "first_order": [1], "total_order": [1]}}},
            "each row",
        ),
        (
            {"functions": {"f": {"function": np.sin, "first_order": [80], "total_order": [80]}}},
            "shares",
        ),
    ],
)
def test_bad_studies(options, message):
    with pytest.raises(ValueError, match=message):
        bs.study(**options)
