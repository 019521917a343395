"""Short fits, and what they warn of."""

import json

import numpy as np
import pandas as pd

import bartsobol as bs
from bartsobol.fitting.api import prepare_fit
from bartsobol.fitting.table import Reading
from tests.support.caveats import overhearing
from tests.support.trees import DATA

TABLES = DATA / "tables"
SHORT = {"draws": 40, "burn": 300, "chains": 2}
SHORT_FLAGS = [f"--{name}={value}" for name, value in SHORT.items()]
PLAIN = np.array([9, 4, 1]) / 14


def plain(rows=80, seed=0):
    x = np.random.default_rng(seed).random((rows, 3))
    return pd.DataFrame(x, columns=list("abc")).assign(y=x @ [3, 2, 1])


def fit(x, y="y", **options):
    return bs.fit(TABLES / x if isinstance(x, str) else x, y, **SHORT | options)


def analyze(posterior, *arguments, **options):
    """Analyse, and check that Python was told of just the warnings that the result records."""
    with overhearing() as heard:
        result = bs.analyze(posterior, *arguments, **options)
    texts = [each["text"] for each in json.loads(result.attrs["warnings"])]
    assert heard == texts == json.loads(result.attrs["caveats"])
    assert not any(" --" in text for text in texts)
    return result


def warned(result):
    return {each["code"]: each for each in json.loads(result.attrs["warnings"])}


def shares(result, measure="total_order"):
    return result[measure].mean("draw").to_series()


def runs_of(x, y="y", **said):
    """Read and check a table, and sample nothing."""
    return prepare_fit(TABLES / x if isinstance(x, str) else x, y, Reading(**said), {}).runs


def noticed(x, y="y", **said):
    return {each.code: each for each in runs_of(x, y, **said).header.caveats}
