import asyncio

from gmstream.events import Messages
from gmstream.processing import time_slicer
from gmstream.processing.time_slicer import TimeSlicer, yield_to_queries
from tests.formats.decoding import Message

MESSAGES = Messages.of([Message(bytes(1000))] * 6000)


def sizes(slicer, messages=MESSAGES):
    slices = list(slicer.slices(messages))
    assert [message for some in slices for message in some] == list(messages)
    return [len(some) for some in slices]


def test_slices_settle_at_what_takes_twenty_milliseconds():
    slicer = TimeSlicer()
    for seconds_each, expected in [(20e-6, 1000), (200e-6, 100), (20e-6 / 3, 3000)]:
        some = next(slicer.slices(MESSAGES))
        slicer.learn(some, len(some) * seconds_each * 0.999)
        assert sizes(slicer) == [expected] * (6000 // expected)


def test_a_small_fetch_does_not_shorten_slices():
    slicer = TimeSlicer()
    before = sizes(slicer)
    slicer.learn(MESSAGES.take(slice(1)), 0.001)
    assert sizes(slicer) == before


def test_every_slice_has_a_message():
    slicer = TimeSlicer()
    slicer.learn(MESSAGES, 1000)
    assert sizes(slicer, Messages.of([Message(bytes(10**6))] * 3 + [Message(None)])) == [1, 1, 1, 1]
    assert sizes(slicer, Messages()) == []


def test_a_request_runs_to_its_end_between_two_slices(monkeypatch):
    monkeypatch.setattr(time_slicer, "_SLICE_S", 60)
    stages = []

    async def request():
        for stage in ("reading", "merging", "replying"):
            stages.append(stage)
            await asyncio.sleep(0)
            if stage == "merging":
                await asyncio.sleep(0.01)
        stages.append("done")

    async def between_slices():
        task = asyncio.ensure_future(request())
        await yield_to_queries(lambda: stages[-1:] == ["merging"])
        return task.done()

    assert asyncio.run(between_slices())


def test_endless_queries_do_not_stop_the_folding():
    asyncio.run(asyncio.wait_for(yield_to_queries(lambda: True), 30))
