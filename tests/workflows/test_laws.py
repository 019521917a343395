import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bartsobol as bs
from bartsobol_engine.laws import Distribution
from tests.support.commands import refuse, run, succeed
from tests.support.fits import warned
from tests.support.trees import Split, node_table, stump, unit_data

DATA = pd.DataFrame(
    {
        "x": [0.0, 1.0, 1.0, 2.0, 3.0, 8.0],
        "switch": [0, 0, 10, 0, 0, 0],
        "metal": ["tin", "tin", "tin", "tin", "zinc", "lead"],
    }
)


@pytest.fixture(scope="module")
def posterior():
    """Each draw's mean is the probability that one rule sends a point left."""
    rules = [("x", 1.0), ("switch", 1.0), ("metal", {"tin"})]
    return bs.read(node_table(*([Split(*rule, 1, 0)] for rule in rules)), DATA)


def masses(posterior, inputs):
    return bs.analyze(posterior, inputs)["mean"].values.tolist()


def normal_cdf(z):
    return (1 + math.erf(z / math.sqrt(2))) / 2


@pytest.mark.tolerates("gap_in_runs")
def test_defaults_are_the_range_and_equal_weights(posterior):
    assert masses(posterior, None) == pytest.approx([1 / 8, 1 / 2, 1 / 3])


@pytest.mark.tolerates("gap_in_runs")
def test_empirical_laws(posterior):
    assert masses(posterior, "empirical") == pytest.approx([1 / 2, 5 / 6, 4 / 6])
    assert masses(posterior, {"metal": "empirical"}) == pytest.approx([1 / 8, 1 / 2, 4 / 6])
    with pytest.raises(ValueError, match="no training values"):
        bs.analyze(node_table([stump("x")]), "empirical")


@pytest.mark.tolerates("beyond_runs", "gap_in_runs")
@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ([0, 4], 1 / 4),
        (np.array([-2, 2]), 3 / 4),
        (stats.norm(2, 0.5), normal_cdf(-2)),
        (stats.norm, normal_cdf(1)),
        (stats.Normal(mu=2, sigma=0.5), normal_cdf(-2)),
        (stats.poisson_binom([0.1, 0.5, 0.8]), 0.09 + 0.01 + 0.09 + 0.36),
        (stats.poisson_binom(p=[0.1, 0.5, 0.8], loc=1), 0.09),
        (stats.poisson(2), 3 * math.exp(-2)),
        (stats.poisson(2, loc=0.5), math.exp(-2)),
        (stats.poisson(2, loc=-3.1), 7 * math.exp(-2)),
        (stats.binom(4, 0.5, -1.3), 11 / 16),
        (stats.randint(0, 10, loc=-4.1), 0.6),
        (stats.rv_discrete(values=([0.25, 1.0, 1.25], [0.1, 0.2, 0.7])), 0.3),
        (stats.rv_histogram(([1, 3], [0, 2, 4])), 1 / 8),
        ({0: 2, 1: 1, 5: 7}, 0.3),
        (pd.Series({5: 7, 0.5: 3}), 0.3),
    ],
)
def test_numeric_laws(posterior, law, expected):
    assert masses(posterior, {"x": law})[0] == pytest.approx(expected, rel=1e-12)


DOUBLE_WEIBULL = stats.make_distribution(stats.dweibull)(c=0.7)


def double_weibull_cdf(x):
    return 1 - math.exp(-(x**0.7)) / 2


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (DOUBLE_WEIBULL, double_weibull_cdf(0.3)),
        (DOUBLE_WEIBULL * 2 + 0.1, double_weibull_cdf(0.1)),
        (
            stats.truncate(DOUBLE_WEIBULL, -1, 1),
            0.5 + (1 - math.exp(-(0.3**0.7))) / (2 - 2 / math.e),
        ),
        (
            stats.Mixture([DOUBLE_WEIBULL, stats.Normal()]),
            (double_weibull_cdf(0.3) + normal_cdf(0.3)) / 2,
        ),
        (stats.Normal() ** 3, normal_cdf(0.3 ** (1 / 3))),
        (stats.make_distribution(stats.powerlaw)(a=1e-4), 0.3**1e-4),
    ],
)
def test_a_pole_at_the_median_is_no_atom(law, expected):
    found = bs.analyze(node_table([Split("x", 0.3, 1, 0)]), {"x": law})["mean"].item()
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="scipy 1.16 has the first such law")
@pytest.mark.parametrize("chance", [0.01, 0.4])
def test_a_new_style_discrete_law_keeps_its_atoms(chance):
    law = Distribution(stats.Binomial(n=2, p=chance))
    found = law.mass_left(np.array([1.0, 1.0, 1.5]), np.array([True, False, False]))
    assert found == pytest.approx([(1 - chance) ** 2, 1 - chance**2, 1 - chance**2])


def test_a_result_restores_a_law_with_a_list_of_parameters(posterior):
    result = bs.analyze(posterior, {"x": stats.poisson_binom([0.1, 0.5, 0.8])})
    assert masses(posterior, result)[0] == pytest.approx(0.55)


@pytest.mark.tolerates("code_page", "unused_law")
def test_a_warning_about_the_laws_is_stored_and_fails_a_strict_command(tmp_path):
    data = unit_data(["a", "b", "µ"])
    bs.read(node_table([stump("a"), stump("µ")]), data).to_zarr(tmp_path / "fit")
    (tmp_path / "laws.toml").write_text("a = [0, 1]")
    (tmp_path / "old.toml").write_text('"µ" = [0, 1]', "cp1252")
    data[["b", "µ"]].to_csv(tmp_path / "rows.csv", index=False, encoding="cp1252")
    cases = [
        (["--together=block=a,b", "--inputs=laws.toml"], "unused_law"),
        (["--inputs=old.toml"], "code_page"),
        (["--together=block=rows.csv"], "code_page"),
    ]
    for number, (flags, code) in enumerate(cases):
        done = run("analyze", "fit", *flags, "--strict", "-o", number, cwd=tmp_path)
        assert (done.returncode, done.stderr.count("Warning")) == (3, 1)
        assert list(warned(bs.open_result(tmp_path / str(number)))) == [code]
    # The unused law is no part of the job, so this call reuses the first result.
    succeed("analyze", "fit", "--together=block=a,b", "--strict", "-o", 0, cwd=tmp_path)


def test_the_command_offers_the_forms_of_a_file(posterior, tmp_path):
    posterior.to_zarr(tmp_path / "fit")
    (tmp_path / "laws.toml").write_text("x = 3")
    said = refuse("analyze", "fit", "--inputs", "laws.toml", cwd=tmp_path)
    assert 'give [low, high], {distribution = "norm"' in said


@pytest.mark.tolerates("beyond_runs", "gap_in_runs")
@pytest.mark.parametrize(
    ("family", "bounds", "expected"),
    [
        ("unif", [0, 5], 0.2),
        ("logunif", [0.1, 1000], 0.25),
        ("norm", [3, 2], normal_cdf(-1)),
        ("lognorm", [1, 2], normal_cdf(-0.5)),
        ("triang", [-1, 7, 0.5], 1 / 8),
        ("triang", [4, 0.5], 1 / 8),
        ("truncnorm", [0, np.inf, 0, 2], 2 * normal_cdf(0.5) - 1),
        ("weibull", [2, 4], 1 - math.exp(-1 / 16)),
        ("weibull", [2, 4, -1], 1 - math.exp(-1 / 4)),
    ],
)
def test_salib_problems(posterior, family, bounds, expected):
    problem = {"num_vars": 1, "names": ["x"], "bounds": [bounds], "dists": [family]}
    assert masses(posterior, problem)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.tolerates("between_levels")
def test_salib_groups(posterior):
    problem = {"names": ["x", "switch"], "bounds": np.array([[0, 2]] * 2), "groups": ["g", "g"]}
    assert bs.analyze(posterior, problem)["group_total"].values.tolist() == [[1], [1], [0]]


@pytest.mark.tolerates("between_levels", "gap_in_runs")
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "laws.toml",
            'switch = [0, 4]\n[x]\ndistribution = "norm"\nloc = 3\nscale = 2\n'
            "[metal]\ntin = 3\nzinc = 7",
        ),
        (
            "laws",
            '# laws\n[inputs]\nswitch = {0 = 1, "2.5" = 3}\nmetal.weights = {tin = 3, lead = 7}\n'
            'x = {distribution = "norm", loc = 3, scale = 2}',
        ),
        (
            "laws.csv",
            "n=6 runs\nvariable,low,high,distribution,loc,scale,level,weight\nswitch,0,4,,-,-,,\n"
            "x,,,norm,3,2,,\nmetal,,,,,,tin,3\nmetal,,,,,,zinc,7\n",
        ),
    ],
)
def test_files_of_laws(posterior, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert masses(posterior, tmp_path / name) == pytest.approx([normal_cdf(-1), 0.25, 0.3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x = [0, ", "not valid TOML"),
        ('x = {distribution = "normal"}', "Did you mean 'norm'"),
        ('x = {distribution = "norm", mean = 1}', "takes the numbers loc, scale"),
        ("x = {low = 0, high = 1}", r"Write x = \[0, 1\]"),
        ("x = {0.5 = 1}", "quote a level"),
        ("variable,low,high\nx,0,1\nx,0,2\n", "row 3 .* a second law"),
        ("variable,low,high\nx,0,\n", "row 2 of column 'high' is empty"),
        ("variable,distribution,loc,scale\nx,norm,3,5%\n", "'5%', which is not a number"),
        ("variable,dist,low,high\nx,loguniform,1,2\n", "Call it 'distribution'"),
        ("variable,distribution,low,high\nx,loguniform,1,2\n", "takes the numbers a, b"),
        ("variable,distribution,mean\nx,norm,3\n", "takes the numbers"),
    ],
)
def test_bad_files_of_laws(posterior, tmp_path, text, message):
    (tmp_path / "laws").write_text(text)
    with pytest.raises(ValueError, match=message):
        bs.analyze(posterior, tmp_path / "laws")


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"swich": (0, 1)}, "'swich', which is not an input. Did you mean 'switch'"),
        ({"x": (2, 1)}, r"'x' .* \(2, 1\) is reversed"),
        ({"x": (0, np.inf)}, "must be finite"),
        ({"x": (0, np.nan)}, "must be finite"),
        ({"x": (0, 1, 2)}, r"give \(low, high\)"),
        ({"x": 3}, r"give \(low, high\)"),
        ({"x": "uniform"}, "is no law"),
        ({"x": stats.norm(0, -1)}, "valid parameters"),
        ({"x": stats.norm([0, 1])}, "valid parameters"),
        ({"x": stats.beta}, "valid parameters"),
        ({"x": stats.multivariate_normal([0, 0])}, "valid parameters"),
        ({"x": {"tin": 1}}, "it is numeric"),
        ({"x": {0: -1, 1: 2}}, "not negative"),
        ({"x": pd.Series([0.5, 2.0, 3.0])}, "for samples, pass their value_counts"),
        ({"x": {}}, "one must be positive"),
        ({"metal": (0, 1)}, "it is categorical"),
        ({"metal": {"zink": 1}}, "no level 'zink'. Did you mean 'zinc'"),
        ({"names": ["x"], "bounds": [[0, 1], [0, 1]]}, "one entry in 'bounds'"),
        ({"names": ["x"], "bounds": [[0, 1]], "dists": ["beta"]}, "unknown SALib distribution"),
        ([(0, 1)], "inputs must map"),
    ],
)
def test_bad_laws(posterior, inputs, message):
    with pytest.raises(ValueError, match=message):
        bs.analyze(posterior, inputs)


def test_a_misspelt_level_is_caught_even_without_data():
    with pytest.raises(ValueError, match="the trees split on 'tin'"):
        bs.analyze(node_table([Split("metal", {"tin"}, 1, 0)]), {"metal": {"tinn": 1, "zinc": 1}})


@pytest.mark.tolerates("beyond_runs", "constant_draws")
@pytest.mark.parametrize(("law", "expected"), [((-1e308, 1e308), 0.5), (stats.uniform(100, 1), 0)])
def test_a_law_beyond_the_training_range_gets_a_warning(posterior, law, expected):
    with pytest.warns(UserWarning, match="100% of the law of 'x' lies beyond the runs"):
        assert masses(posterior, {"x": law})[0] == expected
