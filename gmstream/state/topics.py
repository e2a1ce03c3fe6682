"""A stream's own topics: their names, and the settings that they are created with."""

from gmstream.kafka.topic_config import NOT_COMPACTED, Preference, TopicConfig
from gmstream.settings.names import check_name
from gmstream.settings.stream import Settings
from gmstream.sketch.top import MAX_LIST_BYTES

_COMPACT = {"cleanup.policy": "compact"}
_KAFKA_MESSAGE_BYTES = 2**20  # Kafka's default limit, though a broker's may be lower
_ONE_MIB_MESSAGES = Preference(
    {"max.message.bytes": str(2**20)}, "a message must fit in the broker's own limit"
)
# Kafka never compacts the active segment, and a restore must read it: keep it small.
_SMALL_SEGMENTS = (
    Preference(
        {"segment.bytes": str(64 * 2**20)},
        "a busy partition is compacted later, and takes longer to read",
    ),
    Preference(
        {"segment.ms": "3600000"}, "a quiet partition is compacted later, and takes longer to read"
    ),
)
# Dead letters keep their messages' timestamps, so a limit on age would delete those of a backfill.
_KEPT_BY_SIZE = Preference(
    {"retention.ms": "-1", "retention.bytes": str(2**30)},
    "dead letters are kept for the broker's default retention",
)
_DEAD_LETTERS = TopicConfig({}, [_ONE_MIB_MESSAGES, _KEPT_BY_SIZE, NOT_COMPACTED])
_LATEST_RESULTS = Preference(
    {"cleanup.policy": "compact,delete"}, "a result stays in the topic after it is revised"
)


class TopicNames:
    """The names of a stream's own topics and group, which all begin with `stem`."""

    def __init__(self, stem: str) -> None:
        self.stem = stem
        self.changelog = f"{stem}-changelog"
        self.dead_letters = f"{stem}-dead-letters"
        self.results = f"{stem}-results"
        self.alerts = f"{stem}-alerts"
        self.notifications = f"{stem}-notify"
        self.monitor = f"{stem}-monitor"
        self.edits = f"{stem}-edits"
        outputs = self.dead_letters, self.results, self.alerts, self.notifications, self.monitor
        self.topics = [*outputs, self.changelog, self.edits]
        """In the order to delete them in. Without its edits, a rebuild would undo its erasures."""
        self.offsets_group = f"{stem}-offsets"
        """Not the app's own group, whose agents may read the same topic at other offsets."""
        check_name(self.dead_letters, "the name of the dead-letter topic")


def topic_configs(settings: Settings, names: TopicNames) -> dict[str, TopicConfig]:
    """Each topic that the stream writes."""
    monitoring = settings.monitoring
    size, preferred = _sized(settings, max_changelog_bytes(settings))
    compacted = TopicConfig(_COMPACT | size, preferred)
    configs = {names.changelog: compacted, names.dead_letters: _DEAD_LETTERS}
    if monitoring.is_on:
        configs[names.monitor] = compacted
    if monitoring.rules:
        configs[names.alerts] = TopicConfig({}, [_ONE_MIB_MESSAGES, NOT_COMPACTED])
    if any(monitoring.receivers.values()):
        configs[names.notifications] = configs[names.alerts]
    if monitoring.results:
        # A result has its sketch in base 64, its heaviest ids, and its key twice, in JSON.
        sketch_bytes = 22 * settings.k if monitoring.result_sketches else 0
        size, preferred = _sized(settings, sketch_bytes + 1_500 * settings.top + 2**16)
        configs[names.results] = TopicConfig(size, [*preferred, _LATEST_RESULTS])
    return configs


def _sized(settings: Settings, needed: int) -> tuple[dict[str, str], list[Preference]]:
    """What a topic requires and prefers, if its largest message has `needed` bytes."""
    size = {"max.message.bytes": str(needed)} if needed > _KAFKA_MESSAGE_BYTES else {}
    room = Preference(
        {"max.message.bytes": str(2**20 + 32 * settings.k)},
        f"its limit is {needed}, which is enough" if size else _ONE_MIB_MESSAGES.cost,
    )
    return size, [*_SMALL_SEGMENTS, room]


def max_changelog_bytes(settings: Settings) -> int:
    """The largest write: a batch of up to 512 KiB or one full sketch, and a key and headers."""
    top_bytes = MAX_LIST_BYTES if settings.top else 0
    return max(2**19, 16 * settings.k + top_bytes) + 8192
