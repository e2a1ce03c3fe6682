"""Keeping one fetch under way at each broker that has partitions of a reader."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from aiokafka import TopicPartition, errors
from aiokafka.protocol.fetch import FetchRequest

from gmstream.events import wall_clock_ms
from gmstream.kafka.internals import Client, RawFetch
from gmstream.kafka.reader.fetches import ROUND_MS, PartitionReply, Watch, fetch, watching
from gmstream.kafka.reader.leaders import EARLIEST, Leaders
from gmstream.timeouts import give_up_after

POLL_MS = 200
# A partition's part is about 20 ms of folding, and a whole reply is copied and checked in as long.
PARTITION_BYTES, REPLY_BYTES = 4 << 20, 8 << 20
QUIET_S = 5
_HOLD_S = 0.25
_FOLLOW_S = 300
_MAX_GAP_S = 1


class Reset(NamedTuple):
    """The log does not have the offset that was asked for."""

    log_start: int


class Fetcher:
    """A partition that fails in any way waits a moment, while its leader is looked up again."""

    def __init__(self, client: Client, rack: str | None) -> None:
        self._client, self._leaders, self._rack = client, Leaders(client), rack or ""
        self._pool = client.pool
        self._offsets: dict[TopicPartition, int] = {}
        self._requests: dict[int | None, asyncio.Task[None]] = {}
        self._watches: dict[int, Watch] = {}
        self._arrived: dict[TopicPartition, RawFetch | Reset] = {}
        self._held_until: dict[TopicPartition, float] = {}
        self._followers: dict[TopicPartition, tuple[int, float]] = {}  # and until when
        self._changed, self._is_woken = asyncio.Event(), False
        self._active_at = self._polled_at = time.monotonic()
        self._served: set[TopicPartition] = set()
        self.failing_s: dict[TopicPartition, float] = {}
        self.open_transactions: dict[TopicPartition, range] = {}
        """The offsets in or behind one, as of the last reply."""
        self.high_watermarks: dict[TopicPartition, tuple[int, int]] = {}
        """Where leaders have said that partitions end, and when, in ms."""

    def seek(self, tp: TopicPartition, offset: int | None) -> None:
        """Fetch from this offset next, or with None not at all."""
        self._arrived.pop(tp, None)
        self._offsets.pop(tp, None)
        if offset is not None:
            self._offsets[tp] = offset
        self._stir()

    def wake(self) -> None:
        """End the wait of `receive`."""
        self._is_woken = True
        self._changed.set()

    def stop(self) -> None:
        self._offsets.clear()
        while self._requests:  # Drop them, or `send` would raise their CancelledError.
            self._requests.popitem()[1].cancel()

    async def receive(self, *, may_rest: bool) -> dict[TopicPartition, RawFetch | Reset]:
        """What has come, or comes within `POLL_MS`. With `may_rest`, a quiet one waits longer."""
        is_resting = may_rest and self._is_quiet
        try:
            async with give_up_after((1.5 * ROUND_MS if is_resting else POLL_MS) / 1000):
                while not (self._arrived or self._is_woken):
                    self._changed.clear()
                    self.send()
                    await self._changed.wait()
        finally:
            self._is_woken = False
        return self.take()

    def take(
        self, *, keep: Collection[TopicPartition] = ()
    ) -> dict[TopicPartition, RawFetch | Reset]:
        """The replies that have arrived. Those of partitions in `keep` wait for a later call."""
        self._count_failing()
        return {tp: self._arrived.pop(tp) for tp in list(self._arrived) if tp not in keep}

    def send(self) -> None:
        """Begin a fetch at each broker that has none. Raises what an earlier one raised."""
        for node in [node for node, request in self._requests.items() if request.done()]:
            self._requests.pop(node).result()
        now = time.monotonic()
        by_node: dict[int | None, dict[TopicPartition, int]] = defaultdict(dict)
        for tp, offset in self._offsets.items():
            if tp not in self._arrived and self._held_until.get(tp, 0) <= now:
                follower, until = self._followers.get(tp, (None, 0))
                by_node[follower if now < until else self._leaders.of(tp)][tp] = offset
        for broker, offsets in by_node.items():
            if broker not in self._requests:
                request = self._poll(broker, offsets) if broker is not None else self._find(offsets)
                self._requests[broker] = asyncio.create_task(request)
                self._requests[broker].add_done_callback(self._on_done)

    @property
    def _is_quiet(self) -> bool:
        return time.monotonic() > self._active_at + QUIET_S

    def _stir(self) -> None:
        self._active_at = time.monotonic()
        for watch in self._watches.values():
            watch.ended.set()

    def _on_done(self, request: asyncio.Task[None]) -> None:
        if not request.cancelled():
            request.exception()  # `send` raises it, unless the reader stops first
        self._changed.set()

    async def _find(self, tps: Collection[TopicPartition]) -> None:
        self._stir()
        await self._leaders.look_up(tps)
        if lacking := [tp for tp in tps if self._leaders.of(tp) is None]:
            self._hold(lacking)
            self._leaders.check_access(lacking)

    async def _poll(self, node: int, offsets: Mapping[TopicPartition, int]) -> None:
        if not self._is_quiet:
            await self._fetch(node, offsets)
            return
        watch = self._watches[node] = Watch(self._client, offsets, partial(self._no_news, node))
        with watching(node, watch):
            while not (watch.is_covered or watch.ended.is_set()):
                await self._fetch(node, offsets)
            await watch.ended.wait()
        self._stir()

    def _no_news(self, node: int, replies: Mapping[TopicPartition, PartitionReply]) -> None:
        self._served.update(replies)
        self._note_ends(node, replies)
        self.wake()

    async def _fetch(self, node: int, offsets: Mapping[TopicPartition, int]) -> None:
        sizes = {"partition_bytes": PARTITION_BYTES, "reply_bytes": REPLY_BYTES}
        try:
            replies = await fetch(self._client, node, offsets, POLL_MS, rack=self._rack, **sizes)
            code = errors.OffsetOutOfRangeError.errno
            missing = [tp for tp, reply in replies.items() if reply.error_code == code]
            # Only the leader answers this, so a follower that lags resets nothing.
            starts = await self._leaders.offsets(node, missing, EARLIEST) if missing else {}
        except errors.KafkaError:
            self._hold(offsets)
            return
        size = sum(len(reply.data) for reply in replies.values())
        current = {tp: replies[tp] for tp in replies if self._offsets.get(tp) == offsets[tp]}
        self._note_ends(node, current)
        for tp, reply in current.items():
            fetched = RawFetch(tp, reply.data, reply.aborted, offsets[tp])
            if starts.get(tp, offsets[tp]) != offsets[tp]:
                self._arrived[tp] = Reset(starts[tp])
            elif reply.error_code:
                self._hold([tp])
            elif reply.follower is not None:
                self._followers[tp] = reply.follower, time.monotonic() + _FOLLOW_S
                self._stir()
            elif fetched.has_whole_batch:
                self._arrived[tp] = fetched
            elif offsets[tp] >= reply.stable_offset or size > REPLY_BYTES / 2:
                self._served.add(tp)  # it has nothing, or the reply had no room for it
            elif not size:  # as from a broker that cannot find a batch in a damaged log
                self._hold([tp])
        if self._arrived:
            self._served.update(self._arrived)
            self._stir()
        code = errors.TopicAuthorizationFailedError.errno
        for tp in [tp for tp, reply in current.items() if reply.error_code == code]:
            raise errors.TopicAuthorizationFailedError(tp.topic)

    def _hold(self, tps: Iterable[TopicPartition]) -> None:
        for tp in tps:
            self._held_until[tp] = time.monotonic() + _HOLD_S
            self._followers.pop(tp, None)
        self._leaders.refresh()
        self._stir()

    def _note_ends(self, node: int, replies: Mapping[TopicPartition, PartitionReply]) -> None:
        now_ms = wall_clock_ms()
        for tp, reply in replies.items():
            if not reply.error_code:
                self.open_transactions[tp] = range(reply.stable_offset, reply.high_watermark)
                if node == self._leaders.of(tp):
                    self.high_watermarks[tp] = reply.high_watermark, now_ms

    def _count_failing(self) -> None:
        # Nothing is fetched while the caller works on a reply, so a long gap counts for little.
        now = time.monotonic()
        waited_s, self._polled_at = min(now - self._polled_at, _MAX_GAP_S), now
        is_throttled = self._pool.is_throttled(FetchRequest.API_KEY)
        failing = () if is_throttled else self._offsets.keys() - self._served - self._arrived.keys()
        self.failing_s = {tp: self.failing_s.get(tp, 0) + waited_s for tp in failing}
        self._served.clear()
