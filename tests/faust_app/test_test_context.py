"""A stream under `test_context()`, with no broker."""

import asyncio
import functools
import time
import warnings
from datetime import UTC, datetime, timedelta

import faust
import pytest

import gmstream
from gmstream.events import wall_clock_ms
from tests.traffic import event, sketch_of

NOON = datetime(2024, 5, 6, 12, tzinfo=UTC)


def in_loop(test):
    @functools.wraps(test)
    def run(*arguments, **options):
        asyncio.run(test(*arguments, **options))

    return run


def new_stream(name="s", app=None, **settings):
    return gmstream.attach(app or faust.App("app", broker="kafka://127.0.0.1:1"), name, **settings)


@in_loop
async def test_it_gives_a_workers_bytes_and_counts_and_begins_empty_each_time(caplog):
    stream, events = new_stream(where="key <> 'never'"), [event(index) for index in range(300)]
    for _ in range(2):
        async with stream.test_context():
            for each in [*events, {"key": "never", "id": 1}, {"key": "no id"}, b"{"]:
                await stream.add(each)
            assert await stream.sketch("hot") == sketch_of([e for e in events if e["key"] == "hot"])
            status = await stream.status()
            assert (status.accepted, status.filtered, status.rejected) == (300, 1, 2)
            assert len(await stream.rejections()) == 2
    assert "rejected an event" in caplog.text


@in_loop
async def test_time_stands_still_until_it_is_moved_and_then_windows_close_and_are_revised():
    stream, seen = new_stream(results=True, alerts=[{"name": "high", "above": 5}]), []

    @stream.on_window
    @stream.on_alert
    async def note(record):
        seen.append(record)

    async with stream.test_context(NOON) as context:
        await stream.add({"id": 1, "weight": 6})
        await context.advance("69s")
        assert [each.state for each in seen] == ["firing"]
        await context.advance(timedelta(seconds=1))
        assert [(each.start, each.value) for each in seen] == [(NOON, 6), (NOON, 6)]
        assert [each.state for each in await stream.alerts()] == ["firing"]
        await stream.add({"id": 2, "weight": 1}, timestamp=NOON.timestamp())
        assert [each.value for each in context.results] == [6, 7]
        await context.advance("1h")
        await stream.add({"id": 3})
        assert [each.state for each in context.alerts] == ["firing", "resolved"]
        assert (await stream.cardinality(start="-1m")).value == 1
        assert context.now == NOON + timedelta(seconds=3670)
    assert wall_clock_ms() > NOON.timestamp() * 1000 + 10**9


@in_loop
async def test_a_handler_may_add_to_a_stream_and_its_error_is_raised():
    app = faust.App("app")
    first, second = new_stream("first", app, results=True), new_stream("second", app, results=True)

    @first.on_window
    async def pass_on(result):
        await second.add({"id": result.key, "weight": result.value})

    @second.on_window
    async def fail(result):
        raise ZeroDivisionError(result.value)

    async with first.test_context() as context, second.test_context():
        await first.add({"key": "a", "id": 1, "weight": 4})
        await context.advance("2m")
        with pytest.raises(ZeroDivisionError, match="4"):
            await context.advance("2m")


@in_loop
async def test_under_an_agents_context_an_event_has_its_messages_time_or_else_the_clocks():
    app = faust.App("app")
    stream = new_stream(app=app)

    @app.agent(sink=[stream])
    async def feed(ids):
        async for id in ids:
            yield {"id": id}

    async with feed.test_context() as agent, stream.test_context(NOON):
        await agent.put(1)
        await agent.put(2, timestamp=NOON.timestamp() - 60)
        series = await stream.series()
    assert [(each.start, each.value) for each in series] == [
        (NOON - timedelta(minutes=1), 1),
        (NOON, 1),
    ]


@in_loop
async def test_expressions_over_keys_ranges_and_streams():
    app = faust.App("app")
    stream, other = new_stream("s", app), new_stream("other", app)
    async with stream.test_context(NOON) as context, other.test_context():
        for key, id, weight in [("paris", 1, 1), ("paris", 2, 2), ("lyon", 2, 2)]:
            await stream.add({"key": key, "id": id, "weight": weight})
        await context.advance("1h")
        await stream.add({"key": "lyon", "id": 3, "weight": 4})
        await other.add({"id": 1, "weight": 1})

        async def value(*arguments, **options):
            return (await stream.query(*arguments, **options)).value

        assert await value("paris & lyon") == 2
        assert await value("paris | lyon", end="-30m") == 3
        assert await value("lyon - old", {"old": {"keys": "lyon", "end": "-30m"}}) == 4
        for named in (other, "other"):
            assert await value("paris - b", {"b": {"stream": named}}) == 2
        for operands, error in [
            ({"b": {"stream": "none"}}, "name one of"),
            ({"b": {"key": "x"}}, "it takes stream, keys"),
            ({"c": {}}, "does not use"),
        ]:
            with pytest.raises(gmstream.QueryError, match=error):
                await value("a | b", operands)
        with pytest.warns(UserWarning, match="use query"):
            await stream.cardinality("paris | lyon")
        with pytest.warns(UserWarning, match='write "eu-west"'):
            await value("eu-west")
        with warnings.catch_warnings(action="error"):
            assert (await stream.cardinality("saint-malo")).value == 0
            assert await value('"saint-malo" | saint') == 0
            assert await value("paris-lyon") == 1


@in_loop
async def test_mistakes_are_named():
    stream = new_stream()
    with pytest.raises(gmstream.ConfigError, match="results=True"):
        stream.on_window(asyncio.sleep)
    with pytest.raises(gmstream.ConfigError, match="no rules"):
        stream.on_alert(asyncio.sleep)
    with pytest.raises(gmstream.ConfigError, match="async def"):
        new_stream(results=True).on_window(lambda result: None)
    with pytest.raises(gmstream.ConfigError, match="one argument, a WindowResult"):
        new_stream(results=True).on_window(asyncio.Event().wait)
    with pytest.raises(gmstream.ConfigError, match="key is a function"):
        new_stream(key=lambda event: event.shop)
    for call in (stream.add({"id": 1}), stream.query("a")):
        with pytest.raises(gmstream.UnavailableError, match="use the stream's test_context"):
            await call
    with pytest.raises(gmstream.ConfigError, match="which to write"):
        await new_stream(topic=["a", "b"]).add({"id": 1})
    for given, options, error in [
        ({"id": object()}, {}, "cannot be encoded"),
        ({"id": 1}, {"headers": {"h": "text"}}, "cannot be encoded"),
        ({"id": "x" * 10**6}, {}, "the limit is 1,000,000"),
        ({"id": 1}, {"timestamp": time.time() + 7200}, "seconds since 1970"),
    ]:
        with pytest.raises(gmstream.InputError, match=error):
            await stream.add(given, **options)


@in_loop
async def test_it_counts_and_sums_each_event_once():
    measures = ["count(*) as orders", "sum(net) as net", "count(distinct user) as users"]
    stream = new_stream(key="shop", measure=[*measures, "net / orders as mean"], history=["1d:9d"])
    async with stream.test_context(NOON):
        for net in (5, 5, -4):
            await stream.add({"shop": "a", "user": "ann", "net": net})
        answers = [await stream.cardinality("a", measure=name) for name in (None, "net", "users")]
        assert [(each.value, each.exact) for each in answers] == [(3, True), (6, True), (1, True)]
        (row,) = (await stream.table(by="shop", every="1d")).to_pylist()
        assert (row["shop"], row["orders"], row["mean"]) == ("a", 3, 2)
