import numpy as np
import pytest
import xarray as xr

import bartsobol as bs
from tests.support.trees import node_table, stump, unit_data

pytestmark = pytest.mark.tolerates("constant_draws")


@pytest.fixture(params=[False, True], ids=["in memory", "lazy"])
def result(request, tmp_path):
    """Four draws with known shares, and a constant one."""
    heights = [(2, 1, 0), (3, 1, 2), (1, 1, 0), (0, 1, 0), (0, 0, 0)]
    draws = [[stump(name, h) for name, h in zip("abc", each, strict=True)] for each in heights]
    posterior = bs.read(node_table(*draws), unit_data("abcé"))
    return bs.analyze(posterior, out=tmp_path / "r" if request.param else None, chunk_draws=2)


def test_probabilities(result):
    assert (bs.prob_outranks(result, "a", "b"), bs.prob_outranks(result, "b", "a")) == (0.5, 0.25)
    assert bs.prob_top(result, 1).values.tolist() == [0.75, 0.5, 0, 0]
    assert bs.prob_top(result, 2, "shapley").values.tolist() == [0.75, 0.75, 0.25, 0]
    assert bs.prob_top(result, 9).values.tolist() == [0.75, 1, 0.25, 0]
    assert bs.prob_exceeds(result, 0.25).values.tolist() == [0.75, 0.5, 0.25, 0]
    assert bs.prob_exceeds(result, 0.25, "sobol").sel(variable_set="b") == 0.5


def test_bad_statements(result):
    for call, message in [
        (lambda: bs.prob_exceeds(result, 5), "such as 0.01"),
        (lambda: bs.prob_top(result, 0), "k must be"),
        (lambda: bs.prob_top(result, 1, "total"), "Did you mean 'total_order'"),
        (lambda: bs.prob_outranks(result, "a", "z"), "'z', which is not an input"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_a_result_saves_to_netcdf(result, tmp_path, engine):
    result.to_netcdf(tmp_path / "r.nc", engine=engine)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "r.nc", engine=engine), result)


@pytest.mark.tolerates("repeated_chains")
def test_the_shape_that_arviz_expects(friedman, tmp_path):
    result = bs.analyze([friedman, friedman], out=tmp_path)
    shaped = bs.by_chain(result)
    assert shaped["shapley"].dims == ("chain", "draw", "input")
    assert shaped["shapley"].chunks
    np.testing.assert_array_equal(shaped["shapley"].values.reshape(40, 6), result["shapley"])
    with pytest.warns(UserWarning, match="only its last 15 draws"):
        cut = bs.by_chain(result.isel(draw=slice(35)))
    np.testing.assert_array_equal(cut["mean"], result["mean"].values[5:35].reshape(2, 15))
