"""The `from` setting: where in its topics a new stream begins."""

from datetime import tzinfo
from typing import Literal

import msgspec

from gmstream.errors import ConfigError, InputError
from gmstream.events import wall_clock_ms
from gmstream.windows import parse_when


class Start(msgspec.Struct, frozen=True):
    """The stream has read every message whose Kafka timestamp is `time_ms` or later.

    From a `time`, events that are dated earlier are filtered, wherever they are in the topic.
    From `latest`, `time_ms` is when the stream began, and every event that is read counts.
    """

    kind: Literal["time", "latest"]
    time_ms: int


def parse_from(value: object, zone: tzinfo) -> Start | Literal["latest"] | None:
    """None for the earliest offsets. The time of `latest` is known only once the stream runs."""
    if value == "earliest":
        return None
    if value == "latest":
        return "latest"
    try:
        return Start("time", parse_when(value, wall_clock_ms(), zone))
    except InputError:
        raise ConfigError(
            f"from is {value!r}: write earliest, latest, or a time such as 2024-05-06, "
            "2024-05-06T12:00:00Z or -7d"
        ) from None
