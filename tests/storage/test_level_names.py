"""Levels whose names look like missing values."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import bartsobol as bs


@pytest.mark.parametrize("name", ["NA", "null", "n/a"])
def test_a_level_that_the_model_knows_is_no_gap_in_its_data(name):
    x = pd.DataFrame({"region": ["EU", name, "AS"] * 10})
    y = 3.0 * (x["region"] == name)
    model = make_pipeline(OneHotEncoder(sparse_output=False), DecisionTreeRegressor()).fit(x, y)
    posterior = bs.read(model, x)
    np.testing.assert_array_equal(posterior.predict(x)[0], y)
    assert bs.analyze(posterior)["variance"].item() == pytest.approx(2.0)
