"""Erasures and imports as faults: each command is killed at some point, and run again."""

import json
import random
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from gmstream import Sketch
from tests.ledger import ROW
from tests.soak.site import HISTORY, QUICK_CLIENT
from tests.traffic import COUNTERS, EDITED, PANE_MS, START_MS, TERMS, Repeating, sketch_of
from tests.waiting import wait_until
from tests.workers import GMSTREAM, flags

_IMPORTED_EVENTS = 300


class _Tenant(Repeating):
    """Sends one key's events before, during and after its erasure. No id comes twice."""

    pause_s = 0.05

    def __init__(self, cluster, traffic, key):
        self._cluster, self._traffic, self._key = cluster, traffic, key
        self._producer = cluster.new_producer(enable_idempotence=False, **QUICK_CLIENT)
        self.sent = []

    def __exit__(self, *_):
        super().__exit__()
        self._producer.close(timeout=60)

    def step(self):
        n = len(self.sent)
        event = {"key": self._key, "id": n, "weight": n + 1}
        event["time"] = self._traffic.time_ms - n % 4 * PANE_MS // 2
        partition = n % self._cluster.partitions
        value = json.dumps(event).encode()
        self.sent.append(self._producer.send(self._cluster.topic, value, partition=partition))

    def ends(self):
        records = (future.value for future in list(self.sent) if future.succeeded())
        return {record.partition: record.offset + 1 for record in records}

    def flow(self):
        goal = len(self.sent) + 20
        wait_until(lambda: self.check() or len(self.sent) > goal, "more of a tenant's events")


class Edits:
    """Each has a key of its own, so that the audit of the other keys shows that none was harmed."""

    def __init__(self, site, traffic, audit):
        self._site, self._cluster, self._traffic, self._audit = site, site.cluster, traffic, audit
        self._erased, self._imported = {}, {}
        self.judged = self.killed = 0

    def erase(self, draw):
        key = f"{EDITED}{len(self._erased)}"
        fine_ms, coarse_ms = HISTORY
        with _Tenant(self._cluster, self._traffic, key) as tenant:
            tenant.flow()
            # Where the finer panes will last, it cuts a coarse one.
            time_ms, start_ms = self._traffic.time_ms, None
            if fine_ms <= time_ms % coarse_ms < 2 * fine_ms:
                start_ms = time_ms // fine_ms * fine_ms
            before = tenant.ends()
            self._run(draw, "erase", *flags(filter=f"key={key}", start=start_ms, yes=True))
            tenant.flow()
        self._erased[key] = start_ms or 0, before, tenant.ends()

    def load(self, draw):
        key, rows = f"{EDITED}file-{len(self._imported)}", np.zeros(_IMPORTED_EVENTS, ROW)
        rows["id"], rows["weight"] = np.arange(len(rows)), [draw.random() + 1 for _ in rows]
        rows["time"] = [self._traffic.time_ms - draw.randrange(2 * PANE_MS) for _ in rows]
        rows["time"] = rows["time"].clip(START_MS)
        with tempfile.TemporaryDirectory() as folder:
            events, saved = Path(folder, "events.csv"), Path(folder, "events.gms")
            lines = (f"{key},{it['id']},{it['weight']},{it['time']}\n" for it in rows)
            events.write_text("key,id,weight,time\n" + "".join(lines))
            count = [*GMSTREAM, "count", events, *flags(**COUNTERS, window="1m", save=saved)]
            subprocess.run(count, check=True, capture_output=True)
            self._run(draw, "import", saved)
        self._imported[key] = rows

    def judge(self, most=None):
        """Ask every worker for the latest keys and for some others. The site must be healthy."""
        for keys, expect in ((self._erased, self._kept), (self._imported, self._imported.get)):
            latest, older = list(keys)[-1:], list(keys)[:-1]
            for key in latest + random.Random(self.judged).sample(older, len(older))[:most]:
                rows = expect(key)
                for worker in self._site.workers.values():
                    self._judge(worker, key, rows)

    def _kept(self, key):
        """The last erasure of a key says where it ends. That is after all that came before it."""
        start_ms, before, after = self._erased[key]
        committed = lambda: all(self._audit.committed[n] >= end for n, end in after.items())  # noqa: E731
        wait_until(committed, "a tenant's events to be committed")
        records = self._cluster.records(f"gmstream-{self._cluster.topic}-edits")
        edits = [json.loads(it.value) for it in records if it.key.startswith(b"v1/erasure/")]
        ends = [it["sources"][0]["offsets"] for it in edits if it["filter"] == {"key": [key]}][-1]
        assert all(before.get(number, 0) <= end for number, end in enumerate(ends))
        rows = self._audit.rows_of(key)
        is_erased = (rows["offset"] < np.array(ends)[rows["partition"]]) & (
            rows["time"] >= start_ms
        )
        assert not is_erased.all()
        return rows.compress(~is_erased)

    def _judge(self, worker, key, rows):
        routes, sure = self._cluster.routes, rows.compress(~rows["at_risk"])
        found = Sketch.from_bytes(worker.answer(f"{routes}/sketch", key=key).body)
        assert found | sketch_of(rows) == sketch_of(rows), f"erased events of {key} have come back"
        assert found | sketch_of(sure) == found, f"{key} lacks events"
        for measure, term in TERMS.items() if len(sure) == len(rows) else ():
            answer = worker.answer(f"{routes}/cardinality", key=key, measure=measure).json
            assert answer["value"] == np.sum(term(rows)), (key, measure, answer)
        self.judged += 1

    def _run(self, draw, *arguments):
        command = [
            *GMSTREAM,
            *arguments,
            *flags(broker=self._cluster.broker, name=self._cluster.topic),
        ]
        try:
            subprocess.run(command, capture_output=True, timeout=draw.uniform(1, 6), check=False)
        except subprocess.TimeoutExpired:
            self.killed += 1

        def is_done():
            ended = subprocess.run(command, capture_output=True, text=True, check=False)
            assert ended.returncode in (0, 1), ended.stderr
            assert "Traceback" not in ended.stderr, ended.stderr
            return ended.returncode == 0

        wait_until(is_done, f"{arguments[0]} to succeed", timeout=120)
