import pytest

from bigdiffuse.clusters import timeouts
from tests.clusters.batch_systems import GridEngine, Slurm
from tests.clusters.hosts import started_hosts


@pytest.fixture(scope="module")
def slurm_hosts():
    with started_hosts(Slurm) as hosts:
        yield hosts


@pytest.fixture
def slurm(slurm_hosts):
    yield from slurm_hosts.emptied()


@pytest.fixture(scope="module")
def sge_hosts():
    with started_hosts(GridEngine) as hosts:
        yield hosts


@pytest.fixture
def sge(sge_hosts):
    yield from sge_hosts.emptied()


@pytest.fixture
def shorten(monkeypatch):
    """Set some of the limits in `timeouts`, by their names without `_SECONDS`."""

    def set_limits(**seconds):
        for name, value in seconds.items():
            monkeypatch.setattr(timeouts, f"{name.upper()}_SECONDS", value)

    return set_limits
