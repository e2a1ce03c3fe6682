"""The rows that a command leaves out: how many, why, and which panes lack them."""

from collections import Counter

from gmstream.events.batch import Batch
from gmstream.offline.summary import ANY_TIME, Summary
from gmstream.query.selection import Counts
from gmstream.windows import AFTER_ALL_MS, Pane
from gmstream.windows.left_out import Cause


class Tally:
    """What became of the rows of all the files."""

    def __init__(self) -> None:
        self.counts = Counts()
        self.skipped: Counter[str] = Counter()
        """By a phrase for what the rows were."""
        self._first_rejected: dict[str, str] = {}

    @property
    def rejected(self) -> int:
        return sum(self.counts.rejected.values())

    @property
    def has_lost_rows(self) -> bool:
        """Whether rows were left out that the condition did not filter."""
        return bool(self.rejected or self.skipped)

    def add(self, batch: Batch, where: str) -> None:
        """`where` goes before a row's number, as in `log.csv, line`."""
        reasons = Counter(str(rejection.reason) for rejection in batch.rejections)
        for reason in reasons.keys() - self._first_rejected.keys():
            first = next(it for it in batch.rejections if it.reason == reason)
            self._first_rejected[reason] = f"{where} {first.row}: {first.detail}"
        self.counts.add(len(batch.events), batch.skipped, reasons, batch.filtered)
        for skip in batch.skips:
            self.skipped[skip.why] += len(skip.rows)

    def report(self) -> list[str]:
        """The rows that were left out: skipped and filtered ones, then rejected ones by reason."""
        rejected, filtered = self.rejected, self.counts.filtered
        rows = f"of {self.counts.accepted + filtered + rejected + self.skipped.total():,} rows"
        lines = [f"Skipped {count:,} {rows}: {why}." for why, count in self.skipped.items()]
        lines += [f"Filtered {filtered:,} {rows}."] if filtered else []
        lines += [f"Rejected {rejected:,} {rows}:"] if rejected else []
        return lines + [
            f"{count:>11,} {reason}, first in {self._first_rejected[reason]}"
            for reason, count in Counter(self.counts.rejected).most_common()
        ]


class FileMarker:
    """Marks the panes that lack rows of one file.

    Files are often unordered, so a row with no readable time may be from any part of its range.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary, self._undated = summary, 0
        self._extremes_ms: list[int] = []

    def add(self, batch: Batch) -> None:
        summary = self._summary
        rejected_ms, undated_rows = batch.unreadable(AFTER_ALL_MS)
        self._undated += len(undated_rows)
        summary.mark(Cause.DELETES, ANY_TIME, batch.deletes)
        if summary.window_spec is None:
            self._undated += len(rejected_ms)
            return
        summary.left_out.add_times(Cause.REJECTED, summary.window_spec.grid, rejected_ms)
        for times_ms in filter(len, (batch.events.times_ms, batch.filtered_times_ms)):
            known_ms = [*self._extremes_ms, int(times_ms.min()), int(times_ms.max())]
            self._extremes_ms = [min(known_ms), max(known_ms)]

    def finish(self) -> None:
        extremes_ms = self._extremes_ms
        where = Pane(extremes_ms[0], extremes_ms[1] + 1) if extremes_ms else ANY_TIME
        self._summary.mark(Cause.REJECTED, where, self._undated)
