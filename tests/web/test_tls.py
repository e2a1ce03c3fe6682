"""A certificate turns on TLS. tests/worker/test_shared_service.py has it between workers."""

import socket
import subprocess

import pytest
import trustme

from gmstream import Client, ConfigError, UnavailableError
from gmstream.web.access import Access
from tests.certificates import write_certificates
from tests.web.local_api import served, watched_stream
from tests.workers import GMSTREAM, Process, flags


@pytest.fixture(scope="module")
def pems(tmp_path_factory):
    return write_certificates(tmp_path_factory.mktemp("pems"))


@pytest.fixture(scope="module")
def url(pems):
    access = Access.read({"insecure": False, "server_cert": pems.cert, "server_key": pems.key})
    with served(watched_stream("shop", "north"), server_tls=access.server_tls) as url:
        yield url


def test_a_client_verifies_the_authority_and_the_host(url, pems, tmp_path):
    assert Client(url, server_ca=pems.ca).cardinality("shop").value == 15
    trustme.CA().cert_pem.write_to_path(other := tmp_path / "other.pem")
    for ca in (None, other):
        with pytest.raises(ConfigError, match=r"certificate of .* is refused .* --server-ca"):
            Client(url, server_ca=ca).streams()
    with pytest.raises(ConfigError, match="not valid for 'localhost'"):
        Client(url.replace("127.0.0.1", "localhost"), server_ca=pems.ca).streams()


def test_the_wrong_scheme_gets_no_answer(url, pems):
    plain = url.replace("https:", "http:")
    with pytest.raises(UnavailableError, match="no answer"):
        Client(plain).streams()
    with pytest.raises(ConfigError, match="begin it with https://"):
        Client(plain, server_ca=pems.ca)
    with served() as other, pytest.raises(UnavailableError, match="it does not speak TLS"):
        Client(other.replace("http:", "https:")).streams()


def test_workers_that_share_a_certificate_trust_it_without_its_authority(url, pems):
    access = Access.read({"insecure": False, "server_cert": pems.cert, "server_key": pems.key})
    plain = socket.create_connection(("127.0.0.1", int(url.rpartition(":")[2])))
    with access.peer_tls.wrap_socket(plain, server_hostname="127.0.0.1") as secured:
        assert secured.getpeercert()["subjectAltName"] == (("IP Address", "127.0.0.1"),)


def test_files_that_cannot_serve_are_refused(pems):
    for options, message in [
        ({"server_key": pems.key}, "without server_cert"),
        ({"server_cert": pems.cert}, "and the key in it"),
        ({"server_cert": pems.ca, "server_key": pems.key}, "as a PEM certificate"),
    ]:
        with pytest.raises(ConfigError, match=message):
            Access.read({"insecure": False} | options)


def test_serve_and_query_take_a_certificate_and_stream_tokens(pems, tmp_path):
    for name, text in {
        "shop.csv": "key,id,weight\nnorth,1,2.5\n",
        "workers": "all",
        "teams": "shops shop\nothers payroll",
        "shops": "shops",
        "others": "others",
    }.items():
        (tmp_path / name).write_text(text)
    given = {"token_file": tmp_path / "workers", "stream_tokens_file": tmp_path / "teams"}
    given |= {"port": 0, "server_cert": pems.cert, "server_key": pems.key}
    with Process([*GMSTREAM, "serve", tmp_path / "shop.csv", *flags(**given)]) as server:

        def query(team):
            options = flags(url=server.url, server_ca=pems.ca, token_file=tmp_path / team)
            return subprocess.run([*GMSTREAM, "query", *options], capture_output=True, text=True)

        assert "2.5" in query("shops").stdout
        refused = query("others")
    assert "this token opens none" in refused.stderr
    assert "shop" not in refused.stdout + refused.stderr
