"""The distributions of chaospy and OpenTURNS give what the same laws of scipy.stats do."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import bartsobol as bs
from tests.support.trees import Split, node_table, stump

cp = pytest.importorskip("chaospy")
ot = pytest.importorskip("openturns")
pytestmark = pytest.mark.tolerates("beyond_runs", "short_chains")

SAME_LAWS = [
    (cp.Normal(2, 0.5), stats.norm(2, 0.5)),
    (cp.J(cp.Uniform(1, 3)), stats.uniform(1, 2)),
    (cp.TruncNormal(0, 2), stats.truncnorm(0, 2)),
    (cp.DiscreteUniform(0, 4), stats.randint(0, 5)),
    (cp.Binomial(4, 0.3), stats.binom(4, 0.3)),
    (ot.Normal(2, 0.5), stats.norm(2, 0.5)),
    (ot.Distribution(ot.Gumbel(0.5, 2)), stats.gumbel_r(2, 0.5)),
    (ot.Poisson(2), stats.poisson(2)),
    (ot.Dirac(1.5), (1.5, 1.5)),
]


@pytest.fixture(scope="module", params=["soft", "hard"])
def posterior(request):
    if request.param == "hard":
        return bs.read(node_table([Split("x1", 1.0, 0, stump("x2")), stump("x1", 2, cut=1.7)]))
    x = np.random.default_rng(0).random((60, 2)) * [4, 1]
    return bs.fit(x, np.sin(x[:, 0]) * x[:, 1], draws=5, burn=50, chains=1)


@pytest.mark.parametrize(("foreign", "same"), SAME_LAWS, ids=str)
def test_indices_and_effects(posterior, tmp_path, foreign, same):
    laws, expected = ({"x1": each, "x2": (0, 1)} for each in (foreign, same))
    found = bs.analyze(posterior, laws, out=tmp_path).load()
    xr.testing.assert_allclose(found, bs.analyze(posterior, expected), atol=1e-8)
    effects = [bs.effects(posterior, ["x1", "x2"], each) for each in (laws, expected)]
    np.testing.assert_allclose(effects[0]["x2"], effects[1]["x2"], atol=1e-8)


@pytest.mark.parametrize("foreign", [cp.Normal(2, 0.5), ot.Normal(2, 0.5)], ids=str)
def test_under_a_copula(posterior, foreign):
    found, expected = (
        bs.analyze(posterior, {"x1": each, "x2": (0, 1)}, correlation={("x1", "x2"): 0.5})
        for each in (foreign, stats.norm(2, 0.5))
    )
    np.testing.assert_allclose(found["member_shapley"], expected["member_shapley"], atol=1e-6)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"x": ot.Normal(2)}, "joint law of 2 inputs"),
        ({"x": cp.J(cp.Normal(), cp.Normal())}, "joint law of 2 inputs"),
        ({"x": cp.Normal(cp.Uniform(), 1)}, "depends on another"),
        ({"x": ot.Mixture([ot.Normal(), ot.Dirac(1.0)])}, "partly discrete"),
        (ot.Normal(2), "marginals by name"),
        (cp.J(cp.Normal(), cp.Normal()), "marginals by name"),
    ],
    ids=str,
)
def test_refusals(inputs, message):
    with pytest.raises(ValueError, match=message):
        bs.analyze(node_table([stump("x")]), inputs)
