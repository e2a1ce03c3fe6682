"""Two teams on two workers, which speak TLS to them and to each other."""

import os
import shutil
import subprocess
from functools import partial

import trustme

from gmstream import Client, UnavailableError
from tests.certificates import write_certificates
from tests.cluster import Cluster
from tests.traffic import event, sketch_of
from tests.waiting import wait_until
from tests.web.every_route import walk
from tests.workers import GMSTREAM, Process, bearer, flags

EVENTS = [event(index) for index in range(400)]
CONFIG = """
broker = "{shop.broker}"
prefix = "{shop.topic}"
port = 0
session_timeout = "6s"
stream_tokens_file = "{folder}/teams"
server_ca = "{folder}/0/ca.pem"
sql_port = 0
[streams.payroll]
topic = "{payroll.topic}"
checkpoint_interval = "200ms"
standbys = 0
[streams.shop]
topic = "{shop.topic}"
checkpoint_interval = "200ms"
standbys = 0
"""


def test_a_team_gets_its_stream_from_both_workers_and_no_sign_of_the_other(broker, tmp_path):
    authority = trustme.CA()
    pems = [write_certificates(tmp_path / str(number), authority) for number in range(2)]
    with Cluster(broker) as shop, Cluster(broker) as payroll:
        config = CONFIG.format(shop=shop, payroll=payroll, folder=tmp_path)
        (tmp_path / "worker.toml").write_text(config)
        (tmp_path / "teams").write_text("shop-hunter2 shop\n")
        shop.send(EVENTS)
        payroll.send([each | {"key": "salaries"} for each in EVENTS] + [b"salaries"])

        def start(own, **more):
            given = {"config": tmp_path / "worker.toml", "server_cert": own.cert}
            command = [*GMSTREAM, "worker", *flags(**given, server_key=own.key, **more)]
            env, headers = os.environ | {"GMSTREAM_TOKEN": "all-hunter2"}, bearer("all-hunter2")
            return shop.enter_context(Process(command, env=env, headers=headers, tls=own.trust))

        def has_a_share(worker):
            return b'gmstream_sketches{partition="' in team_get(worker, "/metrics").body

        def team_get(worker, path, **given):
            return worker.get(path, headers=bearer("shop-hunter2"), **given)

        workers = [start(own) for own in pems]
        wait_until(lambda: all(map(has_a_share, workers)), "the workers to share the partitions")
        for worker in workers:
            worker.wait_for_events("shop", len(EVENTS))
            worker.wait_for_events("payroll", len(EVENTS) + 1)
            client = Client(worker.url, "shop-hunter2", server_ca=pems[0].ca)
            assert client.sketch("shop") == sketch_of(EVENTS)
            assert b"payroll" in worker.answer("/metrics").body

            replies = walk(partial(team_get, worker), "shop", "payroll")
            for (route, name, _), (status, headers, body) in replies.items():
                told = f"{headers}{body}"
                if name == "payroll":  # an error repeats the name that was asked for
                    told = told.replace("named \\'payroll\\'", "")
                assert not any(it in told for it in ("payroll", payroll.topic, "salaries")), route
                assert status == 403 or not route.endswith("/gather")
            assert_promtool_accepts(team_get(worker, "/metrics").body)
            assert_promtool_accepts(worker.answer("/metrics").body)

        stranger = start(write_certificates(tmp_path / "stranger"))
        wait_until(lambda: has_a_share(stranger), "a worker of another authority to get a share")

        def is_refused():
            try:
                client.cardinality("shop")
            except UnavailableError as error:
                return f"{stranger.url}: its certificate is refused" in str(error)

        wait_until(is_refused, "its certificate to be refused")
        assert not any(word in it.log for it in workers for word in ("hunter2", "Traceback"))


def assert_promtool_accepts(metrics):
    if shutil.which("promtool") or os.environ.get("CI"):
        subprocess.run(["promtool", "check", "metrics"], input=metrics, check=True)


def test_a_worker_with_a_certificate_may_not_advertise_plain_http(tmp_path):
    pems = write_certificates(tmp_path)
    given = flags(broker="127.0.0.1:1", topic="t", server_cert=pems.cert, server_key=pems.key)
    with Process([*GMSTREAM, "worker", *given, "--advertise=http://127.0.0.1:6066"]) as worker:
        assert worker.wait() == 2
        assert "give a URL such as https://" in worker.log
