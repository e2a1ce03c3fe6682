"""`/alerts` gives a page, the furthest past their thresholds first."""

import json
from asyncio import run
from urllib.request import urlopen

import pytest

from gmstream import Client, QueryError
from tests.cli import runner
from tests.web.local_api import served
from tests.web.scenes import Scene


def test_the_route_pages_and_the_lists_are_whole():
    scene = Scene(alerts=[{"name": "high", "above": 1}, {"name": "higher", "above": 10}])
    scene.add(0, {"gone": [1]})
    scene.add(1, {f"k{n}": [1] for n in range(1200)} | {"big": range(50), "mid": range(4)})
    scene.reach(2)
    alerts = run(scene.stream.alerts())
    first = [("high", "big"), ("higher", "big"), ("high", "mid")]
    assert [(it.rule, it.key) for it in alerts[:3]] == first
    assert (len(alerts), alerts[-1].state) == (1204, "resolved")
    with served(scene.stream) as url:
        client = Client(url)
        assert client.alerts("shop") == alerts
        assert client.alerts("shop", limit=2, offset=1) == alerts[1:3]
        with urlopen(f"{url}/v1/streams/shop/alerts") as response:
            reply = json.load(response)
        assert (len(reply["alerts"]), reply["total"], reply["firing"]) == (100, 1204, 1203)
        for bad in ({"limit": 0}, {"offset": -1}):
            with pytest.raises(QueryError, match=next(iter(bad))):
                client.alerts("shop", **bad)
        flags = ["query", "--url", url, "--alerts", "--limit=2", "--offset=1"]
        assert "1,204 alerts, and --offset 3 lists" in runner.run(*flags).stderr
