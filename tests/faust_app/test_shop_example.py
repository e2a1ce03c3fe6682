"""examples/shop, from an empty cluster, through kills and refused writes."""

import json
import os
import random
import subprocess
import sys
from collections import defaultdict
from datetime import datetime, timedelta
from pathlib import Path

from gmstream import Sketch
from gmstream.devkafka import free_port
from tests.cluster import Cluster
from tests.traffic import Repeating
from tests.waiting import wait_until
from tests.workers import Process

FOLDER = Path(__file__).parents[2] / "examples/shop"
APP = [sys.executable, FOLDER / "app.py"]
ROUTES = "/v1/streams/customers"


class Orders(Repeating):
    def __init__(self, cluster):
        self._producer, self._draw, self.sent = cluster.new_producer(), random.Random(1), 0

    def step(self):
        draw = self._draw
        for _ in range(10):
            order = {
                "shop": draw.choice(["paris", "lyon"]),
                "customer": f"c{draw.randrange(self.sent + 1)}",
                "channel": draw.choice(["search", "email"]),
                "total": round(draw.lognormvariate(5, 1), 2),
                "at": (datetime.now().astimezone() - timedelta(minutes=5)).isoformat(),
            }
            self._producer.send(
                "shop-orders", json.dumps(order).encode(), order["customer"].encode()
            )
            self.sent += 1
        self._producer.flush()

    def flow(self, count):
        goal = self.sent + count
        wait_until(lambda: self.check() or self.sent >= goal, "more orders")


def offline(records):
    """The sketch of each shop, channel and minute."""
    won_by, sketches = {}, defaultdict(Sketch)
    for order in (json.loads(each.value) for each in records):
        channel = won_by.setdefault(order["customer"], order["channel"])
        minute = int(datetime.fromisoformat(order["at"]).timestamp()) // 60
        sketches[f"{order['shop']}:{channel}", minute].add(order["customer"], order["total"])
    return sketches


def test_its_unit_tests_pass_with_no_broker():
    command = [sys.executable, "-m", "pytest", "-c", os.devnull, "-p", "no:cacheprovider", FOLDER]
    env = os.environ | {"BROKER_URL": "kafka://127.0.0.1:1"}
    assert " 2 passed" in subprocess.check_output(command, env=env, text=True)


def test_it_ends_as_an_offline_run_after_kills_and_refused_writes(local_kafka, tmp_path):
    kafka, port, draw = local_kafka(), free_port(), random.Random(2)
    env = os.environ | {
        "BROKER_URL": f"kafka://{kafka.address}",
        "BROKER_SESSION_TIMEOUT": "2",
        "BROKER_HEARTBEAT_INTERVAL": "0.4",
        "BROKER_COMMIT_INTERVAL": "0.2",
    }
    command = [*APP, "worker", "--web-bind=127.0.0.1", f"--web-port={port}"]

    with Cluster(kafka.address) as cluster:
        started = []

        def start():
            started.append(Process(command, url=f"http://127.0.0.1:{port}", env=env))
            return cluster.enter_context(started[-1])

        def committed():
            offsets = cluster.admin.list_group_offsets("shop")["shop"]
            return sum(each.offset for tp, each in offsets.items() if tp.topic == "shop-orders")

        def wait_for_commit(offset):
            """However slowly it gets there, as long as it does not stall."""
            while (before := committed()) < offset:
                wait_until(lambda: committed() > before, "the app to commit")

        shop = start()
        assert shop.answer("/value", of="paris").json["value"] == 0
        with Orders(cluster) as orders:
            for _ in range(2):
                wait_for_commit(orders.sent + 1)
                orders.flow(draw.randrange(300))
                shop.kill()
                shop = start()
            wait_for_commit(orders.sent)

            cluster.configure("shop-sales", max_message_bytes=1)
            shop.wait_for_log("writing added events: failing.*shop-sales")
            refused_from = orders.sent
            orders.flow(1500)  # time for several commits
            assert committed() <= refused_from
            shop.kill()
            shop = start()
            shop.wait_for_log("writing added events: failing")
            cluster.configure("shop-sales", max_message_bytes=2**20)
        subprocess.run([*APP, "send-orders", "50"], env=env, cwd=tmp_path, check=True)
        wait_for_commit(orders.sent + 50)
        wait_until(lambda: shop.status("customers")["lag"] == 0, "the stream to catch up")

        expected = offline(cluster.records("shop-orders"))
        for (key, minute), sketch in expected.items():
            query = {"key": key, "start": 60 * minute, "end": 60 * minute + 60}
            wait_until(
                lambda q=query, s=sketch: shop.answer(f"{ROUTES}/sketch", **q).body == s.to_bytes(),
                f"the sketch of {query}",
            )
        shops = defaultdict(Sketch)
        for (key, _), sketch in expected.items():
            shops[key.split(":")[0]] |= sketch
        both = shops["paris"].intersection(shops["lyon"]).value
        assert shop.answer("/value", of="paris & lyon").json["value"] == both > 0
        assert shop.get("/value", of="paris &").status == 400
        wait_until(lambda: any("paris needs more staff" in it.log for it in started), "an alert")
        assert shop.stop() == 0
        assert "Traceback" not in shop.log
