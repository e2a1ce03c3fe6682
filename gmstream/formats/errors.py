"""What reading a message can raise. Only SchemaNeeded reaches the decoder's caller."""

from collections.abc import Iterable
from typing import NamedTuple

from gmstream.errors import GmstreamError
from gmstream.events.batch import Reason, Rejection
from gmstream.events.limits import MAX_MESSAGE_VALUES


class InvalidMessage(GmstreamError):
    """A message that cannot be read at all. The decoder turns this into a Rejection."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason

    def rejection(self, row: int) -> Rejection:
        return Rejection(row, self.reason, str(self))

    @classmethod
    def unreadable(cls, format_name: str, error: Exception) -> "InvalidMessage":
        if isinstance(error, RecursionError):
            return cls(Reason.TOO_DEEP, "The message is nested too deeply to be read.")
        cause = " ".join(f"{error!s:.200}".split()).rstrip(".") or type(error).__name__
        return cls(Reason.MALFORMED, f"The message cannot be read as {format_name}: {cause}.")


def check_limit(found: int, limit: int, what: str) -> None:
    if found > limit:
        detail = f"The message has {found:,} {what}; its limit is {limit:,}. Send it in parts."
        raise InvalidMessage(Reason.TOO_LARGE, detail)


def check_values(data: bytes, own: int = 0) -> None:
    """The limit on values: a binary format's `own`, and those of any JSON, also inside a text."""
    if own + len(data) > MAX_MESSAGE_VALUES:
        marks = len(data) - len(data.translate(None, b",[{}"))
        check_limit(own + marks, MAX_MESSAGE_VALUES, "values")


class SchemaId(NamedTuple):
    """A number can mean one schema in a topic and another in the next: each context has its own."""

    id: int | str
    """A number, or a GUID."""
    topic: str | None
    part: str
    """Of the message: "key" or "value"."""

    @property
    def subject(self) -> str | None:
        """The one under which producers register it, unless they are told otherwise."""
        return self.topic and f"{self.topic}-{self.part}"


class SchemaNeeded(GmstreamError):
    """Pass this to `MessageDecoder.fetch_schemas`, then decode the same messages again."""

    def __init__(self, ids: Iterable[SchemaId]) -> None:
        self.ids = frozenset(ids)
        super().__init__(f"{len(self.ids)} schemas have not been fetched yet.")
