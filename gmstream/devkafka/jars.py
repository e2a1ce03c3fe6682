"""Kafka's jars: fetched once into the user's cache, and checked against jars.txt on every use."""

import hashlib
import http.client
import logging
import os
import urllib.request
import uuid
from collections.abc import Sequence
from importlib import resources
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import NamedTuple

import platformdirs

from gmstream.errors import UnavailableError

MAVEN_CENTRAL = "https://repo.maven.apache.org/maven2"
MIRROR_VARIABLE = "GMSTREAM_MAVEN_URL"

log = logging.getLogger(__name__)


class Jar(NamedTuple):
    sha256: str
    path: str
    """Its path in a Maven repository."""

    def is_at(self, file: Path) -> bool:
        return file.is_file() and self.matches(file.read_bytes())

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


def kafka_jars() -> list[Path]:
    """The broker's class path, downloading whatever is missing."""
    lines = resources.files(__package__).joinpath("jars.txt").read_text().splitlines()
    jars = [Jar(*line.split()) for line in lines if line and not line.startswith("#")]
    return fetch(jars, platformdirs.user_cache_path("gmstream") / "jars")


def fetch(jars: Sequence[Jar], cache: Path) -> list[Path]:
    """Put an intact copy of each jar into `cache`. Several processes may do so at once."""
    files = {jar: cache / Path(jar.path).name for jar in jars}
    missing = [jar for jar, file in files.items() if not jar.is_at(file)]
    if missing:
        log.info("Fetching Apache Kafka (%d jars) into %s", len(missing), cache)
        # Unlike an executor, this pool does not make Ctrl-C wait for a stalled download.
        with ThreadPool(4) as pool:
            for jar, content in zip(missing, pool.imap(_content, missing), strict=True):
                _store(content, files[jar])
    return list(files.values())


def _content(jar: Jar) -> bytes:
    # Prefer Maven's local copy. It saves a download, and works where only Maven has a proxy set.
    mavens_copy = Path.home() / ".m2" / "repository" / jar.path
    return mavens_copy.read_bytes() if jar.is_at(mavens_copy) else _download(jar)


def _download(jar: Jar) -> bytes:
    repository = os.environ.get(MIRROR_VARIABLE) or MAVEN_CENTRAL
    url = f"{repository.rstrip('/')}/{jar.path}"
    advice = f"Check the network, or set {MIRROR_VARIABLE} to a mirror of Maven Central."
    try:
        with urllib.request.urlopen(url, timeout=60) as response:
            content: bytes = response.read()
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise UnavailableError(f"Cannot download {url}: {error}. {advice}") from error
    if not jar.matches(content):
        raise UnavailableError(f"{url} does not have the SHA-256 {jar.sha256}. {advice}")
    return content


def _store(content: bytes, file: Path) -> None:
    """Write a temporary file and rename it, so that no other process sees half a jar."""
    partial = file.with_name(f"{uuid.uuid4().hex}.partial")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise UnavailableError(
            f"Cannot write {file}: {error.strerror}. "
            "Set XDG_CACHE_HOME to a folder that you can write to."
        ) from error
