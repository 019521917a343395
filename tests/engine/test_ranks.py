"""The checks' ranks are those of scipy."""

import numpy as np
import pytest
from scipy.stats import rankdata

from bartsobol_engine.checks.ranks import dense_ranks, mean_ranks


@pytest.mark.parametrize(("ranks", "method"), [(dense_ranks, "dense"), (mean_ranks, "average")])
def test_ranks_agree_with_scipy_where_values_repeat(ranks, method):
    columns = np.round(np.random.default_rng(0).normal(size=(50, 4)) * [0, 1, 10, 1e6])
    np.testing.assert_array_equal(ranks(columns), rankdata(columns, method, axis=0))
