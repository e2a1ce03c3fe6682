import functools
import hashlib
import http.server
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gmstream.devkafka import free_port
from gmstream.devkafka.jars import MIRROR_VARIABLE, Jar, fetch
from gmstream.errors import UnavailableError

CONTENT = b"classes" * 100_000
JAR = Jar(hashlib.sha256(CONTENT).hexdigest(), "org/example/1.0/example-1.0.jar")


def publish(repository, content=CONTENT):
    file = repository / JAR.path
    file.parent.mkdir(parents=True)
    file.write_bytes(content)
    return file


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture(autouse=True)
def mirror(tmp_path, monkeypatch):
    """The folder behind an HTTP server that stands in for Maven Central."""
    folder = tmp_path / "mirror"
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        monkeypatch.setenv(MIRROR_VARIABLE, f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setenv("HOME", str(tmp_path))
        yield folder
        server.shutdown()


def test_a_jar_is_downloaded_once(mirror, cache):
    published = publish(mirror)
    [file] = fetch([JAR], cache)
    published.unlink()
    assert fetch([JAR], cache) == [file]
    assert file.read_bytes() == CONTENT


def test_a_damaged_jar_in_the_cache_is_replaced(mirror, cache):
    publish(mirror)
    [file] = fetch([JAR], cache)
    file.write_bytes(CONTENT[:100])
    assert fetch([JAR], cache)[0].read_bytes() == CONTENT


def test_concurrent_runs_all_get_a_whole_jar(mirror, cache):
    publish(mirror)
    with ThreadPoolExecutor(4) as pool:
        contents = set(pool.map(lambda _: fetch([JAR], cache)[0].read_bytes(), range(4)))
    assert contents == {CONTENT}
    assert [file.name for file in cache.iterdir()] == ["example-1.0.jar"]


def test_mavens_own_copy_spares_the_download(tmp_path, cache):
    publish(tmp_path / ".m2/repository")
    assert fetch([JAR], cache)[0].read_bytes() == CONTENT


def test_a_jar_with_another_checksum_is_never_kept(tmp_path, mirror, cache):
    publish(mirror, b"something else")
    publish(tmp_path / ".m2/repository", b"something else")
    with pytest.raises(UnavailableError, match="does not have the SHA-256"):
        fetch([JAR], cache)
    assert not list(cache.glob("*"))


def test_a_missing_jar_is_named(cache):
    with pytest.raises(UnavailableError, match=rf"example-1\.0\.jar.*404.*{MIRROR_VARIABLE}"):
        fetch([JAR], cache)


@pytest.mark.parametrize("url", ["http://127.0.0.1:{port}", "no-scheme"])
def test_a_mirror_that_cannot_be_reached(url, cache, monkeypatch):
    monkeypatch.setenv(MIRROR_VARIABLE, url.format(port=free_port()))
    with pytest.raises(UnavailableError, match="Cannot download"):
        fetch([JAR], cache)


def test_a_cache_that_cannot_be_written(mirror, cache):
    publish(mirror)
    cache.touch()
    with pytest.raises(UnavailableError, match="Cannot write"):
        fetch([JAR], cache)
