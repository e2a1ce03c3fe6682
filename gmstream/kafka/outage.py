"""Riding out a broker's faults with two lines of log: when they begin and when they end."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator

from aiokafka.errors import KafkaConnectionError, KafkaError, NodeNotReadyError

from gmstream.errors import UnavailableError

log = logging.getLogger(__name__)

_PATIENCE_S = 15


class Outage:
    """Watches work that is tried again and again."""

    def __init__(self, work: str) -> None:
        self._work = work
        self.is_on = False

    @contextlib.contextmanager
    def watch(self) -> Iterator[None]:
        """Swallow a passing fault. Kafka's clients wait for ever, so slowness is one too."""
        alarm = asyncio.get_running_loop().call_later(
            _PATIENCE_S, self._begin, f"no answer in {_PATIENCE_S} s"
        )
        try:
            yield
        except (KafkaConnectionError, NodeNotReadyError):
            self._begin("a Kafka broker cannot be reached")
        except (KafkaError, OSError, UnavailableError) as error:
            self._begin(str(error) or type(error).__name__)
        else:
            if self.is_on:
                log.info("%s: working again", self._work)
            self.is_on = False
        finally:
            alarm.cancel()

    def _begin(self, cause: str) -> None:
        if not self.is_on:
            log.warning("%s: failing, and will be retried: %s", self._work, cause)
        self.is_on = True
