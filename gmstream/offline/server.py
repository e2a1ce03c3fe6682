"""The HTTP API over a summary."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from gmstream.offline.summary import Summary
from gmstream.query.partials import LocalSource
from gmstream.query.stream import Stream
from gmstream.settings.stream import Settings
from gmstream.web.access import Access
from gmstream.web.api import Api
from gmstream.web.server import serving, stop_signal
from gmstream.windows import TierSpec


@dataclass(slots=True)
class _FileSettings(Settings):
    """The settings of a stream read from files, which has no topic and no retention."""

    described: dict[str, Any]

    def describe(self) -> dict[str, Any]:
        unit = self._describe_each("unit", self.units)
        return {"topic": None, **self.described, "retention": None, **unit}


def default_name(paths: Sequence[str]) -> str:
    """The first file's name without its extensions, reduced to a valid stream name."""
    stem = Path(re.sub(r"(?i)\.(gz|zstd?)$", "", paths[0])).stem
    return re.sub(r"[^A-Za-z0-9._]+", "-", stem).strip("-.")[:249] or "events"


def as_stream(name: str, summary: Summary) -> Stream:
    panes = summary.panes
    given = {"k": panes.k, "seed": panes.seed, "estimator": summary.estimator}
    if summary.fields.get("weight") == 1:  # so that it is known to be a count of ids
        given["weight"] = 1
    if defined := summary.definitions:
        given |= {it: getattr(defined, it) for it in ("key", "id", "weight", "measure")}
    plain = Settings.parse(name, {"key": summary.fields.get("key"), **given})
    plain.tops, plain.units, plain.compact = summary.tops, summary.units, frozenset(panes.compact)
    members = {member.name: getattr(plain, member.name) for member in fields(plain)}
    tiers = [TierSpec(panes.window_spec.grid, plain.retention_ms)]
    members.update(window_spec=panes.window_spec, tiers=tiers, described=summary.describe())
    source = LocalSource(panes, summary.counts, marks=summary.left_out.marks)
    return Stream(_FileSettings(**members), source)


async def serve(
    stream: Stream,
    access: Access,
    host: str,
    port: int,
    sql_port: int | None,
    ready: Callable[[str], None],
) -> None:
    """Answer until SIGINT or SIGTERM. `ready` is given the address."""
    api, stop = Api(access), stop_signal()
    api.streams[stream.name] = stream
    async with serving(api, host, port, sql_port) as url:
        ready(str(url))
        await stop.wait()
