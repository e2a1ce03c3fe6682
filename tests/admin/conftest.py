import pytest

from tests.admin import cdn
from tests.cluster import Cluster


@pytest.fixture
def stream(broker, tmp_path, monkeypatch):
    """A new topic for the CDN's stream. Commands run in a folder of their own."""
    monkeypatch.chdir(tmp_path)
    with Cluster(broker, 3, **cdn.SETTINGS) as cluster:
        yield cluster
        for worker in cluster.workers:
            print(worker.log)  # shown if the test failed
        assert not any("Traceback" in worker.log for worker in cluster.workers)


@pytest.fixture
def no_waiting(monkeypatch):
    """For commands that run while no worker does."""
    for name in ("erasing.NOTICE_S", "importing.NOTICE_S", "changelog._SETTLE_S"):
        monkeypatch.setattr(f"gmstream.admin.{name}", 0)
