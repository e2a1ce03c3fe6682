"""Fetching schemas in a thread, so that only the partitions that need them wait."""

import asyncio
import time
from collections.abc import Callable, Set
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from gmstream.errors import UnavailableError
from gmstream.formats.errors import SchemaNeeded
from gmstream.kafka.retry import Backoff
from gmstream.state.source import SourcePartition

# A paused partition's messages are fetched again, so wait this long for a registry before pausing.
_BRIEF_S = 0.5


@dataclass(eq=False)
class _PendingLookup:
    needed: SchemaNeeded
    attempt: Future[None]
    retry_at: float = 0
    backoff: Backoff = field(default_factory=Backoff)
    reason: str = "the Schema Registry has not answered. Check that it runs"


class SchemaLookups:
    """`fetch` blocks, and raises UnavailableError in an outage."""

    def __init__(self, fetch: Callable[[SchemaNeeded], None]) -> None:
        self._fetch = fetch
        # Its own thread, or a registry that hangs would use up those that queries need.
        self._thread = ThreadPoolExecutor(1, "gmstream-registry")
        self._waiting: dict[SourcePartition, _PendingLookup] = {}

    async def look_up(self, source: SourcePartition, needed: SchemaNeeded) -> bool:
        """Whether the schemas came at once. If not, the source has a `reason_to_wait`."""
        lookup = next((x for x in self._waiting.values() if x.needed.ids == needed.ids), None)
        if lookup is None:
            lookup = _PendingLookup(needed, self._thread.submit(self._fetch, needed))
            attempt = asyncio.gather(asyncio.wrap_future(lookup.attempt), return_exceptions=True)
            await asyncio.wait([attempt], timeout=_BRIEF_S)
        if _has_succeeded(lookup):
            return True
        self._waiting[source] = lookup
        return False

    def reason_to_wait(self, source: SourcePartition) -> str | None:
        return self._waiting[source].reason if source in self._waiting else None

    def update(self, assigned: Set[SourcePartition]) -> None:
        """Forget the lookups that have succeeded or that nothing needs, and retry the others."""
        self._waiting = {
            source: lookup
            for source, lookup in self._waiting.items()
            if source in assigned and not _has_succeeded(lookup)
        }
        now = time.monotonic()
        for lookup in self._waiting.values():
            if lookup.attempt.done() and now > lookup.retry_at:
                lookup.attempt = self._thread.submit(self._fetch, lookup.needed)
                lookup.retry_at = now + lookup.backoff.next_s()


def _has_succeeded(lookup: _PendingLookup) -> bool:
    """Keeps an outage's error as the reason to wait, and raises any other."""
    try:
        if lookup.attempt.done():
            lookup.attempt.result()
            return True
    except UnavailableError as error:
        lookup.reason = str(error).rstrip(".")
    return False
