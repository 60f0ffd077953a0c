import pytest
from distributed import LocalCluster


def local_cluster(workers):
    """On loopback alone, with no dashboard. Its health pages get a free port, not the dashboard's usual one."""
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        host="127.0.0.1",
        protocol="tcp",
        scheduler_port=0,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
    )


@pytest.fixture(scope="session")
def cluster():
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def empty_cluster():
    with local_cluster(0) as started:
        yield started
