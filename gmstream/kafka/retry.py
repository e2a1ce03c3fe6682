"""The retry policy: which errors are tried again, after what pause, and what is logged.

    await Retry("reading the changelog").run(read)   # until it succeeds
    await Retry().run(ask, limit_s=2)                # or raise the last error

Named work logs one line when it starts to fail, and one when it works again. It also waits out a
refusal, such as by an ACL, since someone who reads the log can lift that. Unnamed work logs nothing
and leaves refusals to its caller.
"""

import asyncio
import contextlib
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from aiokafka.errors import KafkaConnectionError, KafkaError, NodeNotReadyError

from gmstream.errors import UnavailableError

log = logging.getLogger(__name__)

_T = TypeVar("_T")

_FIRST_PAUSE_S, _MAX_PAUSE_S = 0.05, 1.0
_SLOW_S = 15


def is_transient(error: Exception) -> bool:
    """Whether it may pass by itself. Any other `KafkaError` is a refusal."""
    if isinstance(error, KafkaError):
        return bool(error.retriable)
    return isinstance(error, OSError | UnavailableError)  # TimeoutError is an OSError


class Backoff:
    """Pauses that double, up to a limit."""

    def __init__(self, max_pause_s: float = _MAX_PAUSE_S) -> None:
        self._max_pause_s, self._pause_s = max_pause_s, 0.0

    def next_s(self) -> float:
        self._pause_s = min(2 * self._pause_s or _FIRST_PAUSE_S, self._max_pause_s)
        return self._pause_s

    def reset(self) -> None:
        self._pause_s = 0

    async def pause(self) -> None:
        await asyncio.sleep(self.next_s())


class Retry:
    """Use `run`. A timer, or a loop with more to do between attempts, uses `attempt` itself."""

    def __init__(self, work: str | None = None, max_pause_s: float = _MAX_PAUSE_S) -> None:
        self._work, self._backoff = work, Backoff(max_pause_s)
        self.is_failing = False
        self.cause = ""
        """Of the last failure."""
        self._alarm: asyncio.TimerHandle | None = None

    async def run(self, action: Callable[[], Awaitable[_T]], limit_s: float = math.inf) -> _T:
        """Call `action` until it succeeds. A failure after `limit_s` is raised."""
        deadline = time.monotonic() + limit_s
        while True:
            with self.attempt(deadline):
                return await action()
            await self.pause_if_failing()

    @contextlib.contextmanager
    def attempt(self, deadline: float = math.inf) -> Iterator[None]:
        """Swallow an error that is to be retried.

        Kafka's clients can wait for ever without raising, so a slow attempt is logged as failing.
        """
        self.saw_progress()
        try:
            yield
        except Exception as error:
            is_retried = is_transient(error) or (self._work and isinstance(error, KafkaError))
            if not is_retried or time.monotonic() > deadline:
                raise
            self._fail(_cause(error))
        else:
            if self.is_failing and self._work:
                log.info("%s: working again", self._work)
            self.is_failing = False
            self._backoff.reset()
        finally:
            self._cancel_alarm()

    async def pause_if_failing(self) -> None:
        if self.is_failing:
            await self._backoff.pause()

    def saw_progress(self) -> None:
        """A long attempt calls this as it makes progress, so that it is not logged as failing."""
        self._cancel_alarm()
        cause = f"no answer in {_SLOW_S} s"
        self._alarm = asyncio.get_running_loop().call_later(_SLOW_S, self._fail, cause)

    def _cancel_alarm(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
            self._alarm = None

    def _fail(self, cause: str) -> None:
        if self._work and not self.is_failing:
            log.warning("%s: failing, and will be retried: %s", self._work, cause)
        self.is_failing, self.cause = True, cause


def _cause(error: Exception) -> str:
    if isinstance(error, KafkaConnectionError | NodeNotReadyError):
        return "a Kafka broker cannot be reached"
    return str(error) or type(error).__name__
