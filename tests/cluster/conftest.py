import pytest

import bartsobol as bs
from tests.support.services import Cluster


@pytest.fixture(scope="session")
def stored(p10, tmp_path_factory):
    """The path of a posterior store of 500 draws."""
    path = tmp_path_factory.mktemp("stored") / "posterior.zarr"
    p10.to_zarr(path)
    return path


@pytest.fixture(scope="session")
def expected(p10):
    return bs.analyze(p10)


@pytest.fixture
def cluster(tmp_path):
    with Cluster(tmp_path) as started:
        yield started
