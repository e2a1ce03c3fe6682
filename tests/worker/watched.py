"""A stream with results and alerts, and events a minute apart, for tests of what it publishes."""

import json
import time
from datetime import datetime

from tests.traffic import PANE_MS
from tests.waiting import wait_until

LIVE_MS = (int(time.time() * 1000) // PANE_MS - 120) * PANE_MS
"""Two hours ago. Events from then on are within a default retention of their Kafka timestamps."""

FELL = '{name = "fell", falls_by = 0.3, baseline = 2}'
ROSE = '{name = "rose", rises_by = 0.3, baseline = 2}'


class Watched:
    """A window closes 30 s after its end by stream time, well before the stream is idle."""

    def __init__(self, cluster, folder, *rules, begin_ms=LIVE_MS, settings="results = true"):
        self.cluster, self._config, self.begin_ms = cluster, folder / "gmstream.toml", begin_ms
        self.rules, self.settings = rules, settings

    def start(self):
        self._config.write_text(
            f"[streams.{self.cluster.topic}]\ncheckpoint_interval = '200ms'\ngrace = '30s'\n"
            f"{self.settings}\nalerts = [{', '.join(self.rules)}]"
        )
        self.worker = self.cluster.start(config=self._config, topic=None, checkpoint_interval=None)
        return self.worker

    def run(self):
        """Start a worker, and wait until it has committed everything."""
        self.start().answer("/readyz")
        self.cluster.wait_for_commits()

    def events(self, minute, count=100, **fields):
        """Distinct ids, in order of time, in the second half of a minute."""
        first_ms = self.time_ms(minute) + 30_000
        return [
            {"id": f"{minute}-{n}", "time": first_ms + n * 20_000 // count} | fields
            for n in range(count)
        ]

    def send(self, *minutes, count=100, **fields):
        for minute in minutes:
            self.cluster.send(self.events(minute, count, **fields))

    def time_ms(self, minute):
        return self.begin_ms + round(minute * PANE_MS)

    def ask(self, first=None, end=None, route="cardinality", **given):
        bounds = {"start": first, "end": end}
        given |= {name: self.time_ms(m) for name, m in bounds.items() if m is not None}
        return self.worker.answer(f"{self.cluster.routes}/{route}", **given).json

    def wait_until_closed(self, minute):
        def has_closed():
            saved = (each.get("cursor", {}) for each in self._published("monitor"))
            return any(cursor.get("next_ms", 0) > self.time_ms(minute) for cursor in saved)

        wait_until(has_closed, f"minute {minute} to close", timeout=120)

    def results(self, key=""):
        """The last result of each minute."""
        return {self._minute(r): r for r in self._published("results") if r["key"] == key}

    def alerts(self):
        published = self._published("alerts")
        return [(self._minute(a), a["rule"], a["key"], a["state"]) for a in published]

    def alert_records(self):
        return self._published("alerts")

    def _published(self, kind):
        records = self.cluster.records(f"gmstream-{self.cluster.topic}-{kind}")
        return [json.loads(each.value) for each in records if each.value]

    def _minute(self, record):
        return (
            datetime.fromisoformat(record["start"]).timestamp() * 1000 - self.begin_ms
        ) / PANE_MS


def brief(answer):
    return answer["value"], answer["exact"], answer.get("left_out")
