"""Every setting, declared once.

Flags, the names in the TOML file, the keywords of `attach()`, the checks of single values and the
tables in docs/configuration.md all come from the groups below. A member's type says what it takes:
a `bool` is a switch, a `Literal` lists its choices, and a `Path` is a file.

`gmstream --help` imports this, so it imports nothing heavy.
"""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypedDict

from gmstream.settings.setting import Setting

if TYPE_CHECKING:
    from faust.types import FieldDescriptorT, TopicT

    Field = str | FieldDescriptorT[Any]

Duration = str | timedelta

# The formatter would give each argument a line, and triple the length.
# fmt: off


class SourceOptions(TypedDict, total=False):
    """What a stream reads."""

    topic: Annotated["str | TopicT | Sequence[str | TopicT] | None", Setting(
        "The topic of the events, or [several](#several-topics).",
        more="With flags, `--name` defaults to the first.",
        default_text="the stream's name", metavar="TOPIC", repeats=True,
    )]
    from_: Annotated[str | float | date | None, Setting(
        "[Where a new stream begins](#where-a-stream-begins): `earliest`, `latest`, or a time such "
        "as `2024-05-06` or `-7d`.",
        more="In Python it is `from_`.", default="earliest", metavar="earliest|latest|TIME",
    )]


class FieldOptions(TypedDict, total=False):
    """The fields of an event, and how their values are read."""

    key: Annotated["Field | Sequence[Field] | None", Setting(
        'The field or fields to group by, or `""` for one total.',
        default_text="`key`, else one total", metavar="FIELD", repeats=True, fixed=True,
    )]
    id: Annotated["Field | Sequence[Field] | None", Setting(
        "The field or fields whose distinct values are counted.",
        default_text="`id`", metavar="FIELD", repeats=True, fixed=True,
    )]
    weight: Annotated["Field | float | None", Setting(
        "The field with each id's weight, a constant, or `id:length` for the bytes in its text.",
        more="An id counts once, with its largest weight.",
        default_text="`weight`, else 1", metavar="FIELD", fixed=True,
    )]
    time: Annotated["Field | Sequence[Field] | None", Setting(
        "The field with the event's time, or several, such as a date and a time of day.",
        default_text="`time`, else a message's Kafka timestamp",
        metavar="FIELD", repeats=True, fixed=True,
    )]
    measure: Annotated[str | Sequence[str] | None, Setting(
        "[Something to count](measures.md), such as `count(*) as requests`, `sum(bytes) as sent` "
        "or `count(distinct client) as clients`, or a formula over those.",
        default_text="one named `cardinality`, made from `id` and `weight`",
        metavar="SQL", repeats=True,
    )]
    where: Annotated[str | None, Setting(
        "Count only the events that meet this [SQL condition](expressions.md), such as "
        "`status = 200`. A key, id, weight or time can be computed in the same language: "
        "`expr:price * quantity`.",
        metavar="CONDITION", fixed=True,
    )]
    unnest: Annotated["Field | None", Setting(
        "The path to an [array whose elements are the events](events.md#arrays-of-events), or "
        "through several. A field is looked up in the element, then in what encloses it.",
        metavar="PATH", fixed=True,
    )]
    time_format: Annotated[str | None, Setting(
        "`day-first`, `month-first`, or a pattern such as `%d.%m.%Y %H:%M`.",
        default_text="the [usual forms](events.md#times)", metavar="FORMAT", fixed=True,
    )]
    time_unit: Annotated[Literal["s", "ms", "us", "ns", "d"] | None, Setting(
        "The unit of epoch numbers, where `d` is days.",
        default_text="[inferred](events.md#times) from their size", fixed=True,
    )]
    timezone: Annotated[str | None, Setting(
        "The zone of times that state none, or [only its name](events.md#times): "
        "`Europe/Paris`, `+05:30`.",
        default_text="UTC", metavar="ZONE", fixed=True,
    )]
    decimal: Annotated[Literal[".", ","] | None, Setting(
        "The decimal mark of weights in text, which may then group thousands.",
        default_text="a point, and no separators", fixed=True,
    )]
    missing: Annotated[str | Sequence[str] | None, Setting(
        'The texts that mark a missing value, or `""` for none.',
        default_text=r"`NA` `N/A` `#N/A` `-` `null` `NULL` `\N` `NaN`",
        metavar="TEXT", repeats=True, fixed=True,
    )]


class LineOptions(TypedDict, total=False):
    """How a line of text becomes fields."""

    columns: Annotated[str | Sequence[str] | None, Setting(
        "The names of the cells of [text that has no header](events.md#logs), such as "
        "`time,key,id`. A last name of `...` ignores further cells.",
        metavar="NAMES", repeats=True, fixed=True,
    )]
    pattern: Annotated[str | None, Setting(
        r"A regular expression whose named groups are the fields, as in `(?P<id>\S+) (?P<key>.*)`.",
        metavar="REGEX", fixed=True,
    )]
    separator: Annotated[str | None, Setting(
        "What stands between cells.",
        default_text="comma, tab, semicolon, bar or space, as found", metavar="CHARACTER",
    )]
    quote: Annotated[Literal["double", "backslash", "none"] | None, Setting(
        "How a quoted cell holds a quote. With `none`, every quote is text.",
        default_text="as found", fixed=True,
    )]
    comment: Annotated[str | None, Setting(
        "Skip the lines of CSV or a log that begin with this, such as `#`.",
        metavar="TEXT", fixed=True,
    )]


class MessageOptions(TypedDict, total=False):
    """How messages are encoded. A topic may change that while its events stay the same."""

    format: Annotated[
        Literal["json", "msgpack", "arrow", "avro", "protobuf", "text", "sketch"] | None, Setting(
        "The one [message format](events.md#messages) to accept.",
        default_text="detected for each message",
    )]
    schema_registry: Annotated[str | None, Setting(
        "The [Schema Registry](events.md#schema-registry) of Avro, Protobuf and JSON Schema "
        "messages.",
        metavar="URL",
    )]


class WindowOptions(TypedDict, total=False):
    window: Annotated[Duration, Setting(
        "The length of a [window](time.md), such as `30s`, `1d` or `1mo`.",
        default="1m", metavar="DURATION",
    )]
    hop: Annotated[Duration | None, Setting(
        "How often a window begins.", default_text="`window`", metavar="DURATION",
    )]
    window_timezone: Annotated[str | None, Setting(
        "The zone whose [clock and calendar](time.md#calendars) windows follow, such as "
        "`Europe/Paris`.",
        default_text="UTC", metavar="ZONE",
    )]


class SketchOptions(TypedDict, total=False):
    k: Annotated[int, Setting(
        "Registers in a sketch, from 4 to 65,536. The default gives a standard error of 3.1%.",
        more="In general that is 1/√(k \N{MINUS SIGN} 2).",
        default=1024, limits=(4, 65_536), fixed=True,
    )]
    seed: Annotated[int, Setting(
        "Only sketches with the same `k` and `seed` combine.",
        default=0, limits=(0, 2**64 - 1), fixed=True,
    )]
    compact: Annotated[bool | Sequence[str] | None, Setting(
        "Keep [a fifteenth of the bytes](measures.md#compact-sketches) for the same error in "
        "totals.",
        more="In TOML and Python it can be a list of measures. It cannot be turned off again.",
        default_text="[as before](#changing-settings); at first off",
    )]


class SummaryOptions(WindowOptions, SketchOptions, total=False):
    """What is kept of the events, from files or from topics."""

    estimator: Annotated[Literal["paper", "weights", "joint"], Setting(
        "How an estimate is computed. The `weights` estimator gives totals [less error]"
        "(measures.md#estimators) where some ids are heavy.",
        more="With `joint`, [overlaps of compact sketches](measures.md#estimators) do, if an "
        "id always has the same weight.",
        default="paper",
    )]
    top: Annotated[int | Mapping[str, int] | None, Setting(
        "Keep this many of each sketch's [heaviest ids](measures.md#heaviest-ids) by name, up to "
        "100. `MEASURE=N` is for [one measure](measures.md).",
        default_text="[as before](#changing-settings); at first 0", metavar="N", repeats=True,
    )]


class StateOptions(TypedDict, total=False):
    """What else a stream keeps, for how long, and where."""

    retention: Annotated[Duration | None, Setting(
        "How far behind stream time panes are kept.",
        default_text="[as before](#changing-settings); at first 1,440 panes, and at least a window",
        metavar="DURATION",
    )]
    history: Annotated[Sequence[str], Setting(
        "Tiers of [coarser panes](time.md#history), each with its own retention, such as `1h:30d`.",
        more='In TOML and Python it is a list: `["1h:30d", "1d:2y"]`.',
        default=(), metavar="PANE:DURATION", repeats=True,
    )]
    distinct: Annotated[bool, Setting(
        "Also keep an unweighted sketch, for plain distinct counts and mean weight. It doubles "
        "the state.",
        default=False, fixed=True,
    )]
    unit: Annotated[str | Mapping[str, str] | None, Setting(
        "What weights measure, for the [dashboard](queries.md#dashboard): `bytes`, a "
        "currency such as `EUR`, or any word. `MEASURE=WORD` is for one measure.",
        more="`gmstream serve` takes it too.", metavar="WORD", repeats=True,
    )]
    checkpoint_interval: Annotated[Duration | None, Setting(
        "The pause between writes to the changelog.",
        more="Set it to fix that pause, however large the writes are.",
        default_text="1 s to 30 s, [by their size](operations.md#checkpoints)", metavar="DURATION",
    )]
    memory_limit: Annotated[str | int | None, Setting(
        "A size such as `4GB`, for this stream on one worker. Panes beyond it "
        "[go to disk](operations.md#memory-and-disk).",
        default_text="[a share](operations.md#memory-and-disk) of half of the machine's or "
        "container's memory",
        metavar="SIZE",
    )]
    state_dir: Annotated[str | PathLike[str] | None, Setting(
        "A folder of this worker's own for [panes on disk](operations.md#memory-and-disk), and for "
        "snapshots that make a restart quick.",
        default_text="a temporary file, once memory is full", metavar="FOLDER",
    )]
    standbys: Annotated[int, Setting(
        "How many [other workers follow](operations.md#a-cluster) each partition, from 0 to 8.",
        default=1, limits=(0, 8),
    )]
    replication: Annotated[int | None, Setting(
        "Replicas of the topics that the stream creates.",
        default_text="the broker's", limits=(1, 100),
    )]


class MonitoringOptions(TypedDict, total=False):
    """What happens when a window closes."""

    results: Annotated[bool, Setting(
        "Write each key's [result](alerts.md#results) to a topic when a window closes.",
        more="`on_window` needs this.", default=False,
    )]
    result_sketches: Annotated[bool, Setting(
        "Write results, each with its sketch.", default=False,
    )]
    grace: Annotated[Duration | None, Setting(
        "How long after its end [a window closes](alerts.md#when-a-window-closes).",
        default="10s", metavar="DURATION",
    )]
    metric_keys: Annotated[int | Sequence[str], Setting(
        "How many of the heaviest keys `/metrics` shows.",
        more="In TOML and Python it can be a list of keys.", default=10,
    )]
    metric_by: Annotated[str | Sequence[str | Sequence[str]] | None, Setting(
        'The [groupings](alerts.md#measures-in-prometheus) that `/metrics` shows: each is some '
        'dimensions, such as `edge,country`, or `""` for the total of all keys.',
        default_text="the whole key", metavar="DIMENSIONS", repeats=True,
    )]
    alerts: Annotated[Sequence[Mapping[str, Any]], Setting(
        '[Rules](alerts.md#rules), such as `{"name": "fell", "falls_by": 0.3}`.',
        default=(), has_flag=False,
    )]
    webhook: Annotated[str | Sequence[str] | None, Setting(
        "URLs to [post each alert to](alerts.md#notifications). `${NAME}` in one is a secret from "
        "the environment.",
        has_flag=False,
    )]
    alertmanager: Annotated[str | Sequence[str] | None, Setting(
        "The base URLs of Alertmanagers to post each alert to.", has_flag=False,
    )]
    dashboard_url: Annotated[str | None, Setting(
        "Where notifications link to.",
        default_text="the address that the worker advertises, or the app's `canonical_url`",
        has_flag=False,
    )]


class StreamOptions(
    SourceOptions, FieldOptions, LineOptions, MessageOptions, SummaryOptions, StateOptions,
    MonitoringOptions, total=False,
):
    """The keywords of `attach()`, and a stream's table in the TOML file."""


class FileOptions(TypedDict, total=False):
    """How a file becomes rows."""

    encoding: Annotated[str | None, Setting(
        "The encoding of text, such as `cp1252` or `utf-16`.", default_text="UTF-8", metavar="NAME",
    )]
    totals: Annotated[Literal["skip", "count"] | None, Setting(
        "What to do with a last row that begins with Total or Sum.", default_text="stop",
    )]


class CountOptions(
    FieldOptions, LineOptions, WindowOptions, SketchOptions, FileOptions, total=False
):
    """The keywords of `gmstream.count`."""

    strict: Annotated[bool, Setting("Stop at the first rejected row.", default=False)]


class BrokerOptions(TypedDict, total=False):
    """Where a broker is, and how to get in."""

    broker: Annotated[str | None, Setting(
        "A Kafka broker, or several with commas between.", metavar="HOST:PORT",
    )]
    client_id: Annotated[str, Setting(
        "How the brokers' logs and quotas name this client.",
        more="Every Kafka client of a worker has it. With `attach()` it is the app's "
        "`broker_client_id`.",
        default="gmstream", metavar="NAME",
    )]
    tls: Annotated[bool | None, Setting(
        "Connect with [TLS](security.md#tls-and-sasl-to-kafka). The next three imply it.",
        more="`--no-tls`, or `tls = false` in TOML, declines it where it is only the default.",
        default_text="on for `PLAIN` and `OAUTHBEARER`, unless the broker is on loopback",
    )]
    tls_ca: Annotated[Path | None, Setting(
        "A PEM file of the authorities to trust.", default_text="the system's",
    )]
    tls_cert: Annotated[Path | None, Setting("A PEM client certificate to present.")]
    tls_key: Annotated[Path | None, Setting(
        "Its unencrypted private key, if that is a separate file.",
    )]
    sasl: Annotated[
        Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] | None,
        Setting("Sign in with this [SASL mechanism](security.md#tls-and-sasl-to-kafka)."),
    ]
    username: Annotated[str | None, Setting(
        "The SASL username, or OAuth client id.", metavar="NAME",
    )]
    password_file: Annotated[Path | None, Setting(
        "A [file](security.md#secrets) with the SASL password, or OAuth client secret or token.",
        default_text="`$GMSTREAM_KAFKA_PASSWORD`",
    )]
    oauth_url: Annotated[str | None, Setting(
        "The token endpoint, for [`OAUTHBEARER`](security.md#oauth).", metavar="URL",
    )]
    oauth_scope: Annotated[str | None, Setting("The scope to ask it for.", metavar="SCOPE")]
    oauth_extensions: Annotated[str | None, Setting(
        "SASL extensions to send with each token.", metavar="NAME=VALUE,...",
    )]


class ServerOptions(TypedDict, total=False):
    """Where the HTTP API listens, and whom it answers."""

    host: Annotated[str, Setting("The address to listen on.", default="127.0.0.1", metavar="HOST")]
    port: Annotated[int, Setting(
        "The port to listen on. 0 takes a free one.",
        default=6066, limits=(0, 65_535), metavar="PORT",
    )]
    sql_port: Annotated[int | None, Setting(
        "Turns on [SQL](sql.md), with MySQL's protocol on this port, such as 3306.",
        more="It needs the extra `sql`.", limits=(0, 65_535), metavar="PORT",
    )]
    token_file: Annotated[Path | None, Setting(
        "A file with the [bearer token](security.md).", default_text="`$GMSTREAM_TOKEN`",
    )]
    stream_tokens_file: Annotated[Path | None, Setting(
        "A file of further tokens, which each [open some streams](security.md#stream-tokens).",
        default_text="`$GMSTREAM_STREAM_TOKENS`",
    )]
    insecure: Annotated[bool, Setting("Listen beyond loopback with no token.", default=False)]
    server_cert: Annotated[Path | None, Setting(
        "A PEM certificate, which turns on [TLS](security.md#tls-for-queries) for every port.",
    )]
    server_key: Annotated[Path | None, Setting(
        "Its unencrypted private key, if that is a separate file.",
    )]


class WorkerOptions(BrokerOptions, ServerOptions, total=False):
    """The top level of the TOML file."""

    advertise: Annotated[str | None, Setting(
        "The URL at which other workers reach this one.",
        more="It must be unique. With `host` 0.0.0.0 the default has the machine's name.",
        default_text="its host and port", metavar="URL",
    )]
    server_ca: Annotated[Path | None, Setting(
        "A PEM file of the authorities that sign the workers' certificates.",
        default_text="the system's, and `server_cert` itself",
    )]
    prefix: Annotated[str, Setting(
        "Begins the names of the stream's "
        "[topics and groups](operations.md#what-a-stream-keeps-in-kafka).",
        default="gmstream", metavar="TEXT",
    )]
    session_timeout: Annotated[str, Setting(
        "How long a worker may be silent before the others take over.",
        more="Brokers allow 6 s or more by default.", default="10s", metavar="DURATION",
    )]
    rack: Annotated[str | None, Setting(
        "This worker's rack or zone, to [read from a replica there](#reading-from-a-follower).",
        metavar="NAME",
    )]
