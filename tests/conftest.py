import gc

import pytest
from hypothesis import HealthCheck, settings

import bartsobol as bs
from tests.support.caveats import tolerating
from tests.support.services import LESS_MONITORING
from tests.support.trees import DATA

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # What is imported by now lives to the end, so the garbage collector need not search it again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _tolerated_warnings(request):
    """Apply the mark `tolerates`. Shared fixtures are set up before this, so it spares none."""
    names = [name for mark in request.node.iter_markers("tolerates") for name in mark.args]
    with tolerating(*names):
        yield


@pytest.fixture(scope="session")
def friedman():
    """20 draws of 200 trees on 6 inputs."""
    return bs.read(DATA / "openbt_friedman" / "posterior.obt")


@pytest.fixture(scope="session")
def p10():
    """500 draws of 200 trees on 10 inputs."""
    return bs.read(DATA / "openbt_p10" / "posterior.obt")


@pytest.fixture
def blank_figures(monkeypatch):
    """For tests of a report's words. Its plots are still made, but not laid out or saved."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def _cluster():
    import dask
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(LESS_MONITORING):
        cluster = LocalCluster(
            n_workers=2, threads_per_worker=1, worker_dashboard_address="127.0.0.1:0", **loopback
        )
    with cluster:
        yield cluster


@pytest.fixture
def client(_cluster):
    """The active client of two worker processes."""
    from distributed import Client

    with Client(_cluster) as client:
        yield client
