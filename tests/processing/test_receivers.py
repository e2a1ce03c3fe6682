"""Posting alerts to a server on loopback."""

import asyncio
import base64
import subprocess
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from gmstream import Alert, ConfigError, TopId
from gmstream.processing.monitoring import receivers
from gmstream.settings.stream import Settings
from tests.workers import GMSTREAM

AT = datetime(2024, 5, 6, tzinfo=UTC)
NUMBERS = dict.fromkeys(("value", "low", "high", "threshold"), 1.0)
FIRING = Alert(
    stream="s", rule="r", key="k", state="firing", start=AT, end=AT, message="m", **NUMBERS
)
RESOLVED = replace(FIRING, state="resolved", fired=FIRING)


def posted(template, replies, alerts, kind="webhook", firing=(), idles=1, failures=None):
    """The path, Authorization and body of each request. A reply is a status, or None to hang."""
    requests, replies = [], iter(replies)

    async def handle(request):
        requests.append(
            (request.raw_path, request.headers.get("Authorization"), await request.json())
        )
        if (status := next(replies, 200)) is None:
            await asyncio.sleep(1)
        return web.Response(status=status or 200, headers={"Location": "/elsewhere"})

    async def run():
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handle)
        async with TestServer(app, host="127.0.0.1") as server:
            rules = [
                {
                    "name": "r",
                    "above": 1,
                    kind: template.replace("HOST", f"127.0.0.1:{server.port}"),
                }
            ]
            settings = Settings.parse("s", {"alerts": [*rules, {"name": "other", "above": 1}]})
            (receiver,) = receivers.receivers_of(settings, "topic", "http://worker", lambda: firing)
            for alert in alerts:
                await receiver.deliver(alert)
                if failures is not None:
                    failures.append(receiver.failure and receiver.failure.detail)
            for _ in range(idles):
                await receiver.idle()

    asyncio.run(run())
    return requests


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(receivers, "_MAX_PAUSE_S", 0.001)
    monkeypatch.setattr(receivers, "_TIMEOUT_S", 0.5)


def test_it_retries_a_redirect_a_hang_and_errors_and_logs_no_secret(monkeypatch, caplog):
    monkeypatch.setenv("HOOK", "T1/hunter2")
    requests = posted(
        "http://HOST/${HOOK}", [307, None, 503, 401], [FIRING, replace(FIRING, rule="other")]
    )
    assert [path for path, *_ in requests] == ["/T1/hunter2"] * 5
    assert requests[-1][2]["link"].startswith("http://worker/gmstream#stream=s&key=k")
    ours = "".join(each.getMessage() for each in caplog.records if each.name.startswith("gmstream"))
    assert "it answers 307" in ours
    assert "hunter2" not in ours


@pytest.mark.parametrize("status", [400, 409])
def test_an_alert_that_can_never_be_accepted_does_not_hold_up_the_next(status, caplog):
    failures = []
    requests = posted("http://HOST", [status], [FIRING, RESOLVED], failures=failures)
    assert failures == [f"it answers {status}. That alert is not sent again", None]
    assert [body["state"] for *_, body in requests] == ["firing", "resolved"]
    assert f"answers {status}" in caplog.text


def test_an_alert_that_is_too_large_is_posted_without_its_heaviest_ids():
    firing = replace(FIRING, top=(TopId("an id", 1.0, 1.0, None),))
    alerts = [firing, replace(RESOLVED, fired=firing)]
    bodies = [body for *_, body in posted("http://HOST", [413, 200, 413], alerts)]
    assert [len((body["fired"] or body)["top"]) for body in bodies] == [1, 0, 1, 0]


def test_alertmanager_is_reminded_of_each_alert_if_it_refuses_them_together(monkeypatch):
    monkeypatch.setattr(receivers, "_REPEAT_S", 0)
    firing = [replace(FIRING, key=key) for key in "ab"]
    requests = posted("http://HOST", [413], [], "alertmanager", firing)
    keys = [[each["labels"]["key"] for each in body] for *_, body in requests]
    assert keys == [["a", "b"], ["a"], ["b"]]


def test_a_worker_that_lacks_a_secret_stops_before_it_connects(tmp_path):
    config = tmp_path / "gmstream.toml"
    config.write_text('streams.s.alerts = [{name = "r", above = 1, webhook = "${NO_SUCH_URL}"}]')
    command = [*GMSTREAM, "worker", "--config", config, "--broker=127.0.0.1:1", "--port=0"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 2
    assert "alert 'r': webhook needs NO_SUCH_URL" in ended.stderr


def test_credentials_come_from_the_environment(monkeypatch):
    with pytest.raises(ConfigError, match="needs SECRET"):
        posted("http://${SECRET}@HOST", [], [])
    monkeypatch.setenv("SECRET", "a/b@c:d")
    assert posted("http://${SECRET}@HOST", [], [FIRING])[0][1] == "Bearer a/b@c:d"
    basic = "Basic " + base64.b64encode(b"me:a/b@c:d").decode()
    assert posted("http://me:${SECRET}@HOST", [], [FIRING])[0][1] == basic


@pytest.mark.parametrize("url", ["http://HOST/am/", "http://HOST/am/api/v2/alerts"])
def test_alertmanager_is_reminded_of_what_fires_and_of_what_has_resolved(monkeypatch, url):
    monkeypatch.setattr(receivers, "_REPEAT_S", 0)
    still, old = replace(FIRING, key="still"), replace(RESOLVED, key="old")
    requests = posted(url, [], [FIRING, RESOLVED, old], "alertmanager", [still], idles=2)
    assert {path for path, *_ in requests} == {"/am/api/v2/alerts"}

    def minutes_left(alert):
        left = datetime.fromisoformat(alert["endsAt"]) - datetime.now(UTC)
        return alert["labels"]["key"], left // timedelta(minutes=1)

    reminder = [("still", 4), ("old", -1)]  # the brief one is left to fire for a minute
    assert [list(map(minutes_left, body)) for *_, body in requests] == [[("k", 4)], *[reminder] * 2]


def test_a_resolution_is_posted_once_between_reminders(monkeypatch):
    monkeypatch.setattr(receivers, "_MIN_FIRING", timedelta(0))
    requests = posted("http://HOST", [], [FIRING, RESOLVED], "alertmanager", idles=3)
    ends = [datetime.fromisoformat(body[0]["endsAt"]) for *_, body in requests]
    assert [end < datetime.now(UTC) for end in ends] == [False, True]
