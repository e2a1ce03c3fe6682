import asyncio
import logging

import pytest
from aiokafka import errors

from gmstream.errors import ConfigError, UnavailableError
from gmstream.kafka.retry import Backoff, Retry

REFUSAL = errors.TopicAuthorizationFailedError("events")


def run(retry, failures, **options):
    """Raise each of `failures` in turn, and then succeed."""

    async def action():
        if failures:
            raise failures.pop(0)
        return "done"

    return asyncio.run(retry.run(action, **options))


def test_pauses_double_up_to_their_limit_and_begin_again():
    backoff, slow = Backoff(), Backoff(15)
    assert [backoff.next_s() for _ in range(7)] == [0.05, 0.1, 0.2, 0.4, 0.8, 1, 1]
    assert max(slow.next_s() for _ in range(2000)) == 15
    backoff.reset()
    assert backoff.next_s() == 0.05


def test_named_work_waits_out_a_refusal_too_and_logs_twice(caplog):
    caplog.set_level(logging.INFO, "gmstream")
    assert run(Retry("reading"), [errors.KafkaConnectionError(), REFUSAL]) == "done"
    assert caplog.messages == [
        "reading: failing, and will be retried: a Kafka broker cannot be reached",
        "reading: working again",
    ]


def test_unnamed_work_retries_only_transient_errors_and_logs_nothing(caplog):
    caplog.set_level(logging.INFO, "gmstream")
    transient = [errors.NotCoordinatorError(), TimeoutError(), UnavailableError("down")]
    assert run(Retry(), transient) == "done"
    with pytest.raises(errors.TopicAuthorizationFailedError):
        run(Retry(), [REFUSAL])
    assert not caplog.messages


def test_other_errors_are_never_retried():
    with pytest.raises(ConfigError):
        run(Retry("reading"), [ConfigError("wrong")])


def test_the_error_after_the_time_limit_is_raised():
    failures = [UnavailableError("down") for _ in range(20)]
    with pytest.raises(UnavailableError):
        run(Retry(), failures, limit_s=0.2)
    assert 15 < len(failures) < 19
