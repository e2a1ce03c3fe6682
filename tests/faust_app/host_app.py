"""Someone's own Faust app, with streams attached. Run it as `host_app.py worker`."""

import asyncio
import os
import ssl
from datetime import UTC, datetime
from functools import partial

import faust

import gmstream
from gmstream.timeouts import give_up_after

TOPIC = os.environ["TOPIC"]

tls, attach = None, partial(gmstream.attach, server_ca=os.environ.get("CA"))
if "CERT" in os.environ:
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(os.environ["CERT"], os.environ["KEY"])

app = faust.App(
    f"host-{TOPIC}",
    broker=f"kafka://{os.environ['BROKER']}",
    topic_partitions=4,
    broker_session_timeout=6,
    broker_heartbeat_interval=0.5,
    broker_commit_interval=0.2,
    broker_max_poll_interval=float(os.environ.get("MAX_POLL_S", 1000)),
    web_in_thread="WEB_IN_THREAD" in os.environ,
    web_ssl_context=tls,
)
weighted = attach(app, "weighted", topic=TOPIC, checkpoint_interval=os.environ["CHECKPOINT"])
plain = attach(
    app, "plain", topic=TOPIC, weight=1, window="1h", seed=int(os.environ.get("SEED", 0))
)

if "OTHER_TOPIC" in os.environ:
    attach(
        app,
        "both",
        topic=[TOPIC, os.environ["OTHER_TOPIC"]],
        from_=datetime(2013, 7, 4, 0, 1, tzinfo=UTC),
        where="key = 'hot'",
        key=["kafka:topic", "expr:upper(key) as name"],
        weight="expr:2 * weight",
    )

if "OWN_AGENT" in os.environ:
    seen, marks = set(), app.Table("marks")

    @app.agent(app.topic(TOPIC))
    async def count(events):
        async for event in events.events():
            place = f"{event.message.partition}/{event.message.offset}"
            seen.add(place)
            if place == os.environ.get("HANG_AT"):
                await asyncio.Event().wait()
            if event.message.offset % 100 == 0:
                marks[place] = 1
            if "SLOW" in os.environ:
                await asyncio.sleep(0.002)

    @app.page("/healthz")
    async def health(view, request):
        return view.json({"seen": len(seen), "marks": list(marks)})


if "SLOW" in os.environ:

    @app.on_rebalance_complete.connect
    async def slow_down_seeks(app, **_):
        """Give events the time to queue up between the restore of a table and Faust's resuming."""
        own_seek = app.consumer.perform_seek

        async def seek():
            await own_seek()
            await asyncio.sleep(1.5)

        app.consumer.perform_seek = seek


if "LATE_FETCH" in os.environ:

    @app.on_partitions_assigned.connect
    async def delay_fetches(app, *_, **__):
        """As on a busy machine, a fetch of the changelog begins when the table is restored."""

        async def fetch(**options):
            await asyncio.sleep(0.5)
            return await type(app.consumer)._getmany(app.consumer, **options)

        app.consumer._getmany = fetch

    @app.on_rebalance_complete.connect
    async def take_a_while(app, **_):
        await asyncio.sleep(2)


if "LATE_SEEK" in os.environ:

    @app.on_rebalance_complete.connect
    async def delay_seeks(app, **_):
        """If events can be read before the seek ends, the agent has a queue of them by then."""

        async def seek():
            offsets = await type(app.consumer).seek_to_committed(app.consumer)
            async with give_up_after(4):
                while len(seen) < 400:
                    await asyncio.sleep(0.01)
            return offsets

        app.consumer.seek_to_committed = seek


if "LATE_STOP" in os.environ:

    @app.on_before_shutdown.connect
    async def let_consumer_thread_end(app, **_):
        """After a crash it ends by itself. On a busy machine, that is before Faust stops it."""
        while not app.consumer._thread.thread_loop.is_closed():
            await asyncio.sleep(0.05)


@app.page("/hot")
async def hot(view, request):
    answer = await weighted.cardinality("hot", start="2013-07-04")
    return view.json({"value": answer.value, "start": answer.start.isoformat()})


app.main()
