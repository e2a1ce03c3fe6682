"""A real worker frees the partitions that it gives up."""

import itertools
import json
import platform
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.waiting import wait_until

WITHOUT_A_COLLECTOR = """
import gc, weakref
from gmstream.cli import main
from gmstream.state.replica import Replica

gc.disable()
gc.collect = lambda: 0
make = Replica.__init__

def make_and_watch(self, number, *more):
    make(self, number, *more)
    print(f"made {number};", flush=True)
    weakref.finalize(self.panes, print, f"freed {number};", flush=True)

Replica.__init__ = make_and_watch
main()
"""


def in_memory(worker):
    """The number of each partition whose sketches have not been freed."""
    log = worker.log
    numbers = re.findall(r"made (\d+);", log)
    for number in re.findall(r"freed (\d+);", log):
        numbers.remove(number)
    return sorted(map(int, numbers))


def resident_bytes(worker):
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmRSS:\s*(\d+) kB", status)[1])


def test_partitions_are_in_no_cycle_and_nothing_holds_them(cluster):
    settings = {"results": True, "distinct": True, "standbys": 0}
    first = cluster.start(program=[sys.executable, "-c", WITHOUT_A_COLLECTOR], **settings)
    for _ in range(2):
        # The last fetch before the topic goes idle has every partition.
        first.send(signal.SIGSTOP)
        cluster.send([{"key": n % 3, "id": n} for n in range(40)] + [b"not an event"] * 4)
        first.send(signal.SIGCONT)
        cluster.wait_for_commits()
        for path in ("/metrics", "/v1/streams", f"{cluster.routes}/keys"):
            first.answer(path)
        assert in_memory(first) == [0, 1, 2, 3]

        second = cluster.start(**settings)
        cluster.wait_until_shared()
        wait_until(lambda: in_memory(first) == sorted(cluster.owned(first)), "them to be freed")
        assert second.stop() == 0
        cluster.wait_until_shared()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="this is about glibc's heap")
def test_their_memory_goes_back_to_the_system(cluster):
    # Long keys make much state of few events. Each partition's part comes between the others'.
    lines = [b'{"key":"%01000d","id":1}' % key for key in range(60_000)]
    messages = [b"\n".join(lines[first : first + 500]) for first in range(0, len(lines), 500)]
    cluster.send(messages, producer=cluster.new_producer(compression_type="gzip"))
    first = cluster.start(metric_keys=0, standbys=0)
    cluster.wait_for_commits()
    empty = resident_bytes(first) - first.metric("state_bytes")
    assert first.metric("state_bytes") > 60e6

    cluster.start(metric_keys=0, standbys=0)
    cluster.wait_until_shared()
    limit = empty + first.metric("state_bytes") + 10e6
    # The worker's own round comes after a minute, and is not to pass this test.
    wait_until(lambda: resident_bytes(first) < limit, "the memory to be returned", timeout=20)


def test_two_workers_that_rank_for_a_crowd_never_wait_for_each_other(cluster):
    workers = cluster.start_sharing(2)
    lines = (json.dumps({"key": f"key-{n}", "id": n, "weight": n + 1}) for n in range(12_000))
    cluster.send("\n".join(itertools.islice(lines, 1000)).encode() for _ in range(12))
    workers[0].wait_for_events(cluster.topic, 12_000)
    with ThreadPoolExecutor(40) as threads:
        asked = [threads.submit(each.get, f"{cluster.routes}/keys") for each in workers * 20]
        replies = [each.result() for each in asked]
    answered = [reply.json for reply in replies if reply.status == 200]
    assert len(answered) >= 20
    assert {(each["total"], each["keys"][0]["value"]) for each in answered} == {(12_000, 12_000)}
    assert all(reply.json["busy"] for reply in replies if reply.status != 200)
