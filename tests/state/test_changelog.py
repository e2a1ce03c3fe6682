import contextlib

import pytest
from kafka import KafkaProducer

from gmstream import Sketch, read_changelog
from gmstream.state.records import sketch_prefix
from gmstream.windows import Pane


@pytest.mark.parametrize("codec", ["gzip", "snappy", "lz4", "zstd"])
def test_a_changelog_that_the_broker_compresses(broker, topic, codec):
    name = topic(1, compression_type=codec, cleanup_policy="compact")
    sketches = {f"key-{n:03}": Sketch() for n in range(100)}
    with contextlib.closing(
        KafkaProducer(bootstrap_servers=broker, batch_size=200_000)
    ) as producer:
        for key, sketch in sketches.items():
            sketch.update({f"{key}-{n}": n + 1 for n in range(2000)})
            producer.send(name, sketch.to_bytes(), sketch_prefix(0, Pane(0, 60_000)) + key.encode())
        producer.flush()
    panes = read_changelog(broker, name, client_id="mine", max_partition_fetch_bytes=100_000)
    assert {each.key: each.sketch for each in panes} == sketches
