"""`/v1/streams` and its clients, when one stream has stalled and another is recovering."""

import pytest
from click.testing import CliRunner

from gmstream import Client
from gmstream.cli import main
from gmstream.errors import IncompleteError
from gmstream.query.status import Stall
from tests.web.local_api import served
from tests.web.scenes import Scene, shop
from tests.workers import request

STALL = Stall("shop", 2, "broker", "the leader does not answer", 12.0)
NOTE = "shop has stalled in partition 2 of shop, for 12 s (broker): the leader does not answer"


@pytest.fixture(scope="module")
def url():
    away, stalled = Scene("away"), shop()
    away.is_recovering, stalled.stall = True, STALL
    with served(away.stream, stalled.stream) as url:
        yield url


def test_the_503_lists_every_stream(url):
    reply = request(f"{url}/v1/streams")
    cause = {"error": "partition 3 is recovering", "missing": [3]}
    assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
    assert cause.items() <= reply.json.items()
    assert reply.json["unavailable"] == [cause | {"name": "away", "stalls": []}]
    (status,) = reply.json["streams"]
    assert (status["name"], status["lag_known"], status["stalls"]) == ("shop", False, [vars(STALL)])


def test_the_client_gives_the_status_of_one_that_answers(url):
    client = Client(url)
    assert client.status("shop").rejected == 1
    for ask in (client.streams, lambda: client.status("away")):
        with pytest.raises(IncompleteError, match="partition 3 is recovering"):
            ask()


def test_the_command_lists_those_that_answer_and_warns_of_a_stall(url):
    listed = CliRunner().invoke(main, ["query", "--url", url, "--streams"])
    assert listed.exit_code != 0
    assert listed.stdout.splitlines()[1].startswith("shop ")
    assert NOTE in listed.stderr
    assert "partition 3 is recovering" in listed.stderr

    answered = CliRunner().invoke(main, ["query", "--url", url, "--stream", "shop"])
    assert answered.exit_code == 0
    assert NOTE in answered.stderr
    assert "shop does not know how much it has still to read" in answered.stderr
