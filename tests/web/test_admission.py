"""Heavy queries take turns, are refused beyond a short queue, and end with their clients."""

import asyncio
import contextlib
import http.client
import select
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from yarl import URL

from gmstream import Client, UnavailableError
from gmstream.query import admission, pages
from gmstream.query.admission import MAX_CHEAP_GROUPS, MAX_RUNNING, MAX_WAITING
from tests.waiting import wait_until
from tests.web.local_api import stream_of
from tests.workers import request

KEYS = {f"key-{n}": {n: n + 1} for n in range(3 * MAX_CHEAP_GROUPS)}
RANKING = "/v1/streams/s/keys"


@pytest.fixture
def ranking(monkeypatch):
    """The threads that are ranking keys, which go on doing so until `may_end` is set."""

    class Ranking(set):
        may_end = threading.Event()

    def slowly(groups, windows, **_):
        threads.add(threading.current_thread())
        try:
            while not threads.may_end.wait(0.01):
                admission.check_wanted()
        finally:
            threads.remove(threading.current_thread())
        return [groups]

    threads = Ranking()
    monkeypatch.setattr(pages, "batches", slowly)
    yield threads
    threads.may_end.set()


@pytest.fixture
def url(serve):
    return serve(stream_of("s", {1: KEYS}))


def fill_the_queue(url, ranking):
    """Returns the connections of the clients that wait."""
    address, count = URL(url), MAX_RUNNING + MAX_WAITING + 1
    clients = [http.client.HTTPConnection(address.host, address.port) for _ in range(count)]
    for client in clients:
        client.request("GET", RANKING)
    wait_until(lambda: len(ranking) == MAX_RUNNING, "rankings to begin")
    # They may arrive in any order, and the last is refused.
    by_socket = {client.sock: client for client in clients}
    (answered,), _, _ = select.select(by_socket, [], [], 60)
    with contextlib.closing(by_socket.pop(answered)) as last:
        assert last.getresponse().status == 503
    return list(by_socket.values())


def test_beyond_the_queue_heavy_queries_are_refused_and_cheap_ones_answered(url, ranking):
    clients = fill_the_queue(url, ranking)
    refusal = request(url + RANKING)
    assert (refusal.status, refusal.json["busy"]) == (503, True)
    assert refusal.headers["Retry-After"] == "1"
    assert request(f"{url}/v1/streams/s/cardinality", key="key-6").json["value"] == 7
    assert len(request(f"{url}/v1/streams/s/series", key="key-6").json["windows"]) == 1
    assert {request(url + path).status for path in ("/healthz", "/v1/streams")} == {200}
    assert len(ranking) == MAX_RUNNING
    ranking.may_end.set()
    assert [client.getresponse().status for client in clients] == [200] * len(clients)
    for client in clients:
        client.close()


def test_a_query_ends_when_its_client_hangs_up(url, ranking):
    for client in fill_the_queue(url, ranking):
        client.close()
    wait_until(lambda: not ranking, "the threads to stop")
    ranking.may_end.set()
    assert request(url + RANKING, limit=1).json["total"] == len(KEYS)


def test_the_client_asks_a_busy_worker_again_until_its_timeout(url, ranking):
    clients = fill_the_queue(url, ranking)
    with ThreadPoolExecutor() as threads:
        patient = threads.submit(Client(url).keys, "s", limit=1)
        with pytest.raises(UnavailableError, match="busy"):
            Client(url, timeout=3.5).keys("s")
        assert not patient.done()
        ranking.may_end.set()
        assert patient.result().keys[0].value == len(KEYS)
    for client in clients:
        client.close()


def test_a_program_that_asks_its_own_stream_is_never_refused():
    stream = stream_of("s", {1: KEYS})

    async def ask():
        return await asyncio.gather(*(stream.keys(limit=1) for _ in range(3 * MAX_WAITING)))

    assert {ranking.total for ranking in asyncio.run(ask())} == {len(KEYS)}
