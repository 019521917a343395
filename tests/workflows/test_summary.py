import numpy as np
import pandas as pd
import pytest

import bartsobol as bs
from tests.support.trees import conjunction, node_table, one_draw, unit_data


def test_statistics_agree_with_pandas(friedman):
    result = bs.analyze(friedman)
    table = bs.summarize(result, prob=0.8)
    for measure in ("first_order", "total_order", "shapley", "sobol"):
        draws = result[measure].to_pandas().iloc[:, 6 * (measure == "sobol") :]
        expected = [draws.mean(), draws.std(), draws.quantile(0.1), draws.quantile(0.9)]
        part = table.loc[measure]
        assert list(part.index) == list(draws.columns)
        np.testing.assert_allclose(part[["mean", "sd", "lower", "upper"]].T, expected, atol=1e-15)
        assert part["rank"].idxmin() == draws.mean().idxmax()


def test_a_lazy_result_is_summarised_a_few_columns_at_a_time(friedman, tmp_path, monkeypatch):
    expected = bs.summarize(bs.analyze(friedman))
    bs.analyze(friedman, out=tmp_path, chunk_draws=7)
    monkeypatch.setattr("bartsobol.results.summary._SLAB_VALUES", 80)
    pd.testing.assert_frame_equal(bs.summarize(tmp_path), expected)


@pytest.mark.tolerates("chains_disagree")
def test_selections_can_be_summarised(friedman):
    result = bs.analyze(friedman)
    table = bs.summarize(result.sel(variable="x4", draw=slice(10, None)))
    expected = result["shapley"].values[10:, 3].mean()
    assert table.loc[("shapley", "x4"), "mean"] == pytest.approx(expected)


def test_ties_share_a_rank_and_one_draw_has_no_interval():
    table = bs.summarize(one_draw([conjunction("x1", "x3")], ["x1", "x2", "x3"]))
    assert list(table.loc["total_order", "rank"]) == [1, 3, 1]
    assert table[["sd", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.tolerates("constant_draws")
def test_a_posterior_of_constants(tmp_path):
    result = bs.analyze(bs.read(node_table([1.0], [2.0]), unit_data("ab")), out=tmp_path)
    assert bs.summarize(result)["mean"].isna().all()


@pytest.mark.parametrize("prob", [0, 1, 95, "0.9", np.nan])
def test_a_bad_probability(friedman, prob):
    with pytest.raises(ValueError, match="prob must lie between"):
        bs.summarize(bs.analyze(friedman), prob)
