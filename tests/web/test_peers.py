"""Calls between workers, whose replicas are played by functions."""

import asyncio
import contextlib

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from gmstream import UnavailableError
from gmstream.errors import IncompleteError
from gmstream.query.selection import Counts, Partial, Selection
from gmstream.settings.stream import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.topics import TopicNames
from gmstream.web import peers as module
from gmstream.web.access import Access


def peers_of(gather_here=None):
    assigned = AssignedPartitions(Settings.parse("s", {}), TopicNames("s"), lease=None)
    return module.Peers(assigned, gather_here, asyncio.get_running_loop, Access())


def worker(mark, *, lacks=(), wait_s=0):
    """It counts `mark` events in each partition, which shows who has answered."""

    async def gather(selection, numbers):
        if missing := [number for number in numbers if number in lacks]:
            raise IncompleteError("it is cold", missing)
        await asyncio.sleep(wait_s)
        return Partial(counts=Counts(accepted=mark * len(numbers)))

    return peers_of(gather).respond


async def sends_only_headers(request):
    await web.StreamResponse().prepare(request)
    await asyncio.Event().wait()


def ask(*handlers, meanwhile=None):
    """The count of two partitions, which each of these workers has."""

    async def run():
        async with contextlib.AsyncExitStack() as stack:
            peers, urls = peers_of(), []
            stack.push_async_callback(peers.close)
            for handler in handlers:
                app = web.Application()
                app.router.add_post(module.GATHER_ROUTE, handler)
                server = TestServer(app, handler_cancellation=True)
                urls.append(str((await stack.enter_async_context(server)).make_url("")))
            peers.assigned.urls = {0: urls, 1: urls}
            gathering = asyncio.ensure_future(peers.gather(Selection()))
            if meanwhile:
                await meanwhile(peers)
            return (await gathering).counts.accepted

    return asyncio.run(run())


def test_the_owner_answers_even_if_it_takes_longer_than_silence_may():
    assert ask(worker(1, wait_s=1.5 * module._MAX_SILENCE_S), worker(10)) == 2


def test_a_standby_answers_for_an_owner_that_freezes_in_mid_reply():
    assert ask(sends_only_headers, worker(10)) == 20


def test_each_partition_is_counted_once_by_whoever_has_it():
    assert ask(worker(1, lacks=[1]), worker(10, lacks=[0])) == 11


def test_a_partition_that_nobody_has_is_named(monkeypatch):
    monkeypatch.setattr(module, "_RETRY_FOR_S", 0.3)
    with pytest.raises(IncompleteError, match="it is cold") as caught:
        ask(worker(1, lacks=[1]), worker(10, lacks=[1]))
    assert caught.value.missing == [1]


def test_a_worker_of_another_release_is_not_believed(monkeypatch):
    async def has_no_such_route(request):
        raise web.HTTPNotFound

    monkeypatch.setattr(module, "_RETRY_FOR_S", 0)
    with pytest.raises(IncompleteError, match="another release"):
        ask(has_no_such_route)


def test_a_worker_that_stops_between_a_peers_headers_and_its_body_is_unavailable(monkeypatch):
    monkeypatch.setattr(module, "_RETRY_FOR_S", 0)
    asked = asyncio.Event()

    async def handler(request):
        await web.StreamResponse().prepare(request)
        asked.set()
        await asyncio.Event().wait()

    async def stop(peers):
        await asked.wait()
        await peers.close()

    with pytest.raises(UnavailableError, match="this worker is stopping"):
        ask(handler, meanwhile=stop)


def test_the_only_worker_that_has_a_partition_may_lack_it_and_have_others(monkeypatch):
    async def limit_the_wait(_):
        asyncio.get_running_loop().call_later(30, asyncio.current_task().cancel)

    monkeypatch.setattr(module, "_RETRY_FOR_S", 0)
    with pytest.raises(IncompleteError, match=r"no answer from partitions \[1\]"):
        ask(worker(1, lacks=[1]), meanwhile=limit_the_wait)
