import asyncio
import math

from gmstream.demo import traffic
from gmstream.demo.console import AlertPrinter
from gmstream.demo.pipelines import in_process
from gmstream.web.client import Client

LONG_AGO_S = 1_700_000_000


def test_the_link_is_down_for_a_third_of_every_minute():
    down = [window for window in range(-1, 64) if traffic.is_down(window)]
    assert down == [*range(4, 14), *range(34, 44)]


def test_one_alert_fires_when_the_link_fails_and_resolves_when_it_is_mended(monkeypatch, capsys):
    monkeypatch.setattr(traffic, "_MAX_BEHIND_MS", math.inf)
    changes = []

    async def play():
        async with in_process(0) as pipeline:
            alert_printer = AlertPrinter(Client(await pipeline.url()))
            sender, seen = traffic.Traffic(pipeline, changes.append), {}
            sender.end_ms = LONG_AGO_S * 1_000  # so it has no need to wait for the clock
            for _ in range(16):
                await sender.send_window()
                await alert_printer.poll()
                seen |= dict.fromkeys(await pipeline.stream.alerts())
            return [(each.rule, each.state, each.start.timestamp() - LONG_AGO_S) for each in seen]

    assert asyncio.run(play()) == [("link-A4-A5", "firing", 8), ("link-A4-A5", "resolved", 28)]
    assert changes == [True, False]
    fired, resolved = capsys.readouterr().out.splitlines()
    assert "Alert link-A4-A5 is firing: A5's similarity" in fired
    assert "Alert link-A4-A5 is resolved" in resolved
