"""The changelog's records, as docs/changelog.md specifies them.

    v1/claim                          {}            its offset gives the writer's epoch
    v1/sketch/EPOCH/START/END/KEY     a sketch
    v1/unit/EPOCH/START/END/KEY       the same ids with weight 1, if `distinct` is set
    v1/progress/EPOCH                 JSON          how much of each source the sketches hold

A paused worker can wake and write after its partitions have moved. Under the same key as the new
owner's, its stale record would be the last, and compaction would keep it. So keys have the epoch.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from gmstream.errors import FormatError
from gmstream.kafka.writer import Record
from gmstream.query import Counts
from gmstream.settings import Start
from gmstream.windows import format_duration

CLAIM: Record = (b"v1/claim", b"{}", None)
_MAX_DIGITS = 18
_FIRST_MEMBERS = ("settings", "offset", "counts", "sketches", "horizon_ms")


class SketchKey(NamedTuple):
    epoch: int
    start_ms: int
    end_ms: int
    key: str
    unweighted: bool


class ProgressKey(NamedTuple):
    epoch: int


class SourceProgress(msgspec.Struct, kw_only=True):
    """How much of one source topic's partition the sketches hold."""

    offset: int = 0
    """Every message before this one is in the sketches and the counts."""
    counts: Counts = msgspec.field(default_factory=Counts)
    horizon_ms: int | None = None
    time_ms: int | None = None
    recent_ms: list[int] = []
    source_id: str | msgspec.UnsetType = msgspec.UNSET
    """Kafka's id of the topic that `offset` belongs to, where the broker gives one."""
    first_offset: int = 0
    leader_epoch: int | None = None


class Progress(msgspec.Struct, kw_only=True, rename={"start": "from"}):
    """Written once the broker has acknowledged the sketches of all that `sources` has read."""

    settings: dict[str, Any]
    sources: dict[str, SourceProgress] = {}
    sketches: int = 0
    horizon_ms: int | None = None
    start: Start | None = None


class CommitMetadata(msgspec.Struct, rename={"start": "from"}):
    """Where a stream began. It goes with each offset commit, for a partition with no progress."""

    start: Start | None = None
    first_offset: int = 0


def sketch_prefix(epoch: int, start_ms: int, end_ms: int, *, unweighted: bool = False) -> bytes:
    """A sketch record's key up to the event key, which follows in UTF-8."""
    return b"v1/%b/%d/%d/%d/" % (b"unit" if unweighted else b"sketch", epoch, start_ms, end_ms)


def progress_key(epoch: int) -> bytes:
    return b"v1/progress/%d" % epoch


def parse_key(raw: bytes | None) -> SketchKey | ProgressKey | None:
    """None for a claim or a note, which say nothing about the state."""
    try:
        match (raw or b"").split(b"/", 5):
            case [b"v1", b"sketch" | b"unit" as kind, epoch, start, end, key]:
                return SketchKey(
                    _number(epoch), _number(start), _number(end), key.decode(), kind == b"unit"
                )
            case [b"v1", b"progress", epoch]:
                return ProgressKey(_number(epoch))
            case [b"v1", b"claim"] | [b"v1", b"note", *_]:
                return None
    except ValueError:
        pass
    raise FormatError(
        f"{(raw or b'')[:60]!r} is not the key of a version 1 changelog record: the topic is "
        "not a gmstream changelog, or a newer gmstream wrote it"
    )


def _number(digits: bytes) -> int:
    if len(digits) > _MAX_DIGITS:
        raise ValueError
    return int(digits)


def check_keys(keys: Iterable[bytes]) -> None:
    """What `parse_key` checks of an event key, for many at once."""
    try:
        b"/".join(keys).decode()
    except UnicodeDecodeError:
        raise FormatError("a sketch record's key is not UTF-8") from None


def encode_progress(progress: Progress) -> bytes:
    """A stream of one topic has that source's members at the top, and no `sources`."""
    members = msgspec.to_builtins(progress)
    for source in members["sources"].values():
        _drop_unused(source, "first_offset")
        if source["leader_epoch"] is None:
            del source["leader_epoch"]
        _drop_unused(source["counts"], "filtered")
    _drop_unused(members, "from")
    if isinstance(topic := progress.settings["topic"], str):
        members = members.pop("sources")[topic] | members
    return msgspec.json.encode(dict(sorted(members.items(), key=_place_in_record)))


def _drop_unused(members: dict[str, Any], name: str) -> None:
    if not members[name]:
        del members[name]


def _place_in_record(member: tuple[str, Any]) -> int:
    return _FIRST_MEMBERS.index(member[0]) if member[0] in _FIRST_MEMBERS else len(_FIRST_MEMBERS)


def parse_progress(raw: bytes) -> Progress:
    try:
        progress = msgspec.json.decode(raw, type=Progress)
        if isinstance(topic := progress.settings.get("topic"), str):
            progress.sources = {topic: msgspec.json.decode(raw, type=SourceProgress)}
    except msgspec.DecodeError as error:
        raise FormatError(f"a progress record is damaged: {error}") from None
    return progress


def encode_commit_metadata(start: Start | None, first_offset: int) -> str:
    return msgspec.json.encode(CommitMetadata(start, first_offset)).decode() if start else ""


def parse_commit_metadata(metadata: str) -> CommitMetadata:
    try:
        return msgspec.json.decode(metadata, type=CommitMetadata)
    except msgspec.DecodeError:  # the stream began at the earliest offsets, or a tool committed
        return CommitMetadata()


def pane_setting(key: SketchKey) -> str:
    """The length of a record's pane, as `Settings.fixed()` gives it."""
    return format_duration(key.end_ms - key.start_ms)
