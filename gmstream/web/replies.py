"""The bodies of replies, where they are more than a query's own answer."""

from dataclasses import dataclass

from gmstream.query import Alert, Answer, DriftAnswer, Rejected, Status


@dataclass(frozen=True)
class Streams:
    streams: list[Status]


@dataclass(frozen=True)
class Series:
    windows: list[Answer]


@dataclass(frozen=True)
class Drift:
    windows: list[DriftAnswer]


@dataclass(frozen=True)
class Similarities:
    """Rows and columns are both in the order of `keys`."""

    keys: list[str]
    rows: list[list[Answer]]


@dataclass(frozen=True)
class Alerts:
    alerts: list[Alert]


@dataclass(frozen=True)
class Rejections:
    rejections: list[Rejected]


@dataclass(frozen=True, kw_only=True)
class QueryAnswer(Answer):
    """An expression's weight, and the cardinality and range of each operand."""

    operands: dict[str, Answer]


@dataclass(frozen=True)
class Healthy:
    healthy: bool = True


@dataclass(frozen=True)
class Ready:
    ready: bool = True


@dataclass(frozen=True)
class NotReady:
    error: str
    ready: bool = False


@dataclass(frozen=True)
class ErrorReply:
    """What is wrong with the request."""

    error: str


@dataclass(frozen=True)
class Unavailable:
    """Why there is no complete answer now. `missing` has the partitions that gave none."""

    error: str
    missing: list[int]
