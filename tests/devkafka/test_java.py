import sys

import pytest

from gmstream.devkafka.java import ChildProcess, find_java
from gmstream.errors import UnavailableError
from tests.waiting import wait_until


@pytest.fixture
def install_java(tmp_path, monkeypatch):
    """Leaves no Java in sight, and gives a function that installs one that prints `banner`."""
    monkeypatch.delenv("JAVA_HOME", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))

    def install(banner, home=tmp_path):
        java = home / "bin/java"
        java.parent.mkdir(parents=True)
        java.write_text(f"#!/bin/sh\necho '{banner}' >&2\n")
        java.chmod(0o755)
        return str(java)

    return install


@pytest.mark.parametrize(
    "banner",
    [
        'openjdk version "17.0.15" 2025-04-15',
        'Picked up JAVA_TOOL_OPTIONS: -Xss1m\njava version "25-ea"',
    ],
)
def test_a_recent_java_is_found(install_java, banner):
    java = install_java(banner)
    assert find_java() == java


@pytest.mark.parametrize(
    ("banner", "message"),
    [
        (None, "no Java on PATH"),
        ('java version "1.8.0_392"', "is Java 8"),
        ('openjdk version "11.0.2"', "is Java 11"),
        ("Unable to locate a Java Runtime.", "does not run.*Unable to locate"),
    ],
)
def test_any_other_java_is_refused(install_java, banner, message):
    if banner:
        install_java(banner)
    with pytest.raises(UnavailableError, match=f"{message}.*needs Java 17"):
        find_java()


def test_java_home_comes_before_the_path(install_java, tmp_path, monkeypatch):
    install_java('openjdk version "17"')
    monkeypatch.setenv("JAVA_HOME", str(tmp_path / "jdk"))
    with pytest.raises(UnavailableError, match="no Java in JAVA_HOME"):
        find_java()
    java = install_java('openjdk version "21"', tmp_path / "jdk")
    assert find_java() == java


def test_a_process_that_will_not_stop_is_killed(tmp_path):
    log_file = tmp_path / "log"
    deaf = "from signal import *; signal(SIGTERM, SIG_IGN); print('deaf', flush=True); pause()"
    jvm = ChildProcess([sys.executable, "-c", deaf], log_file)
    wait_until(lambda: "deaf" in log_file.read_text(), "the process to ignore SIGTERM")
    jvm.stop(grace_s=0.1)
    assert jvm.wait(0) == -9
