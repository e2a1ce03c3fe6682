import asyncio

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from gmstream import UnavailableError
from gmstream.query import Selection
from gmstream.settings import Settings
from gmstream.state.assignment import AssignedPartitions
from gmstream.state.topics import TopicNames
from gmstream.web import peers as module
from gmstream.web.access import Access


def test_a_worker_that_stops_between_a_peers_headers_and_its_body_is_unavailable(monkeypatch):
    async def run():
        answered = asyncio.Event()

        async def send_only_headers(request):
            response = web.StreamResponse()
            await response.prepare(request)
            await answered.wait()
            return response

        async def stop_and_read(response):
            await peers.close()
            return await read(response)

        read, app = aiohttp.ClientResponse.read, web.Application()
        monkeypatch.setattr(aiohttp.ClientResponse, "read", stop_and_read)
        monkeypatch.setattr(module, "_RETRY_FOR_S", 0)
        app.router.add_post(module.GATHER_ROUTE, send_only_headers)
        async with TestServer(app) as server:
            assigned = AssignedPartitions(Settings.parse("s", {}), TopicNames("s"), lease=None)
            owners = {0: str(server.make_url(""))}
            peers = module.Peers(assigned, owners.copy, asyncio.get_running_loop, Access())
            try:
                await peers.gather(Selection())
            finally:
                answered.set()

    with pytest.raises(UnavailableError, match="this worker is stopping"):
        asyncio.run(run())
