import html
import re

import numpy as np
import pytest
from sklearn.ensemble import GradientBoostingClassifier

import bartsobol as bs
from bartsobol.caveats.wording import WORDS
from bartsobol.labels import Labels
from bartsobol.reporting import bounds, figures, fixing, wording
from tests.support.commands import refuse, succeed
from tests.support.fits import analyze, fit, plain, warned
from tests.support.trees import DATA, conjunction, node_table, stump, unit_data
from tests.support.weak_inputs import advice_in, methane, sum_of_terms, unit_design


def section(path, name):
    found = re.search(rf'id="{name}">(.*?)</(section|table)>', path.read_text(), re.S)
    return found and " ".join(html.unescape(re.sub("<.*?>", "", found[1])).split())


@pytest.mark.usefixtures("blank_figures")
def test_the_finding_is_in_plain_words(tmp_path):
    nodes = node_table([conjunction("a", "b", high=2.0), stump("a")])
    posterior = bs.read(nodes, unit_data("abc"))
    page = bs.report(bs.analyze(posterior, {"c": {0: 1, 1: 3}}), tmp_path / "r.html", posterior)
    assert section(page, "finding") == (
        "a accounts for 75% of the variance of the response. Next comes b (25%). "
        "The top 2 of the 3 inputs account for 100%. "
        "What can be fixed. c can be held at a typical value. "
        "That would lose none of the variance. "
        "That is true of this model, and of the response only if the model predicts it well. "
        "Interactions. Inputs interact where the effect of one depends on another. "
        "That makes up 17% of the variance. The largest is between a and b (17%). "
        "What was assumed. The shares depend on how much each input varies. "
        "That was not specified for a and b, so each is taken to be equally likely "
        "anywhere in its recorded range, or at each of its levels. Inputs vary independently. "
        "How far to trust it. "
        "The shares are those of a fitted model, whose fit has not been checked here."
    )
    methods = section(page, "methods")
    assert "For this model, we computed Sobol' indices" in methods
    assert "Assessing variable activity" in methods
    assert "Chipman" not in methods
    assert "cweights 0: 0.25, 1: 0.75" in section(page, "laws")
    assert section(page, "warnings") is None


def finding(result, folder):
    return section(bs.report(result, folder / "r.html"), "finding")


@pytest.mark.usefixtures("blank_figures")
def test_an_input_is_fixed_only_if_no_output_needs_it(tmp_path):
    runs = plain().assign(d=np.random.default_rng(1).random(80))
    runs = runs.assign(y=100 * runs["a"] + 60 * runs["b"], z=runs["c"])
    result = analyze(fit(runs, ["y", "z"], draws=10))
    assert bs.overall(result)["total_order"].sel(variable="c").mean() < 0.001
    assert "What can be fixed. d can be held" in finding(result, tmp_path)
    assert "cannot tell" in finding(bs.overall(result), tmp_path)


@pytest.mark.tolerates("beyond_runs")
@pytest.mark.usefixtures("blank_figures")
def test_the_advice_to_fix_allows_for_what_the_fit_cannot_see(tmp_path):
    runs = plain(200)
    runs["y"] = 3 * runs["a"] + 2 * runs["b"] + np.random.default_rng(1).normal(0, 0.6, 200)
    posterior = fit(runs)
    text = finding(analyze(posterior), tmp_path)
    assert "of the explained variance of y" in text
    assert re.search(r"c can be held at a typical value.*leaves about [23]\d% .* unexplained", text)
    wider = analyze(posterior, {"c": (0, 5)})
    assert "beyond_runs" in warned(wider)
    assert "No input can be called safe" in finding(wider, tmp_path)
    assert set(WORDS) > fixing._CONFINED


def paragraphs(result):
    """Word the finding, without the cost of drawing a page."""
    whole = bs.overall(result) if "output" in result.dims else result
    return wording.finding(result, whole, bs.summarize(whole), Labels.of(None))


def weak_waves():
    """Twenty inputs share 7% of the variance, in waves that these runs cannot resolve."""
    x = unit_design(80, 22, np.random.default_rng(0))
    weak = [(0.05, "wave", [at]) for at in range(2, 22)]
    return sum_of_terms(x, [(9, "line", [0]), (4, "line", [1]), *weak])


@pytest.mark.parametrize("make", [methane, weak_waves])
def test_the_loss_from_fixing_many_weak_inputs_is_bounded(make):
    problem = make()
    result = analyze(fit(problem.x, problem.y, burn=1000), problem.laws)
    names, bound = advice_in(paragraphs(result)["What can be fixed."], result)
    assert len(names) > problem.x.shape[1] / 2
    assert problem.total_of(names) <= bound < 0.25


@pytest.fixture(scope="module")
def hidden_interaction():
    """Noise-free runs, with 4% of the variance in an interaction that is too fine to be fitted."""
    x = unit_design(100, 4, np.random.default_rng(0))
    problem = sum_of_terms(x, [(22, "line", [0]), (2, "line", [1]), (1, "wave", [2, 3])])
    return problem, fit(problem.x, problem.y)


def test_interactions_that_the_fit_missed_are_within_its_bound(hidden_interaction):
    problem, posterior = hidden_interaction
    text = paragraphs(analyze(posterior, problem.laws))["Interactions."]
    assert problem.interactions <= float(re.search(r"at most ([\d.]+)%", text)[1]) / 100 < 0.1


def test_under_a_narrower_law_the_same_error_is_a_larger_share(hidden_interaction):
    problem, posterior = hidden_interaction
    result = analyze(posterior, problem.laws | {"v0": (0.35, 0.65)})
    names, bound = advice_in(paragraphs(result)["What can be fixed."], result)
    # The first term's variance falls from 22 to 2, which leaves 5 in all.
    assert {"v2", "v3"} & set(names)
    assert bound >= 1 / 5


def test_a_result_of_the_last_release_allows_for_the_unexplained_too(hidden_interaction):
    problem, posterior = hidden_interaction
    result = analyze(posterior, problem.laws)
    del result.attrs["held_out_error"]
    names, bound = advice_in(paragraphs(result)["What can be fixed."], result)
    assert 0 < problem.total_of(names) <= bound


def test_the_bound_is_that_of_the_selected_outputs():
    runs = plain(120).assign(d=np.random.default_rng(1).random(120))
    runs["z"] = runs["a"] - runs["b"] + np.random.default_rng(2).normal(0, 0.1, 120)
    result = analyze(fit(runs, ["z", "y"], draws=10))
    assert "leaves about" in paragraphs(result)["What can be fixed."]
    assert "leaves about" not in paragraphs(result.sel(output=["y"]))["What can be fixed."]


def test_the_bound_allows_for_the_spread_of_the_draws():
    # In one draw of five, b and c each have a share of 0.02, so their means add up to 0.008.
    usual = [stump("a", np.sqrt(48))]
    draws = [[*usual, stump("b"), stump("c")] if at % 5 == 0 else usual for at in range(40)]
    result = bs.analyze(bs.read(node_table(*draws), unit_data("abc")))
    assert "lose at most 4.0% of" in paragraphs(result)["What can be fixed."]


@pytest.mark.parametrize(("share", "words"), [(0.0441, "4.5%"), (0.101, "11%"), (1e-9, "0.1%")])
def test_a_bound_is_rounded_upwards(share, words):
    assert bounds.at_most(share) == f"at most {words}"


def test_a_latent_scale_gives_no_advice_on_fixing():
    runs = plain(150)
    runs["y"] = runs["a"] + runs["b"] > 1
    booster = GradientBoostingClassifier(n_estimators=10).fit(runs[list("abc")], runs["y"])
    for posterior in (fit(runs, draws=10, burn=100), bs.read(booster, runs, "y")):
        advice = paragraphs(analyze(posterior))["What can be fixed."]
        assert advice.startswith("Shares of a score behind the response cannot tell")


@pytest.mark.tolerates("constant_output", "poor_outputs")
@pytest.mark.usefixtures("blank_figures")
def test_the_report_on_one_output_has_no_warning_about_another(tmp_path):
    runs = plain().assign(z=np.random.default_rng(1).random(80), level=1.0)
    result = analyze(fit(runs, ["y", "z", "level"], draws=10))
    assert {"poor_outputs", "constant_output"} <= set(warned(result))
    assert section(bs.report(result.sel(output="y"), tmp_path / "y.html"), "warnings") is None
    page = bs.report(result.sel(output="z"), tmp_path / "z.html").read_text("utf-8")
    assert "poor_outputs" in page
    assert "constant_output" not in page


@pytest.mark.tolerates("failed_runs")
@pytest.mark.usefixtures("blank_figures")
def test_the_page_tells_of_blocks_and_of_failed_runs(tmp_path):
    runs = plain()
    runs.loc[[3, 40], "y"] = np.nan
    result = analyze(fit(runs), together={"pair": ["a", "b"]})
    page = bs.report(result, tmp_path / "r.html", labels={"a": "Heat"})
    assert "not specified for c, so it is" in section(page, "finding")
    assert "independently, except within pair" in section(page, "finding")
    assert "Before the fit, 2 of 80 runs were left out" in section(page, "methods")
    assert "3 inputs," in page.read_text("utf-8")
    assert "'Heat', 'b' together" in html.unescape(page.read_text("utf-8"))


@pytest.mark.tolerates("dependent_inputs", "repeated_chains", "short_chains")
@pytest.mark.usefixtures("blank_figures")
def test_every_kind_of_warning_is_shown(tmp_path):
    data = unit_data("abcy")
    data["b"] = data["a"]
    noise = bs.analyze(bs.fit(data, "y", 20, 50, 50, 2))
    warnings = section(bs.report(noise, tmp_path / "r.html"), "warnings")
    assert "explains only about" in warnings
    assert "No input can be called safe" in section(tmp_path / "r.html", "finding")
    assert "'a' and 'b' (1.00)" in warnings
    chains = [
        node_table(*[[stump(n, 1 + k % 2), stump("c")] for k in range(20)], [0.0]) for n in "ab"
    ]
    result = bs.analyze([bs.read(each, unit_data("abc")) for each in chains])
    warnings = section(bs.report(result, tmp_path / "r.html"), "warnings")
    assert "2 of 42 draws are constant" in warnings
    assert "The chains disagree on" in warnings


@pytest.mark.tolerates("constant_draws")
@pytest.mark.parametrize(
    ("trees", "text"), [([1.0], "No input moves"), ([stump("a")], "a accounts for 100%")]
)
def test_the_smallest_results(tmp_path, trees, text):
    posterior = bs.read(node_table(trees, trees), unit_data("a"))
    assert text in section(
        bs.report(bs.analyze(posterior), tmp_path / "r.html", posterior), "finding"
    )


@pytest.mark.tolerates("repeated_chains")
@pytest.mark.usefixtures("blank_figures")
def test_a_lazy_result_is_never_loaded_whole(p10, tmp_path, monkeypatch):
    import dask.array

    result = bs.analyze([p10] * 4, out=tmp_path / "r", chunk_draws=250)
    monkeypatch.setattr("bartsobol.results.summary._SLAB_VALUES", 20_000)
    monkeypatch.setattr("bartsobol.plot.style.MOST_DRAWS", 100)
    sizes, concatenate = [], dask.array.core.concatenate3
    monkeypatch.setattr(
        dask.array.core, "concatenate3", lambda x: sizes.append((y := concatenate(x)).size) or y
    )
    assert "Main effect curves" in bs.report(result, tmp_path / "r.html").read_text()
    assert 0 < max(sizes) <= 20_000 < result["sobol"].size / 10


@pytest.mark.usefixtures("blank_figures")
def test_the_command_and_its_mistakes(friedman, p10, tmp_path):
    bs.analyze(DATA / "rbart_pbart" / "fit.rds", out=tmp_path / "r")
    succeed("report", tmp_path / "r", "-o", tmp_path / "r.html")
    assert "latent (probit) scale" in section(tmp_path / "r.html", "finding")
    (tmp_path / "runs.csv").write_text("mine")
    assert "not an .html file" in refuse("report", tmp_path / "r", "-o", tmp_path / "runs.csv")
    with pytest.raises(ValueError, match="another posterior"):
        bs.report(bs.analyze(friedman), tmp_path / "r.html", p10)


@pytest.mark.usefixtures("blank_figures")
def test_a_sorted_result_features_the_same_pair_and_a_part_is_refused(friedman, tmp_path):
    result = bs.analyze(friedman)
    backwards = result.isel(variable=slice(None, None, -1))
    assert figures._largest_pair(backwards, bs.summarize(backwards)) == ["x1", "x2"]
    assert "no intervals" in bs.report(result.isel(draw=3), tmp_path / "r.html").read_text()
    with pytest.raises(ValueError, match="lacks some of its inputs"):
        bs.report(result.sel(variable=["x1", "x4"]), tmp_path / "r.html")


@pytest.mark.usefixtures("blank_figures")
def test_chains_too_short_to_survive_thinning_are_not_traced(friedman, tmp_path, monkeypatch):
    result = bs.analyze(friedman).isel(draw=slice(20))
    result = result.assign_coords(chain=("draw", [draw // 2 for draw in range(20)]))
    monkeypatch.setattr("bartsobol.plot.style.MOST_DRAWS", 10)
    assert "accounts for" in section(bs.report(result, tmp_path / "r.html"), "finding")
