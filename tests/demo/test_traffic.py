import asyncio
import math

from gmstream.demo import traffic
from gmstream.demo.console import AlertPrinter
from gmstream.demo.files import firmware
from gmstream.demo.pipelines import in_process
from gmstream.web.client import Client

LONG_AGO_S = 1_700_000_000


def test_the_link_is_down_for_a_third_of_every_minute():
    down = [window for window in range(-1, 64) if traffic.is_down(window)]
    assert down == [*range(4, 14), *range(34, 44)]


def test_the_traffic_gives_every_panel_something_to_show(monkeypatch, capsys):
    monkeypatch.setattr(traffic, "_MAX_BEHIND_MS", math.inf)
    changes = []

    async def play():
        async with in_process(0) as pipeline:
            alert_printer = AlertPrinter(Client(await pipeline.url()))
            sender, seen = traffic.Traffic(pipeline, changes.append), {}
            sender.end_ms = LONG_AGO_S * 1_000  # so it has no need to wait for the clock
            for _ in range(22):
                await sender.send_window()
                await alert_printer.poll()
                seen |= {(it.rule, it.state): it for it in await pipeline.stream.alerts()}
            drifts = await pipeline.stream.drift("A5")
            return list(seen.values()), drifts, await pipeline.stream.status()

    alerts, drifts, status = asyncio.run(play())
    assert [(each.rule, each.state, each.start.timestamp() - LONG_AGO_S) for each in alerts] == [
        ("link-A4-A5", "firing", 8),
        ("link-A4-A5", "resolved", 28),
        ("surge", "firing", 40),
    ]
    assert [(each.id, each.new) for each in alerts[-1].top[:4]] == [
        *((path, True) for path in firmware(1)),
        ("maps/terrain-a.v1", False),
    ]
    assert all(0 < each.value < 1 for each in drifts[traffic.REPORT_WINDOWS + 1 :])
    assert status.rejected_by_reason == {"bad_weight": 1}
    assert status.measures == ("cardinality", "received", "arrivals", "copies")
    assert changes == [True, False]
    fired, resolved, _ = capsys.readouterr().out.splitlines()
    assert "Alert link-A4-A5 is firing: A5's similarity" in fired
    assert "Alert link-A4-A5 is resolved" in resolved
