"""Records what a release stores and answers, for tests/test_upgrade.py to hold later ones to.

    python -m tests.golden_release RELEASE/bin/gmstream tests/golden/VERSION

`RELEASE` is a virtual environment with that release installed. Add a folder for a new release, and
never rewrite one. CONTRIBUTING.md names each release's commit. The stream and events below are
those of the latest recording: extend them to cover what the next release adds to stored formats.

- `saved.gms` is what `count --save` made of the first events.
- `stream.json.gz` has every record and committed offset that a worker left after the first events.
  It also has the release's answers then, and what it published, posted and answered after more.
"""

import base64
import gzip
import json
import os
import random
import socket
import subprocess
import sys
import uuid
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.brokers import any_broker
from tests.cluster import Cluster
from tests.traffic import START_MS
from tests.waiting import wait_until
from tests.worker.webhook import receiver

HOUR_MS = 3_600_000
PARTITIONS = 2
_SOURCES = ["source", "source2"]
_OUTPUTS = ["changelog", "dead-letters", "monitor", "results", "alerts", "notify"]
# Adelaide's hours begin at half past in UTC, and its clocks went back on 2013-04-07.
_COUNT_FLAGS = ["--key=key", "--key=site", "--k=32", "--seed=7", "--top=3"]
_COUNT_FLAGS += ["--window=1d", "--window-timezone=Australia/Adelaide"]
# A webhook's position is stored under its URL as written, so the port is in a variable.
_STREAM = """
key = ["key", "site"]
from = "2013-03-01"
window = "1h"
window_timezone = "Australia/Adelaide"
retention = "65d"
history = ["1d:100d", "1mo:2y"]
k = 32
seed = 7
top = 3
distinct = true
result_sketches = true
grace = "1s"
checkpoint_interval = "200ms"
webhook = "${WEBHOOK}"
dashboard_url = "https://gmstream.example.com"
alerts = [
    {name = "starved", below = 10},
    {name = "fell", filter = {key = "full"}, by = "site", falls_by = 0.5, baseline = 2},
]
"""
# Only months hold the first, and days the second. The third is over 1,440 panes old, but retained.
_OLD_HOURS = [-110 * 24, -70 * 24, -62 * 24]
# Each key's ids in an hour, and the hours that have another number. `full` outgrows k.
_SIZES = {
    ("exact", "eu"): (6, {2: 0}),
    ("full", "eu"): (70, {5: 8}),
    ("full", "us"): (70, {7: 8}),
    ("caf\xe9/1", "us"): (5, {4: 0, 5: 0, 6: 0}),
}
_QUERIES = [
    "cardinality",
    "cardinality?key=exact:eu",
    "cardinality?key=full:eu&start=2013-07-04T03:30:00Z&end=2013-07-04T04:30:00Z",
    "cardinality?start=2013-01-01",
    "cardinality?start=2013-05-03T09:00:00&end=2013-05-03T10:00:00",
    "cardinality?filter=site=us",
    "distinct?key=exact:eu",
    "distinct?by=key&key=full",
    "distinct?end=2013-05-01",
    "top",
    "top?end=2013-04-01",
    "top?filter=site=eu&start=2013-07-04T03:30:00Z",
    "series?key=full:eu&start=2013-07-04T09:00:00",
    "series?every=1d&start=2013-04-24&end=2013-05-05",
    "series?every=1mo",
    "drift?key=exact:eu&start=2013-07-04T09:00:00",
    "drift?every=1mo",
    "keys",
    "keys?by=site",
    "values?dimension=site&filter=key=full",
    "similarity?a=full:eu&b=full:us",
    "weighted_jaccard?by=key&a=full&b=exact",
    "similar?key=full:eu",
    "alerts",
    *(f"sketch of {key}:{site}" for key, site in _SIZES),
    "status",
]


def _events(hours):
    """In order of time, and all in the first half of their hour in UTC."""
    events = []
    for hour in hours:
        draw = random.Random(hour)
        for (key, site), (usual, unusual) in _SIZES.items():
            size = unusual.get(hour, usual)
            for id in draw.sample(range(2 * size), size):
                time = START_MS + hour * HOUR_MS + draw.randrange(1800) * 1000
                weight = round(draw.uniform(3, 9), 2)
                events.append({"key": key, "site": site, "id": id, "weight": weight, "time": time})
    return sorted(events, key=lambda event: event["time"])


def topics(cluster):
    sources = dict(zip(_SOURCES, [cluster.topic, f"{cluster.topic}-2"], strict=True))
    return sources | {kind: f"gmstream-{cluster.topic}-{kind}" for kind in _OUTPUTS}


def topic_id(cluster, name):
    """The topic's id, as a progress record spells it."""
    (topic,) = cluster.admin.describe_topics([name])
    return base64.urlsafe_b64encode(uuid.UUID(topic["topic_id"]).bytes).decode().rstrip("=")


def send(cluster, sources, events, **options):
    """Deal the events round every partition of these topics."""
    for index, event in enumerate(events):
        topic, partition = sources[index // PARTITIONS % len(sources)], index % PARTITIONS
        cluster.producer.send(topic, json.dumps(event).encode(), partition=partition, **options)
    cluster.producer.flush()


def posting_to(url):
    """The variables that send a worker's notifications to a server on this machine."""
    return {"WEBHOOK": url, "no_proxy": "127.0.0.1"}


def start(cluster, folder, stream, **options):
    """A worker for the cluster's topic, with `stream` as the body of its TOML table."""
    config = Path(folder) / "gmstream.toml"
    config.write_text(f"[streams.{cluster.topic}]\n{stream}")
    return cluster.start(config=config, topic=None, checkpoint_interval=None, **options)


def published(cluster, kind):
    return [json.loads(each.value) for each in cluster.records(topics(cluster)[kind])]


def wait_for_window(cluster, worker, sources, hour):
    """Wait until all events are committed, and the window of this hour is saved as closed."""

    def is_committed():
        offsets = {tp: commit.offset for tp, commit in _commits(cluster).items()}
        return offsets == {
            (name, n): end for name in sources for n, end in cluster.ends(name).items()
        }

    worker.answer("/readyz")
    cluster.committed()  # which waits for the group's coordinator
    wait_until(is_committed, "every offset to be committed")
    start_ms = START_MS + hour * HOUR_MS - HOUR_MS // 2  # in Adelaide; it serves for UTC too
    wait_until(lambda: _saved(cluster).get("next_ms", 0) > start_ms, f"hour {hour} to close")


def answers(cluster, worker, queries):
    def answer(query):
        if query == "status":
            status = worker.status(cluster.topic)
            counts = [
                "start",
                "end",
                "time",
                "accepted",
                "filtered",
                "skipped",
                "rejected_by_reason",
            ]
            return {name: status[name] for name in counts}
        if key := query.partition("sketch of ")[2]:
            return _text(worker.answer(f"{cluster.routes}/sketch", key=key).body)
        return worker.answer(f"{cluster.routes}/{query}").json

    return {query: answer(query) for query in queries}


def release_environment():
    """This process's, less what would make a release import this checkout."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def _text(raw):
    return None if raw is None else base64.b64encode(raw).decode()


def _commits(cluster):
    return cluster.admin.list_group_offsets(cluster.group)[cluster.group]


def _saved(cluster):
    """The members of the monitor's last cursor, with `delivered` among them."""
    values = [json.loads(r.value or b"{}") for r in cluster.records(topics(cluster)["monitor"])]
    return next((value | value["cursor"] for value in reversed(values) if "cursor" in value), {})


def _record_stream(cluster, program, folder):
    names = topics(cluster)
    sources = [names[kind] for kind in _SOURCES]
    cluster.admin.create_topics(
        {sources[1]: {"num_partitions": PARTITIONS}}, wait_for_metadata=True
    )
    stream = f"topic = {json.dumps(sources)}{_STREAM}"
    url, posted = cluster.enter_context(receiver())
    unreachable = cluster.enter_context(socket.socket())
    unreachable.bind(("127.0.0.1", 0))  # and never listens

    def run(events, last_hour, webhook=url):
        def has_notified():
            saved = _saved(cluster)
            (position,) = saved["delivered"].values()
            is_delivered = position["0"] == len(published(cluster, "notify"))
            return saved.get("is_catching_up") is False and (is_delivered or webhook != url)

        send(cluster, sources, events)
        env = release_environment() | posting_to(webhook)
        worker = start(cluster, folder, stream, program=[program], env=env)
        wait_for_window(cluster, worker, sources, last_hour)
        wait_until(has_notified, "the notifications")
        found = answers(cluster, worker, _QUERIES)
        cluster.stop_all()
        return found

    def late(hour):
        time = START_MS + hour * HOUR_MS
        return {"key": "exact", "site": "eu", "id": f"late {hour}", "weight": 50, "time": time}

    # `from` passes over the copies that have an old Kafka timestamp, and filters the other.
    early = late(-200 * 24)
    send(cluster, sources, [early] * len(sources) * PARTITIONS, timestamp_ms=early["time"])
    # Two runs leave two epochs, coarse panes, a revised result and alerts in both states.
    # The first run's notifications are delivered, and those of the second are left waiting.
    first = [[early, *_events([*_OLD_HOURS, 0, 1, 2])], [late(1), *_events([3, 4, 5])]]
    run(first[0], 2)
    kept = {"answers": run(first[1], 5, f"http://127.0.0.1:{unreachable.getsockname()[1]}")}
    kept |= {"stream": stream, "events": first[0] + first[1], "topic": cluster.topic}
    kept |= {f"{kind}_id": topic_id(cluster, names[kind]) for kind in _SOURCES}
    kept["committed"] = [
        [tp.partition, commit.offset, _SOURCES[sources.index(tp.topic)], commit.metadata]
        for tp, commit in sorted(_commits(cluster).items())
    ]
    kept["records"] = {
        kind: [  # a source's messages only fill its offsets
            [r.partition, r.offset, _text(r.key), "" if name in sources else _text(r.value)]
            for r in cluster.records(name)
        ]
        for kind, name in names.items()
    }
    kept["partitions"] = {
        kind: len(cluster.producer.partitions_for(name)) for kind, name in names.items()
    }
    posted.clear()
    more = [late(5), *map(late, _OLD_HOURS), *_events([6, 7])]
    kept["later"] = {"events": more, "answers": run(more, 7), "posted": posted}
    kept["later"] |= {kind: published(cluster, kind) for kind in ("results", "alerts")}
    return kept


def _record_file(program, events, path):
    def count(*arguments, **options):
        command = [program, "count", *arguments, "--output=json"]
        return subprocess.check_output(command, env=release_environment(), text=True, **options)

    count("-", *_COUNT_FLAGS, f"--save={path}", input="\n".join(map(json.dumps, events)))
    return list(map(json.loads, count(path).splitlines()))


if __name__ == "__main__":
    program, folder = Path(sys.argv[1]).absolute(), Path(sys.argv[2])
    folder.mkdir()
    with any_broker() as broker, Cluster(broker, PARTITIONS) as cluster:
        kept = _record_stream(cluster, program, cluster.enter_context(TemporaryDirectory()))
    kept["count_flags"] = _COUNT_FLAGS
    kept["counted"] = _record_file(program, kept["events"], folder / "saved.gms")
    (folder / "stream.json.gz").write_bytes(gzip.compress(json.dumps(kept).encode(), mtime=0))
