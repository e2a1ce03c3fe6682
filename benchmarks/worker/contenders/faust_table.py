"""The plain Faust program: gmstream's own sketch, in one of Faust's windowed tables."""

import sys

import faust
from faust.serializers import codecs

from benchmarks.worker.workloads import PARTITIONS
from gmstream import Sketch


class SketchCodec(faust.Codec):
    def _dumps(self, sketch: Sketch) -> bytes:
        return sketch.to_bytes()

    def _loads(self, data: bytes) -> Sketch:
        return Sketch.from_bytes(data)


def new_app(broker: str, name: str) -> faust.App:
    return faust.App(
        name,
        broker=f"kafka://{broker}",
        broker_commit_interval=1,
        broker_max_poll_records=1_000,
        producer_linger=0.02,
        producer_max_batch_size=512 * 1024,
        store="memory://",
        table_standby_replicas=0,
        topic_disable_leader=True,
        web_enabled=False,
    )


def main(broker: str, topic: str, name: str, first_window_ms: str) -> None:
    codecs.register("sketch", SketchCodec())
    app = new_app(broker, name)
    table = app.Table("sketches", default=Sketch, partitions=PARTITIONS)
    table.value_serializer = "sketch"  # the table keeps objects, and only the changelog gets bytes
    windows = table.tumbling(60).relative_to_stream()

    @app.agent(app.topic(topic, key_serializer="raw", value_serializer="json"))
    async def fold(events):
        async for event in events:
            sketch = windows[event["key"]].value()
            sketch.add(event["id"], event["weight"])
            windows[event["key"]] = sketch

    try:
        app.finalize()
        faust.Worker(app, loglevel="warning", redirect_stdouts=False).execute_from_commandline()
    finally:
        for (key, (start_s, _)), sketch in table.data.items():
            if start_s * 1000 == int(first_window_ms):
                print("answer", key, sketch.cardinality().value)


if __name__ == "__main__":
    main(*sys.argv[1:])
