"""Our own scanners agree with Python's and pandas' parsers, whatever the bytes."""

import contextlib
import csv
import json
import os
import subprocess
import sys
from decimal import Decimal

import dask
import numpy as np
import pandas as pd
import pytest

import bartsobol as bs
from bartsobol_engine.text.delimited import parse_rows
from bartsobol_engine.text.json_trees import end_of_object, parse_trees
from bartsobol_engine.text.numbers import parse_words
from bartsobol_storage.access.files import File
from bartsobol_storage.tables import table_pieces, text
from tests.support.trees import DATA

HARD = """
    0 -0 0.0 -0.0 .5 5. +1 1e0 1E+2 1e-7 0e999 1e23 8.41e21 9007199254740993 9007199254740993.0
    9007199254740992.5 1.7976931348623157e308 1e309 4.9e-324 2.2250738585072011e-308 1e-400 nan inf
    -inf 0.000000000000000000000000000001 123456789012345678901234567890 18446744073709551616.0
    1e-280 1e280 0.18446744073709551616 9999999999999999999e280 000000000000000000000001.5
    1e0000005 0.30000000000000004
"""


def assert_reads(words):
    found = parse_words(" ".join([*words, "\n"]).encode())
    expected = np.array(words, object).astype(float)
    np.testing.assert_array_equal(found.view(np.int64), expected.view(np.int64))


def test_numbers_round_as_pythons_do():
    rng = np.random.default_rng(0)
    doubles = (
        rng.integers(0x7FF << 52, size=20_000).view(float).tolist()
        + rng.normal(size=20_000).tolist()
    )
    assert_reads(HARD.split())
    for form in ("%r", "%.7g", "%.15g", "%.18e", "%.12f"):
        assert_reads([form % each for each in doubles])
    halves = [(Decimal(x) + Decimal(np.nextafter(x, np.inf))) / 2 for x in doubles[::4]]
    assert_reads([f"{each:.18e}" for each in halves])


@pytest.mark.parametrize(
    "word", ["-", ".", "e5", "1e", "1e+", "1.2.3", "1_0", "--1", "0x10", "1,5", "1\0"]
)
def test_what_is_no_number(word):
    with pytest.raises(ValueError, match="could not convert"):
        parse_words(f"1 {word} 2\n".encode())


def damaged(rng, content):
    """Replace a few stretches with marks that mean something to a scanner."""
    content = bytearray(content)
    marks = list(b'{}[]",:\\\n\r e-.09\0\xff')
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        size = rng.choice([0, 1, 1, 5, 10_000], p=[0.3, 0.3, 0.3, 0.05, 0.05])
        content[at : at + size] = bytes(rng.choice(marks, rng.integers(3)).tolist())
    return bytes(content) + b"\n"


def check_trees(content):
    """Say whether the scanner of trees accepts a text. If so, it must read the right numbers."""
    end_of_object(np.frombuffer(content, np.uint8), 0)
    trees = parse_trees(content, ["a", "b"])
    if trees is None:
        return False
    for key, array in zip([b'"a"', b'"b"'], trees.arrays, strict=True):
        expected = []
        for tree in content.split(b'"tree_')[1:]:
            after_key = tree.split(key)[1]
            words = after_key[after_key.index(b"[") + 1 : after_key.index(b"]")].split(b",")
            expected += map(float, words)
        assert sorted(array) == sorted(expected), content
    return True


def check_rows(content):
    """Say whether the scanner of rows accepts a text. If so, it must agree with `csv`."""
    lines = [line.removesuffix(b"\r") for line in content.split(b"\n")[:-1]]
    cells = parse_rows(content, len(lines), ",", [False, True, False])
    if cells is None:
        return False
    for line, (first, word, last) in zip(lines, cells.values.T, strict=True):
        fields = [*next(csv.reader([line.decode("latin-1")]), []), "", "", ""]
        expected = [float(field or "nan") for field in (fields[0], fields[2])]
        np.testing.assert_array_equal([first, last], expected)
        assert fields[1].encode("latin-1") == (cells.words[int(word)] if word >= 0 else b""), line
    return True


def fuzz(rounds):
    """Whatever a scanner accepts, a general parser reads as the same values."""
    rng = np.random.default_rng(1)
    tree = {"a": [1, -2.5e-3], "flag": False, "b": [0.1234567890123456, 4], "none": []}
    draw = {"n": 2, "tree_1": tree, "tree_0": {**tree, "a": [7, 8]}}
    rows = b'1,"x y",0.25\n"2",,-1e-3\r\n3,NA,\n\n4,x y,12345.678901234567'
    accepted = 0
    for turn in range(rounds):
        accepted += check_trees(damaged(rng, json.dumps(draw, indent=turn % 2 or None).encode()))
        content = damaged(rng, rows)
        accepted += check_rows(content)
        with contextlib.suppress(ValueError):
            assert_reads(content.replace(b",", b" ").decode().split())
    assert accepted > rounds / 20


def test_an_object_ends_where_json_says():
    rng = np.random.default_rng(0)
    for _ in range(300):
        words = ["".join(rng.choice(list('{}"\\' + "x" * 60), rng.integers(150))) for _ in range(4)]
        whole = json.dumps(
            {words[0]: {words[1]: [0.5] * rng.integers(40)}, "a": words[2:]}
        ).encode()
        text = np.frombuffer(whole + b"}" * 70, np.uint8)
        assert end_of_object(text, 0) == len(whole)
        assert end_of_object(text[: len(whole) - 1], 0) == -1


def test_damaged_text():
    fuzz(3000)


@pytest.mark.slow
def test_no_scanner_leaves_its_arrays():
    script = "from tests.storage.test_scanners import fuzz; fuzz(20_000)"
    subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, check=True
    )


@pytest.mark.parametrize(
    "odd",
    [
        "",
        "7,x1,NA\n",
        '7,"a ""b""",1\n',
        "7, x1,1\n",
        "\n",
        "7,x1\n",
        "12345678901234567,x,1\n",
        "7,\xe9,1e400\n",
    ],
)
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_pandas_takes_over_where_rows_are_not_plain(odd, end, tmp_path, monkeypatch):
    rows = [f"{at // 3},{['x1', '', 'NA'][at % 3]},{at / 7!r}\n" for at in range(400)]
    content = "".join(["draw,variable,value\n", *rows[:333], odd, *rows[333:]]).replace("\n", end)
    (tmp_path / "t.csv").write_bytes(content.encode())

    def read():
        pieces = table_pieces(File(tmp_path / "t.csv"), text_columns=["variable"], rows=50)
        return [each.frame.astype({"variable": object}) for each in pieces]

    expected = read()
    if "1e400" in odd:
        # pandas 2 leaves a column with such a number as text.
        expected = [each.astype({"value": float}) for each in expected]
    monkeypatch.setattr(text, "LONG_BYTES", 0)
    for scanned, parsed in zip(read(), expected, strict=True):
        pd.testing.assert_frame_equal(scanned, parsed, check_exact=True)


@pytest.mark.parametrize("cores", [1, 3])
def test_the_scanner_and_the_cores_change_no_posterior(cores, monkeypatch):
    def identity():
        return bs.read(
            DATA / "dbarts_trees" / "trees.csv", DATA / "dbarts_trees" / "train.csv", "y"
        )._store.identity

    expected = identity()
    monkeypatch.setattr(text, "LONG_BYTES", 0)
    with dask.config.set(num_workers=cores):
        assert identity() == expected
