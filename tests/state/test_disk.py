"""Replicas that evict, follow, take over and restart, with the changelog's records in a list."""

import asyncio
import random
import sqlite3

import pytest
from aiokafka import TopicPartition

from gmstream import ConfigError
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.checkpoint import Checkpoint
from gmstream.state.disk import chunks
from gmstream.state.disk.cache import PaneCache
from gmstream.state.disk.store import DamagedStoreError
from gmstream.state.disk.stores import Stores
from gmstream.state.lifecycle import State
from gmstream.state.partition import Partition
from gmstream.state.source import SourcePartition
from tests.state.partitions import NAMES, FakeWriter
from tests.state.test_history import BASE, TIERS, assert_every_tier_is_right, traffic
from tests.state.test_partition import feed


class Log(FakeWriter):
    def __init__(self):
        self.records, self.end, self.failing_at = {}, 0, None

    async def write(self, topic, number, written):
        for key, value, _ in written:
            if self.end == self.failing_at:
                raise ConnectionError
            self.records[self.end] = key, value
            self.end += 1
        return self.end - 1

    def compact(self):
        last = {key: offset for offset, (key, _) in self.records.items()}
        self.records = {at: r for at, r in self.records.items() if last[r[0]] == at and r[1]}


class Worker:
    def __init__(self, log, changelog_id="id", **options):
        self.log, self.partition = log, None
        self.settings = Settings.parse("s", BASE | TIERS | options)
        self.assigned = AssignedPartitions(self.settings, NAMES, lease=None)
        self.stores = Stores(self.assigned, lambda: changelog_id)
        self.stores.start()
        self.cache = PaneCache(self.assigned, self.stores)
        self.replica = self.assigned.replicas[0] = self.stores.open(0)
        self.panes = self.replica.panes

    def follow(self):
        replica = self.replica
        replica.apply(each for at, each in self.log.records.items() if at >= replica.offset)
        replica.offset = self.log.end
        if replica.state is State.RESTORING:
            replica.move_to(State.STANDBY)
        assert replica.is_complete

    def release(self):
        self.replica.move_to(State.STANDBY)

    def take_over(self):
        self.follow()
        progress = self.replica.progress.sources.get("s", records.SourceProgress())
        self.source = SourcePartition(TopicPartition("s", 0), self.settings, progress)
        self.log.end += 1  # the claim
        self.partition = Partition(0, self.settings, self.panes, [self.source], self.log.end)
        self.replica.move_to(State.RUNNING, self.partition)
        return self

    async def read(self, events, count=None):
        await self.cache.make_room()
        if some := events[self.source.offsets.position :][:count]:
            feed(self.partition, some)

    async def checkpoint(self):
        checkpoint = Checkpoint(self.replica)
        await checkpoint.write(self.log, NAMES)
        await checkpoint.finish(self.log, NAMES)

    def load_all(self):
        for tier in self.panes.all_tiers:
            for pane in list(tier.evicted):
                count = tier.count_in(pane)
                for some in tier.stored[pane].read():
                    tier.bring_back(pane, some)
                assert len(tier.sketches[pane]) == count
        return self.panes


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_BYTES", 100)


def with_more_keys(events):
    return [event | {"key": f"k{event['id'] % 7}"} for event in events]


@pytest.mark.parametrize("seed", range(4))
def test_the_changelog_and_every_replica_end_right_whatever_happens(seed, tmp_path):
    events, draw, log = with_more_keys(traffic(seed, hours=80)), random.Random(seed), Log()

    def start(name):
        limit = draw.choice(["1B", "30kB", "1GB"])
        return Worker(log, state_dir=tmp_path / name, memory_limit=limit)

    async def run():
        workers = {name: start(name) for name in "ab"}
        owner = workers["a"].take_over()
        await owner.checkpoint()
        while owner.source.offsets.position < len(events):
            await owner.read(events, draw.choice([1, 10, 40]))
            name = draw.choice("ab")
            worker, has_failed = workers[name], False
            if draw.random() < 0.6:
                log.failing_at = log.end + draw.randrange(30) if draw.random() < 0.2 else None
                try:
                    await owner.checkpoint()
                except ConnectionError:
                    has_failed = True
                log.failing_at = None
            if draw.random() < 0.5 and worker is not owner:
                worker.follow()
            await worker.cache.make_room()
            if draw.random() < 0.3:
                await worker.cache.write_snapshots()
                await worker.stores.sweep(worker.replica)
            if draw.random() < 0.1:
                log.compact()
            if draw.random() < 0.1:
                worker.stores.stop()
                workers[name], has_failed = start(name), has_failed or worker is owner
            if has_failed or draw.random() < 0.1:
                owner.release()
                owner = workers[draw.choice("ab")].take_over()
        await owner.checkpoint()
        log.compact()
        for worker in (*workers.values(), Worker(log)):
            worker.follow()
            assert_every_tier_is_right(worker.load_all(), events)
            counts = worker.replica.progress.sources["s"].counts
            assert counts.accepted + sum(counts.rejected.values()) == len(events)
            worker.stores.stop()

    asyncio.run(run())


async def filled(events, **options):
    worker = Worker(Log(), **options).take_over()
    while worker.source.offsets.position < len(events):
        await worker.read(events, 100)
        await worker.checkpoint()
    await worker.cache.make_room()
    await worker.cache.write_snapshots()
    return worker


@pytest.mark.parametrize(
    "ask",
    [
        lambda stream: stream.cardinality(),
        lambda stream: stream.cardinality("k1", "k2", "absent"),
        lambda stream: stream.distinct("k3"),
        lambda stream: stream.series("k1"),
        lambda stream: stream.series(every="1h"),
        lambda stream: stream.keys(),
        lambda stream: stream.keys(prefix="k2"),
        lambda stream: stream.similar("k1"),
        lambda stream: stream.cardinality(filter={"key": ["k1", "k4"]}),
        lambda stream: stream.weighted_jaccard("k1", "k2"),
    ],
)
def test_answers_from_disk_are_those_from_memory(ask, monkeypatch):
    monkeypatch.setattr("gmstream.query.merging._DISK_BYTES_AT_A_TIME", 3000)

    async def answer(limit):
        worker = await filled(with_more_keys(traffic(0, 30)), memory_limit=limit, key="key")
        assert any(tier.evicted for tier in worker.panes.all_tiers) == (limit != "1GB")
        return await ask(Stream(worker.settings, worker.partition.for_query()))

    assert asyncio.run(answer("1B")) == asyncio.run(answer("20kB")) == asyncio.run(answer("1GB"))


def test_the_chunks_of_expired_and_rewritten_panes_are_deleted(tmp_path):
    async def run():
        worker = await filled(traffic(0), memory_limit="1B", state_dir=tmp_path)
        await worker.stores.sweep(worker.replica)
        worker.stores.stop()
        tiers = worker.panes.all_tiers
        return {id for tier in tiers for each in tier.stored.values() for id in each.ids if id}

    used = asyncio.run(run())
    rows = sqlite3.connect(tmp_path / "stem/partition-0.db").execute("SELECT id FROM chunks")
    assert {id for (id,) in rows} == used | {1}


def test_a_stream_that_fits_makes_no_store():
    assert asyncio.run(filled(traffic(0, 10))).assigned.disk.nbytes == 0


def stopped_with_a_snapshot(folder):
    worker = asyncio.run(filled(traffic(0, 10), state_dir=folder))
    worker.stores.stop()
    return worker.log, folder / "stem/partition-0.db"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"changelog_id": "other"}, "from another stream or cluster"),
        ({"changelog_id": None}, "no topic id"),
        ({"history": ["1h:10h", "1d:3d", "1mo:1y"]}, "other settings"),
    ],
)
def test_a_store_of_another_stream_is_not_used(tmp_path, caplog, options, cause):
    log, _ = stopped_with_a_snapshot(tmp_path)
    same = Worker(log, state_dir=tmp_path)
    assert same.replica.offset > 0
    assert not caplog.text
    same.stores.stop()
    assert Worker(log, state_dir=tmp_path, **options).replica.offset == 0
    assert cause in caplog.text


def test_a_folder_serves_one_worker(tmp_path):
    first = Worker(Log(), state_dir=tmp_path)
    with pytest.raises(ConfigError, match="in use by another worker"):
        Worker(Log(), state_dir=tmp_path)
    first.stores.stop()
    (tmp_path / "file").touch()
    with pytest.raises(ConfigError, match=r"cannot use .*Not a directory"):
        Worker(Log(), state_dir=tmp_path / "file")


def test_a_damaged_file_is_never_believed(tmp_path):
    log, path = stopped_with_a_snapshot(tmp_path)
    whole, draw, noticed = path.read_bytes(), random.Random(0), 0
    used = [place for place, byte in enumerate(whole) if byte]
    damaged = [whole[: draw.randrange(len(whole))] for _ in range(15)] + [b"", b"text" * 9999]
    for place in [*range(100), *draw.sample(used, 60)]:
        damaged.append(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
    for data in damaged:
        path.write_bytes(data)
        worker = Worker(log, state_dir=tmp_path)
        noticed += worker.replica.offset == 0
        try:
            worker.follow()
            assert_every_tier_is_right(worker.load_all(), traffic(0, 10))
        except DamagedStoreError:
            assert worker.replica.state is State.DAMAGED
            noticed += 1
        worker.stores.stop()
    assert noticed > 60
