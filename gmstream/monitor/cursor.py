"""How far a monitor has come. It is stored, so a member that is added needs a default."""

import msgspec

from gmstream.windows import WindowSpec


class Cursor(msgspec.Struct, omit_defaults=True):
    first_ms: int
    """The stream's first pane."""
    next_ms: int
    """Windows that begin before this have closed."""
    notified_ms: int | None = None
    """Webhooks and Alertmanagers have been told of the alerts whose windows end by this time."""
    is_catching_up: bool = True
    """Whether alerts are being kept from webhooks and Alertmanagers."""
    watched_ms: int | None = None
    """When a notifier first ran, by the wall clock. It sends the alerts of every later window."""
    fallen: frozenset[str] = frozenset()
    """The sums that have had a negative term, and so fire no alert in an open window."""

    def open_ms(self, spec: WindowSpec) -> int:
        """The start of the first open window. It may differ from `next_ms` if `hop` changed."""
        return spec.first_from(self.next_ms)

    def closed_ms(self, spec: WindowSpec) -> int:
        """The end of the last closed window."""
        return spec.end(spec.before(self.open_ms(spec)))
