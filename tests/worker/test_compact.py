"""A running stream is made compact at a restart, and stays so."""

from gmstream import Sketch, read_changelog
from tests.traffic import event


def compact_sketch(events):
    sketch = Sketch(compact=True)
    for each in events:
        sketch.add(each["id"], each["weight"])
    return sketch


def test_it_is_turned_on_at_a_restart_and_never_off(cluster, tmp_path):
    events = [event(10 * n) | {"id": n, "key": "a"} for n in range(9000)]
    cluster.settings = {"history": "10m:30d", "state_dir": tmp_path, "memory_limit": "20kB"}
    cluster.send(events[:3000])
    cluster.start()
    cluster.wait_for_commits()
    cluster.stop_all()

    for end, settings in ((6000, {"compact": True}), (9000, {"state_dir": None})):
        worker = cluster.start(**settings)
        before = compact_sketch(events[: end - 3000]).to_bytes()
        assert worker.answer(f"{cluster.routes}/sketch").body == before
        cluster.send(events[end - 3000 : end])
        cluster.wait_for_commits()
        after = compact_sketch(events[:end])
        assert worker.answer(f"{cluster.routes}/sketch").body == after.to_bytes()
        cluster.stop_all()
    assert "stays compact" in worker.log

    stored = [each.sketch for each in read_changelog(cluster.broker, cluster.changelog)]
    assert stored[-1].is_compact
    merged = Sketch(compact=True)
    for sketch in stored:
        merged |= sketch
    assert merged == after

    worker = cluster.start(no_compact=True)
    assert worker.wait() == 2
    assert "cannot be made full again" in worker.log
