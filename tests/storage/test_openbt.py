import shutil
import zipfile

import numpy as np
import pytest
import rdata
import xarray as xr

import bartsobol as bs
from tests.support.trees import DATA, assert_predicts, read_exactly

FOLDER = DATA / "openbt_friedman"
ARCHIVE, TRAIN = FOLDER / "posterior.obt", FOLDER / "train.csv"


@pytest.fixture
def unpacked(tmp_path):
    with zipfile.ZipFile(ARCHIVE) as archive:
        archive.extractall(tmp_path / "fit")
    return tmp_path / "fit"


def rewrite_post(folder, **changes):
    post = {"modeltype": 4.0, "fmean": 0.25, "minx": np.zeros(6), "maxx": np.ones(6)}
    rdata.write_rda(folder / "post.RData", {"post": post | changes})


def test_predicts_what_openbt_predicts(friedman):
    # OpenBT prints seven digits.
    assert_predicts(friedman, FOLDER, 1e-6)


def test_keeps_ranges_and_sigma(friedman, unpacked):
    assert friedman.ranges["x1"] == (-2, 3)
    assert friedman.ranges["x6"] == (100, 200)
    last_numbers = np.array((unpacked / "model.fit").read_text().split()[-20:], float)
    np.testing.assert_array_equal(friedman.sigma, last_numbers)


def test_an_unpacked_or_renamed_or_repacked_fit_is_the_same(friedman, unpacked, tmp_path):
    (unpacked / "model.fit").rename(unpacked / "mine.fit")
    nested = shutil.make_archive(tmp_path / "nested", "zip", tmp_path, "fit")
    for source in (unpacked, nested, shutil.copy(ARCHIVE, tmp_path / "fit.csv")):
        xr.testing.assert_equal(bs.analyze(source), bs.analyze(friedman))


def test_a_bare_folder_has_indices_but_needs_data_for_its_mean(friedman, unpacked):
    (unpacked / "post.RData").unlink()
    with pytest.warns(UserWarning, match="lacks post.RData"):
        bare = bs.read(unpacked)
    result = bs.analyze(bare)
    assert result["mean"].isnull().all()
    xr.testing.assert_equal(result.drop_vars("mean"), bs.analyze(friedman).drop_vars("mean"))
    with pytest.raises(ValueError, match="mean is unknown"):
        bare.predict(np.zeros((1, 6)))
    assert_predicts(bs.read(unpacked, TRAIN, "y"), FOLDER, 1e-6)


def test_data_gives_names_and_is_checked():
    train = read_exactly(TRAIN).set_axis([*"abcdef", "y"], axis=1)
    assert bs.read(ARCHIVE, train, "y").variables == list("abcdef")
    with pytest.raises(ValueError, match="Name the response column"):
        bs.read(ARCHIVE, train)
    with pytest.raises(ValueError, match="column 'b' has other values"):
        bs.read(ARCHIVE, train[[*"bacdef", "y"]], "y")
    with pytest.raises(ValueError, match="it has 10 rows"):
        bs.read(ARCHIVE, train[:10], "y")


@pytest.mark.tolerates("beyond_runs")
@pytest.mark.parametrize(
    ("law", "expected"), [({1.0: 1}, 7), ({0.0: 1, 1.0: 1, 2.0: 2}, 5.25), ((1, 1), 7)]
)
def test_mass_on_a_cut_goes_right(tmp_path, law, expected):
    from scipy import stats

    (tmp_path / "xi1").write_text("1\n")
    (tmp_path / "xi2").write_text("0.5\n")
    trees = "1 2 0\n2 3 3\n6 1 2 3 1 2 3\n6 0 0 0 1 0 0\n6 0 0 0 0 0 0\n6 0 0 7 0 -1 1\n0 0 0 0 0\n"
    (tmp_path / "model.fit").write_text(trees)
    rewrite_post(tmp_path, fmean=0.0, minx=np.zeros(2), maxx=np.ones(2))
    assert bs.analyze(tmp_path, {"x1": law})["mean"].item() == expected
    shifted = stats.poisson(4.0, loc=-5)
    assert bs.analyze(tmp_path, {"x1": shifted})["mean"] == pytest.approx(7 * shifted.sf(0))


@pytest.mark.tolerates("beyond_runs")
def test_probit_is_latent(unpacked, friedman):
    rewrite_post(unpacked, modeltype=6.0, fmean=0.5)
    probit = bs.read(unpacked)
    assert bs.analyze(probit).attrs["scale"] == "latent (probit)"
    assert probit.sigma.isnull().all()
    x = read_exactly(FOLDER / "x_test.csv")
    mean = read_exactly(TRAIN)["y"].mean()
    np.testing.assert_allclose(probit.predict(x), friedman.predict(x) - mean, atol=1e-12)


def test_model_mixing_is_refused_by_name(unpacked):
    rewrite_post(unpacked, modeltype=9.0)
    with pytest.raises(ValueError, match="model mixing"):
        bs.read(unpacked)


@pytest.mark.parametrize("kept", [0.001, 0.5, 0.999, 0.99999])
def test_truncation_is_refused(unpacked, tmp_path, kept):
    for whole, cut, source in [
        (ARCHIVE, tmp_path / "cut.obt", tmp_path / "cut.obt"),
        (unpacked / "model.fit", unpacked / "model.fit", unpacked),
    ]:
        content = whole.read_bytes()
        cut.write_bytes(content[: int(kept * len(content))])
        with pytest.raises(ValueError, match="truncated"):
            bs.read(source)


def test_a_nan_leaf_is_named(unpacked):
    numbers = (unpacked / "model.fit").read_text().split()
    sizes = np.array(numbers[4:4004], int)
    values = 4004 + 3 * (1 + sizes.sum()) + 1
    numbers[values + sizes[: 3 * 200 + 8].sum() - 1] = "nan"
    (unpacked / "model.fit").write_text("\n".join(numbers) + "\n")
    with pytest.raises(ValueError, match=r"draw 3, tree 7 .* not a finite number"):
        bs.read(unpacked)


@pytest.mark.parametrize("lost", ["xi1", "xi3", "xi6", "model.fit"])
def test_a_lost_file_is_refused(unpacked, lost):
    (unpacked / lost).unlink()
    with pytest.raises(ValueError, match=r"Copy the whole fit|one \.fit file"):
        bs.read(unpacked)
