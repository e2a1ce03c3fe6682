"""What the status of a stream warns of, as notes for `gmstream query`."""

from collections.abc import Iterator

from gmstream.terminal import printable
from gmstream.web.csv_rows import JsonObject


def describe_caveats(status: JsonObject) -> Iterator[str]:
    """Reasons why an estimate may be too low: the stream lags, or counts no event."""
    name = printable(status["name"])
    yield from describe_stalls(status)
    if not status.get("lag_known", True):
        yield f"{name} does not know how much it has still to read"
    elif status["lag"]:
        yield f"{name} is still reading {_lagging(status)}"
    if status["rejected"] and not status["accepted"]:
        yield f"{name} has rejected every event so far, and --rejections says why"
    elif status.get("filtered") and not status["accepted"]:
        yield f"{name} has filtered every event so far: check its where and from"


def describe_stalls(status: JsonObject) -> Iterator[str]:
    """A sentence for each cause, which names its first partition, and for each failing receiver."""
    by_cause: dict[str, list[JsonObject]] = {}
    for stall in status.get("stalls", ()):
        by_cause.setdefault(stall["cause"], []).append(stall)
    for cause, (first, *others) in by_cause.items():
        where = f"partition {first['partition']} of {first['topic']}"
        where += f" and {len(others)} more" if others else ""
        # With these two causes events are still counted, but no window closes.
        what = {
            "monitor": "held back its results and alerts",
            "slow_clock": f"held back its results and alerts because of {where}",
        }.get(cause, f"stalled in {where}")
        why = f"for {first['seconds']:.0f} s ({cause}): {first['detail']}"
        yield printable(f"{status['name']} has {what}, {why}")
    for it in status.get("failing_receivers", ()):
        what = f"the {it['kind']} at {it['origin']} has failed for {it['seconds']:.0f} s"
        yield printable(f"{status['name']}: {what}: {it['detail']}")


def _lagging(status: JsonObject) -> str:
    lags = status.get("lag_by_topic") or {}
    if len(lags) < 2:
        return f"its topic (lag: {status['lag']:,})"
    return " and ".join(f"{topic} (lag: {lag:,})" for topic, lag in lags.items() if lag)
