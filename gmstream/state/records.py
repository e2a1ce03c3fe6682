"""The changelog's records, as docs/changelog-topic.md specifies them.

    v1/claim                          {}            marks the log's end, and gives an epoch
    v1/sketch/EPOCH/START/END/KEY     a sketch      of the measure `cardinality`
    v1/unit/EPOCH/START/END/KEY       a sketch      of the measure `distinct`, if the stream has it
    v1/progress/EPOCH                 JSON          how much of each source the sketches hold
    v1/erasure/NUMBER                 JSON          what `erase` has removed: see `edits.py`
    v1/note/import/FILE               JSON          what `import` has added, and whether it is done
    v1/note/settings                  JSON          a progress record's settings, ahead of sketches
    v1/note/folded/EPOCH              JSON          how far counters may have read: see `folded.py`
    v1/note/measure/NAME/EPOCH/START/END/KEY        a sketch or a counter of a named measure

A coarser tier's records have `v1/note/history/LENGTH/` in the place of `v1/`. A program that merges
every `v1/sketch` record by its start would otherwise take an hour for a minute.

A paused worker can wake and write after its partitions have moved. Under the same key as the new
owner's, its stale record would be the last, and compaction would keep it. So keys have the epoch.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import msgspec

from gmstream.errors import FormatError
from gmstream.events.measures import CARDINALITY, DISTINCT
from gmstream.kafka.writer import Record
from gmstream.query.selection import Counts
from gmstream.settings.start import Start
from gmstream.settings.stream import Settings
from gmstream.state.logs import Log
from gmstream.windows import Pane, parse_positive
from gmstream.windows.left_out import Cause, LeftOut, Mark, Stored

CLAIM: Record = (b"v1/claim", b"{}", None)
SETTINGS_KEY, FOLDED_PREFIX = b"v1/note/settings", b"v1/note/folded/"
ERASURE_PREFIX, IMPORT_PREFIX = b"v1/erasure/", b"v1/note/import/"
_HISTORY = b"v1/note/history/"
_NAMED = b"note/measure/"
_MAX_DIGITS = 18
_KIND_OF_MEASURE = {CARDINALITY: b"sketch", DISTINCT: b"unit"}
_MEASURE_OF_KIND = {kind: measure for measure, kind in _KIND_OF_MEASURE.items()}
# The members that a progress record has even at their defaults.
_ALWAYS = {"sketches": 0, "horizon_ms": None}
_ALWAYS_OF_A_SOURCE = {"offset": 0, "horizon_ms": None, "time_ms": None, "recent_ms": ()}

T = TypeVar("T")


class SketchKey(NamedTuple):
    epoch: int
    pane: Pane
    key: str
    measure: str
    tier: str = ""
    """The length of a `history` tier's panes, or empty for the stream's own."""


class ProgressKey(NamedTuple):
    epoch: int


class Gap(msgspec.Struct, rename={"total": "count"}):
    """Messages before `offset` are missing, and no later event has yet shown up to when."""

    cause: Cause
    start_ms: int
    end_ms: int
    total: int
    offset: int

    @property
    def mark(self) -> Mark:
        return Mark(self.cause, self.start_ms, self.end_ms, self.total)


class Addition(NamedTuple):
    """Where a measure began that was added to a running stream."""

    offset: int
    whole_ms: int
    """No message before `offset` had an event this late."""


class Example(NamedTuple):
    """The last rejection for one reason. Its detail may quote a value of the event."""

    at_ms: int
    offset: int
    detail: str


class SourceProgress(msgspec.Struct, kw_only=True, omit_defaults=True):
    """How much of one source topic's partition the sketches hold."""

    offset: int = 0
    """Every message before this one is in the sketches and the counts."""
    counts: Counts = msgspec.field(default_factory=Counts)
    horizon_ms: int | None = None
    time_ms: int | None = None
    recent_ms: list[int] = []
    source_id: str | None = None
    """Kafka's id of the topic that `offset` belongs to, where the broker gives one."""
    first_offset: int = 0
    read_from: int = 0
    """Where it began to read: `first_offset`, or later if the topic had deleted that by then."""
    leader_epoch: int | None = None
    history: dict[str, int] = {}
    """As `horizon_ms`, for each coarser tier."""
    left_out: Stored = {}
    gaps: list[Gap] = []
    marked: list[Pane] = []
    """The ranges whose `left_out` has changed since the last record."""
    timestamp_ms: int = 0
    """The Kafka timestamp of the last event, or until there is one, of the first message."""
    backdated: int = 0
    """How many of the last events were dated more than a retention before their timestamps."""
    checked_to: int = 0
    """Offsets before this that have no message are not lost, or have been counted as lost."""
    has_upstream: bool = False
    """The source is another stream's changelog, and a progress record of it has been read."""
    logs: list[Log] = []
    """Only in a stream with counters."""
    added: dict[str, Addition] = {}
    examples: dict[str, Example] = {}
    """By reason."""
    truncations: list[tuple[int, int]] = []
    """The generation and the offset at each time that the log was cut short after an erasure."""

    def __post_init__(self) -> None:
        self.read_from = max(self.first_offset, self.read_from)


class Original(msgspec.Struct):
    """What a changelog was copied from."""

    partitions: int
    sources: dict[str, str | None]
    """Kafka's id of each source topic."""


class Progress(msgspec.Struct, kw_only=True, omit_defaults=True, rename={"start": "from"}):
    """Written once the broker has acknowledged the sketches of all that `sources` has read."""

    settings: dict[str, Any]
    sources: dict[str, SourceProgress] = {}
    sketches: int = 0
    """How many sketches of `cardinality` are stored."""
    measures: dict[str, int] = {}
    """How many sketches or counters each named measure has stored."""
    horizon_ms: int | None = None
    start: Start | None = None
    history: dict[str, int] = {}
    retention_ms: list[int] = []
    """For each tier. Release 0.2 did not store it."""
    top: int = 0
    """The `top` of `cardinality`."""
    tops: dict[str, int] = {}
    """The `top` of each named measure."""
    compact: list[str] = []
    """The measures whose sketches are compact from now on."""
    partitions: dict[str, int] = {}
    """How many partitions each topic had when the stream began to read it."""
    changelog_id: str | None = None
    """Kafka's id of the topic that this was written to."""
    changelog_size: int = 0
    """How many partitions that topic had."""
    original: Original | None = None
    windows: dict[str, Any] = {}
    """`window`, `hop` and `measure` with its formulas. Only in the record of the settings."""


class CommitMetadata(msgspec.Struct, rename={"start": "from"}):
    """Where a stream began. It goes with each offset commit, for a partition with no progress."""

    start: Start | None = None
    first_offset: int = 0


def sketch_prefix(epoch: int, pane: Pane, tier: str = "", measure: str = CARDINALITY) -> bytes:
    """A sketch record's key up to the event key, which follows in UTF-8."""
    head = b"%b%b/" % (_HISTORY, tier.encode()) if tier else b"v1/"
    kind = _KIND_OF_MEASURE.get(measure) or _NAMED + measure.encode()
    return b"%b%b/%d/%d/%d/" % (head, kind, epoch, *pane)


def progress_key(epoch: int) -> bytes:
    return b"v1/progress/%d" % epoch


def folded_key(epoch: int) -> bytes:
    return b"%b%d" % (FOLDED_PREFIX, epoch)


def is_progress(key: bytes | None) -> bool:
    return (key or b"").startswith(b"v1/progress/")


def parse_key(raw: bytes | None) -> SketchKey | ProgressKey | None:
    """None for a claim, an erasure or another note."""
    tier, rest = b"", raw or b""
    if rest.startswith(_HISTORY):
        tier, _, rest = rest.removeprefix(_HISTORY).partition(b"/")
        rest = b"v1/" + rest
    try:
        match rest.split(b"/", 5):
            case [b"v1", kind, epoch, start, end, key] if kind in _MEASURE_OF_KIND:
                pane, measure = Pane(_number(start), _number(end)), _MEASURE_OF_KIND[kind]
                return SketchKey(_number(epoch), pane, key.decode(), measure, tier.decode())
            case [b"v1", b"note", b"measure", name, epoch, place]:
                start, end, key = place.split(b"/", 2)
                pane = Pane(_number(start), _number(end))
                return SketchKey(_number(epoch), pane, key.decode(), name.decode(), tier.decode())
            case [b"v1", b"progress", epoch]:
                return ProgressKey(_number(epoch))
            case [b"v1", b"claim"] | [b"v1", b"erasure", _] | [b"v1", b"note", *_]:
                return None
    except ValueError:
        pass
    raise FormatError(
        f"{(raw or b'')[:60]!r} is not the key of a version 1 changelog record: the topic is "
        "not a gmstream changelog, or a newer gmstream wrote it"
    )


def in_runs(
    batch: Iterable[tuple[bytes | None, bytes | None]],
) -> Iterator[tuple[SketchKey | ProgressKey | None, dict[bytes, bytes | None]]]:
    """The sketch records that share a prefix, by their event keys. Any other alone, by its key.

    A checkpoint writes a pane's sketches together, so their prefix is parsed once.
    """
    run: SketchKey | None = None
    prefix, values = b"", dict[bytes, bytes | None]()
    for key, value in batch:
        raw_key = key or b""
        if not (run and raw_key.startswith(prefix)):
            if run:
                yield run, values
            run, parsed = None, parse_key(raw_key)
            if not isinstance(parsed, SketchKey):
                yield parsed, {raw_key: value}
                continue
            run, values = parsed, {}
            prefix = raw_key[: len(raw_key) - len(run.key.encode())]
        values[raw_key[len(prefix) :]] = value
    if run:
        yield run, values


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
    members = _ALWAYS | msgspec.to_builtins(progress)
    members["sources"] = {
        topic: _source_members(source) for topic, source in progress.sources.items()
    }
    if isinstance(topic := progress.settings["topic"], str):
        members = members.pop("sources")[topic] | members
    return msgspec.json.encode(members)


def _source_members(source: SourceProgress) -> dict[str, Any]:
    members: dict[str, Any] = _ALWAYS_OF_A_SOURCE | msgspec.to_builtins(source)
    for name in ("filtered", "lost"):  # present only if there are any
        if not members["counts"][name]:
            del members["counts"][name]
    return members


def parse_progress(raw: bytes) -> Progress:
    progress = decode(raw, Progress, "a progress record")
    if isinstance(topic := progress.settings.get("topic"), str):
        progress.sources = {topic: decode(raw, SourceProgress, "a progress record")}
    return progress


def decode(raw: bytes, kind: type[T], what: str) -> T:
    try:
        return msgspec.json.decode(raw, type=kind)
    except msgspec.DecodeError as error:
        raise FormatError(f"{what} is damaged: {error}") from None


def settings_record(settings: Settings) -> Record:
    """A progress record of a stream that has read nothing."""
    tops, texts = dict(settings.tops), settings.fields.measure_texts
    progress = Progress(
        settings=settings.fixed(),
        retention_ms=[tier.retention_ms for tier in settings.tiers],
        top=tops.pop(CARDINALITY, 0),
        tops=tops,
        compact=sorted(settings.compact),
        windows=settings.window_spec.describe() | ({"measure": texts} if texts else {}),
    )
    return SETTINGS_KEY, msgspec.json.encode(progress), None


def parse_settings(raw: bytes) -> Progress:
    return decode(raw, Progress, "the record of the settings")


def encode_commit_metadata(start: Start | None, first_offset: int) -> str:
    return msgspec.json.encode(CommitMetadata(start, first_offset)).decode() if start else ""


def parse_commit_metadata(metadata: str) -> CommitMetadata:
    try:
        return msgspec.json.decode(metadata, type=CommitMetadata)
    except msgspec.DecodeError:  # the stream began at the earliest offsets, or a tool committed
        return CommitMetadata()


def topics_of(stored: dict[str, Any]) -> list[Any]:
    """The topics in a progress record's `settings`."""
    return topic if isinstance(topic := stored.get("topic"), list) else [topic]


def id_of(stored: dict[str, Any]) -> Any:
    """The id of `cardinality` in some stored `settings`. None if it has no such measure."""
    return stored.get("id", None if "measure" in stored else "id")


def pane_lengths(progress: Progress) -> list[str]:
    """Of each tier that a record was written with, the finest first."""
    return [progress.settings.get("pane", ""), *progress.settings.get("history", ())]


def stored_marks(progress: Progress) -> list[Mark]:
    """What a partition leaves out, by the ranges that the counts are kept by."""
    sources = progress.sources.values()
    marks = [mark for source in sources for mark in LeftOut(source.left_out).kept()]
    return marks + [gap.mark for source in sources for gap in source.gaps]


def horizon_members(horizons: Sequence[int], history: Sequence[str]) -> dict[str, Any]:
    """The members `horizon_ms` and `history` of a progress record."""
    coarser = dict(zip(history, horizons[1:], strict=False))
    return {"horizon_ms": horizons[0] if horizons else None, "history": coarser}


class HasHorizons(Protocol):
    horizon_ms: int | None
    history: dict[str, int]


def stored_horizons(progress: HasHorizons, history: Sequence[str]) -> list[int]:
    """A tier that has been added since is built from the one below, and so has its horizon."""
    if progress.horizon_ms is None:
        return []
    horizons = [progress.horizon_ms]
    for tier in history:
        horizons.append(progress.history.get(tier, horizons[-1]))
    return horizons


def stored_retention_ms(progress: Progress) -> list[int]:
    """Each tier's retention. For release 0.2, how far its horizon was behind stream time."""
    if progress.retention_ms:
        return progress.retention_ms
    lengths = pane_lengths(progress)
    longest_ms: list[int] = []
    for source in progress.sources.values():
        if source.time_ms is not None and (horizons := stored_horizons(source, lengths[1:])):
            panes_ms = (parse_positive(length, "a stored pane").ms for length in lengths)
            spans_ms = [source.time_ms - horizon_ms for horizon_ms in horizons]
            whole = [span - span % pane for span, pane in zip(spans_ms, panes_ms, strict=True)]
            longest_ms = list(map(max, whole, longest_ms or whole))
    return longest_ms


def stored_tops(progress: Progress) -> dict[str, int]:
    return {CARDINALITY: progress.top} | progress.tops


def retention_and_tops(known: Sequence[Progress], default_ms: int) -> tuple[int, dict[str, int]]:
    """The longest `retention` and each largest `top` that some partitions were written with.

    A horizon lags behind a retention that was lengthened, so one that is inferred is at least the
    default.
    """
    retentions_ms = [
        max([0 if progress.retention_ms else default_ms, *stored_retention_ms(progress)[:1]])
        for progress in known
    ]
    tops = sorted(top for progress in known for top in stored_tops(progress).items())
    return max(retentions_ms, default=default_ms), dict(tops)


def stored_counts(progress: Progress) -> dict[str, int]:
    """How many sketches or counters of each measure a changelog partition must have."""
    return {CARDINALITY: progress.sketches} | progress.measures


def original_of(
    known: Sequence[Progress], ids: dict[str, str | None], name: str
) -> Original | None:
    """If the changelog `name` is a copy. `ids` has Kafka's id of it and of each source."""
    for progress in known:
        sources = {topic: it.source_id for topic, it in progress.sources.items()}
        if progress.changelog_id is None:  # from release 0.2
            is_copy = any(it not in (None, ids.get(topic)) for topic, it in sources.items())
        else:
            is_copy = progress.changelog_id != ids.get(name)
        if is_copy:
            return Original(max([progress.changelog_size, *progress.partitions.values()]), sources)
    return next((progress.original for progress in known if progress.original), None)
