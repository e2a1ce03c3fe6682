"""The settings in a changelog's records, as a user would give them."""

from collections.abc import Sequence
from typing import Any

from gmstream.events.measures import CARDINALITY
from gmstream.settings.stream import Settings
from gmstream.state import records
from gmstream.state.records import Progress
from gmstream.windows import format_duration


def options_of(known: Sequence[Progress]) -> dict[str, Any]:
    """Settings only ever gain topics, tiers and measures, so the longest are the newest."""
    newest = max(known, key=lambda progress: len(str(progress.settings)))
    fixed, lengths = dict(newest.settings), records.pane_lengths(newest)
    texts = [f"{text} as {name}" for name, text in fixed.pop("measure", {}).items()]
    options = {"window": fixed.pop("pane"), **fixed, "measure": texts or None, **newest.windows}
    if options.get("hop") == options["window"]:
        del options["hop"]
    # Release 0.2 stored no retention, and it matters here only that each tier's is longer.
    kept_ms = records.stored_retention_ms(newest)
    if len(kept_ms) < len(lengths):
        kept_ms = [
            1_440 * Settings.parse("s", {"window": it}).window_spec.window.ms for it in lengths
        ]
    options["retention"], *kept = map(format_duration, kept_ms)
    options["history"] = [f"{pane}:{it}" for pane, it in zip(lengths[1:], kept, strict=True)]
    tops = {name: top for name, top in records.retention_and_tops(known, 0)[1].items() if top}
    options["top"] = tops.get(CARDINALITY) if tops.keys() <= {CARDINALITY} else tops
    options["compact"] = sorted({name for progress in known for name in progress.compact}) or None
    return {name: value for name, value in options.items() if value is not None}
