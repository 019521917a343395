import pytest
from hypothesis import HealthCheck, settings

import bartsobol as bs
from tests.support.trees import DATA

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def friedman():
    """20 draws of 200 trees on 6 inputs."""
    return bs.read(DATA / "openbt_friedman" / "posterior.obt")


@pytest.fixture(scope="session")
def p10():
    """500 draws of 200 trees on 10 inputs."""
    return bs.read(DATA / "openbt_p10" / "posterior.obt")


@pytest.fixture(scope="session")
def _cluster():
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **loopback
    ) as cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """The active client of two worker processes."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client
