"""The app's own coroutines, as subscribers to a stream's results or alerts."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Any

from gmstream.processing.monitoring.deliveries import Subscriber

log = logging.getLogger(__name__)

_TIMEOUT_S = 60


class Handler(Subscriber[Any]):
    def __init__(
        self, name: str, topic: str, kind: type, function: Callable[[Any], Awaitable[object]]
    ) -> None:
        super().__init__(name, topic, kind)
        self.function = function

    async def deliver(self, record: Any) -> None:
        # It runs in a task of its own, so that its CancelledError cannot end the deliveries.
        call = asyncio.ensure_future(self._call(record))
        try:
            await asyncio.wait([call], timeout=_TIMEOUT_S)
        finally:
            is_unfinished = call.cancel()
        if is_unfinished or call.cancelled():
            self.dropped += 1
            cause = f"is cancelled after {_TIMEOUT_S} s" if is_unfinished else "was cancelled"
            log.error("%s %s, for key %r at %s", self.name, cause, record.key, record.start)

    async def _call(self, record: Any) -> None:
        try:
            await self.function(record)
        except Exception:
            self.dropped += 1
            log.exception("%s raised, for key %r at %s", self.name, record.key, record.start)
