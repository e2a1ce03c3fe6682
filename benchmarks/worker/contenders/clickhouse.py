"""ClickHouse in process: a Kafka table, a materialised view and an AggregatingMergeTree.

The fifth argument is `one` or `five`, for the measures. Messages are JSON, or Avro if a sixth gives
the registry's URL. Two consumers each insert a block every second, and then commit their offsets.
"""

import importlib
import importlib.util
import signal
import sys
from pathlib import Path
from typing import Any, NamedTuple

# chdb's own thread pools are too small for the Kafka engine.
_CONFIG = """<clickhouse>
  <send_crash_reports><enabled>false</enabled></send_crash_reports>
  <logger><level>warning</level><console>true</console></logger>
  <background_schedule_pool_size>16</background_schedule_pool_size>
  <background_message_broker_schedule_pool_size>4</background_message_broker_schedule_pool_size>
  <kafka>
    <fetch_queue_backoff_ms>5</fetch_queue_backoff_ms>
    <queued_min_messages>100000</queued_min_messages>
  </kafka>
</clickhouse>"""


class Measure(NamedTuple):
    function: str
    argument: str
    answer: str = "{}"


# ClickHouse has no weighted sketch. Its quickest answer is a set of 64-bit numbers, each a path's
# hash above its bytes, which must be under 4 GiB. That is exact, and grows with the paths.
_ONE = [
    Measure(
        "groupUniqArray",
        "bitShiftLeft(cityHash64(path), 32) + bytes",
        "arraySum(entry -> toUInt32(entry), {})",
    )
]
_FIVE = [
    *_ONE,
    Measure("count", ""),
    Measure("countIf", "status >= 400"),
    Measure("sum", "bytes"),
    Measure("uniqHLL12", "client"),
]
_FIELDS = {"time": "Int64", "host": "String", "path": "String", "bytes": "UInt64"}
_JOBS = {"one": (_ONE, _FIELDS), "five": (_FIVE, _FIELDS | {"client": "String", "status": "Int64"})}


def main(
    broker: str, topic: str, name: str, first_window_ms: str, job: str, registry_url: str = ""
) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    measures, fields = _JOBS[job]
    typed = ", ".join(f"{field} {type}" for field, type in fields.items())
    if registry_url:
        format, columns, events = "AvroConfluent", typed, "messages"
    else:  # Parsing a block at a time is quicker than JSONEachRow, which parses each message.
        format, columns = "LineAsString", "line String"
        named = ", ".join(f"event.{field} AS {field}" for field in fields)
        event = f"JSONExtract(line, 'Tuple({typed})')"
        events = f"(WITH {event} AS event SELECT {named} FROM messages)"
    states = [f"{it.function}State({it.argument}) AS m{n}" for n, it in enumerate(measures)]
    answers = [it.answer.format(f"{it.function}Merge(m{n})") for n, it in enumerate(measures)]

    clickhouse = _connect()
    clickhouse.query(f"""
        CREATE TABLE messages ({columns})
        ENGINE = Kafka('{broker}', '{topic}', '{name}', '{format}')
        SETTINGS kafka_num_consumers = 2, kafka_thread_per_consumer = 1,
            kafka_flush_interval_ms = 1000, kafka_max_block_size = 4000000,
            kafka_poll_timeout_ms = 100, format_avro_schema_registry_url = '{registry_url}'
    """)
    # Partitions spare old windows from merges, and hashes do not compress.
    clickhouse.query(f"""
        CREATE MATERIALIZED VIEW panes
        ENGINE = AggregatingMergeTree PARTITION BY minute ORDER BY host
        SETTINGS default_compression_codec = 'NONE'
        AS SELECT intDiv(time, 60000) AS minute, host, {", ".join(states)}
        FROM {events} GROUP BY minute, host
    """)
    signal.sigwait([signal.SIGTERM])
    rows = f"""
        SELECT concat_ws(' ', 'answer', host, {", ".join(answers)})
        FROM panes WHERE minute = intDiv({first_window_ms}, 60000) GROUP BY host
    """
    print(clickhouse.query(rows, "TSV").data(), flush=True)
    clickhouse.close()


def _connect() -> Any:
    """Load only chdb's extension module.

    `import chdb` starts and stops an engine, after which the process can make no Kafka table.
    """
    sys.path += importlib.util.find_spec("chdb").submodule_search_locations
    Path("config.xml").write_text(_CONFIG)
    return importlib.import_module("_chdb").connect("data?config-file=config.xml")


if __name__ == "__main__":
    main(*sys.argv[1:])
