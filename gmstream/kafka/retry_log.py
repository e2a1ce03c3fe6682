"""The name under which some loops import `Retry`."""

from gmstream.kafka.retry import Retry

RetryLog = Retry
