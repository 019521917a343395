"""Damaged and hostile files give a correct read or our own error, never a crash or a hang."""

import gzip
import io
import pickle
import re
import struct
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bartsobol as bs
from bartsobol_engine.errors import UserFacingError
from tests.support.caveats import tolerating
from tests.support.strategies import examples
from tests.support.trees import DATA, Split, node_table, read_exactly, stump, unit_data

ARCHIVE = DATA / "openbt_friedman" / "posterior.obt"
HOSTILE = [
    b"-1",
    b"0",
    b"1",
    b"2",
    b"7",
    b"1e9",
    b"1e300",
    b"9" * 25,
    b"nan",
    b"0.5",
    b"",
    b"[]",
    b'"',
]


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


class Sample:
    """A file's content, how to wrap that content, and what to read it with."""

    def __init__(self, content, folder=None, wrap=bytes, data=None):
        self.content, self.wrap = content, wrap
        self.data = read_exactly(DATA / folder / "train.csv") if folder else data

    def predict(self, content, path):
        path.write_bytes(self.wrap(content))
        posterior = bs.read(path, self.data, "y")
        bs.analyze(posterior)
        return posterior.predict(self.data[:5]).to_numpy()


def samples():
    def content(folder, name):
        found = (DATA / folder / name).read_bytes()
        return gzip.decompress(found) if found.startswith(b"\x1f\x8b") else found

    members = members_of(ARCHIVE)
    for name in ("model.fit", "xi2", "post.RData"):
        yield (
            name,
            Sample(
                members[name],
                "openbt_friedman",
                lambda new, name=name: zipped(members | {name: new}),
            ),
        )
    yield "zip", Sample(ARCHIVE.read_bytes(), "openbt_friedman")
    yield "gzip", Sample((DATA / "rbart_wbart" / "fit.rds").read_bytes(), "rbart_wbart")
    for folder, name in [
        ("rbart_gbart_factor", "fit.RData"),
        ("dbarts_trees", "first_trees_csv2.csv"),
        ("dbarts_trees", "trees.rds"),
        ("stochtree_categorical", "model.json"),
    ]:
        yield name, Sample(content(folder, name), folder)
    nodes = node_table(*[[Split("c", {"a", "b"}, stump("x", 1 / 3), 2.0)] * 6] * 4)
    data = unit_data("cxy", {"c": list("abc")})
    yield "nodes.csv", Sample(nodes.to_csv(index=False).encode(), data=data)
    yield "nodes.parquet", Sample(nodes.to_parquet(), data=data)


SAMPLES = dict(samples())


@pytest.fixture(scope="module", params=SAMPLES)
def case(request, tmp_path_factory):
    sample, path = SAMPLES[request.param], tmp_path_factory.mktemp("damaged") / "file"
    with tolerating("chains_disagree", "poor_training_fit"):
        return sample, path, sample.predict(sample.content, path)


def outcome(sample, content, path):
    try:
        return sample.predict(content, path)
    except UserFacingError as error:
        assert isinstance(error, ValueError)
        assert len(str(error)) < 600
        return None


@pytest.mark.tolerates("anything")
@examples(25)
@given(st.randoms(use_true_random=False), st.booleans())
def test_truncation(case, random, near_the_end):
    sample, path, expected = case
    size = len(sample.content)
    kept = random.randrange(size - 200 if near_the_end else 0, size)
    found = outcome(sample, sample.content[:kept], path)
    ends_a_line = b"\n" in sample.content[kept - 1 : kept + 1]
    is_table = b"tree" in sample.content[:40]
    # A table cut after a draw is a shorter table; one cut in its last number is damage, as below.
    if found is not None and (ends_a_line or not is_table) and (len(found) > 1 or not is_table):
        np.testing.assert_array_equal(found, expected[: len(found)] if is_table else expected)


@pytest.mark.tolerates("anything")
@examples(40)
@given(st.integers(0, 2**32))
def test_corruption(case, seed):
    sample, path, expected = case
    rng, content = np.random.default_rng(seed), sample.content
    for _ in range(rng.integers(1, 4)):
        # Headers and trailers hold most of the structure.
        at = int(len(content) * rng.beta(0.3, 0.3))
        number = re.compile(rb"-?[\d.]+").search(content, at)
        if number and rng.random() < 0.6:
            content = content[: number.start()] + rng.choice(HOSTILE) + content[number.end() :]
        else:
            content = content[:at] + rng.bytes(rng.integers(5)) + content[at + rng.integers(5) :]
    found = outcome(sample, content, path)
    assert found is None or found.shape[1] == expected.shape[1]


def r_file(*words):
    return b"X\n" + struct.pack(f">{3 + len(words)}i", 2, 0x40200, 0x20300, *words)


def compact_sequence(length):
    def symbol(name):
        return struct.pack(">3i", 1, 0x40009, len(name)) + name

    info = struct.pack(">i", 2) + symbol(b"compact_intseq") + struct.pack(">i", 2) + symbol(b"base")
    info += struct.pack(">5i", 2, 13, 1, 13, 254)
    return r_file(238) + info + struct.pack(">2i3di", 14, 3, length, 1, 1, 254)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(r_file(14, 2**25) + bytes(2**28), 6), "expands to more than 200"),
        (lambda: zipped(members_of(ARCHIVE) | {"x1": bytes(2**29)}), "expands to more than 200"),
        (lambda: compact_sequence(2e9), "expands to more than 200"),
        (lambda: r_file(19, 2**31 - 1), "truncated or damaged"),
        (lambda: r_file(*[19, 1] * 100_000), "nested too deeply"),
        (lambda: b'{"a":' + b"[" * 1_000_000, "nested far more deeply"),
        (lambda: zipped(members_of(ARCHIVE) | {"model.fit": b"9999999999 " * 9}), "ends early"),
    ],
)
def test_limits(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content())
    with pytest.raises(ValueError, match=message):
        bs.read(tmp_path / "file")


def test_an_archives_paths_are_never_used_on_disk(tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.chdir(tmp_path / "inner")
    members = {f"../{name}": content for name, content in members_of(ARCHIVE).items()}
    (tmp_path / "inner" / "fit").write_bytes(zipped(members))
    assert bs.read("fit").n_draws == 20
    assert [path.name for path in tmp_path.rglob("*")] == ["inner", "fit"]


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("protocol", range(6))
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pickle_is_never_opened(tmp_path, protocol, pack):
    (tmp_path / "fit").write_bytes(pack(pickle.dumps(LeavesATrace(tmp_path / "trace"), protocol)))
    with pytest.raises(ValueError, match=r"is a pickle.*load it in Python and pass the object"):
        bs.read(tmp_path / "fit")
    assert not (tmp_path / "trace").exists()
