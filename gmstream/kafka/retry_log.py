"""Logging work that is retried: one line when it starts to fail, and one when it works again."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator

from aiokafka.errors import KafkaConnectionError, KafkaError, NodeNotReadyError

from gmstream.errors import UnavailableError

log = logging.getLogger(__name__)

_SLOW_S = 15


class RetryLog:
    """The caller runs each attempt in `attempt()`, and tries again while `is_failing`."""

    def __init__(self, work: str) -> None:
        self._work = work
        self.is_failing = False
        self.cause = ""
        """Of the last failure."""
        self._alarm: asyncio.TimerHandle | None = None

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """Log and swallow a transient error.

        Kafka's clients can wait for ever without raising, so a slow attempt is logged as failing.
        """
        self.saw_progress()
        try:
            yield
        except (KafkaConnectionError, NodeNotReadyError):
            self._fail("a Kafka broker cannot be reached")
        except (KafkaError, OSError, UnavailableError) as error:
            self._fail(str(error) or type(error).__name__)
        else:
            if self.is_failing:
                log.info("%s: working again", self._work)
            self.is_failing = False
        finally:
            self._cancel_alarm()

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
        if not self.is_failing:
            log.warning("%s: failing, and will be retried: %s", self._work, cause)
        self.is_failing, self.cause = True, cause
