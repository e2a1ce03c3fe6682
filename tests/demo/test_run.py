import asyncio
import contextlib
import socket

import pytest

from gmstream.demo import run
from gmstream.errors import UnavailableError
from gmstream.web.client import Client
from tests.web.local_api import served, stream_of


def test_the_usual_port_gives_way_to_a_free_one(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        usual = busy.getsockname()[1]
        monkeypatch.setattr(run, "DEFAULT_PORT", usual)
        assert run.choose_port(None) == 0
    assert run.choose_port(None) == usual


def test_the_table_waits_for_the_last_event_and_the_alert(monkeypatch):
    has_fired = asyncio.Event()
    monkeypatch.setattr(run, "_CATCH_UP_TIMEOUT_S", 0)
    with served(stream_of("packets", {1: {"A1": {1: 1, 2: 1}}})) as url:
        with pytest.raises(UnavailableError, match="raised no alert"):
            asyncio.run(run._wait_for_worker(Client(url), 2, has_fired))
        has_fired.set()
        asyncio.run(run._wait_for_worker(Client(url), 2, has_fired))
        with pytest.raises(UnavailableError, match="counted 2 of 3 events"):
            asyncio.run(run._wait_for_worker(Client(url), 3, has_fired))


class Dying:
    """A pipeline whose part refuses a write, and is not yet seen to have ended at the next look."""

    looks = None

    async def send(self, messages):
        self.looks = 0
        raise UnavailableError("cannot write")

    def check(self):
        if self.looks is not None:
            self.looks += 1
            if self.looks > 1:
                raise UnavailableError("it ended")


def test_a_part_that_is_still_dying_is_named():
    with pytest.raises(UnavailableError, match="it ended"):
        asyncio.run(run._supervise(contextlib.nullcontext(Dying()), keep_going=False))
