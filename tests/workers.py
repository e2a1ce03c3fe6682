"""Real worker processes, for tests and benchmarks."""

import functools
import json
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile
import urllib.error
import urllib.parse
import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import NamedTuple

from tests.waiting import wait_until

GMSTREAM = (sys.executable, "-m", "gmstream")


class Reply(NamedTuple):
    status: int  # 0 where nothing answered
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


@functools.cache
def _direct(tls):
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    return urllib.request.build_opener(*handlers)


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def request(url, *, body=None, headers=None, timeout=15, tls=None, **parameters):
    query = urllib.parse.urlencode(parameters, doseq=True)
    data = None if body is None else json.dumps(body).encode()
    call = urllib.request.Request(f"{url}?{query}" if query else url, data, headers or {})
    try:
        with _direct(tls).open(call, timeout=timeout) as response:
            return Reply(response.status, dict(response.headers), response.read())
    except urllib.error.HTTPError as error:
        return Reply(error.code, dict(error.headers), error.read())
    except (OSError, HTTPException):
        return Reply(0, {}, b"")


def flags(**settings):
    """`flags(session_timeout="3s")` is `["--session-timeout=3s"]`.

    None leaves a flag out, and a list repeats it.
    """
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, given in settings.items()
        for value in (given if isinstance(given, list) else [given])
        if value is not None
    ]


class Process:
    """A command that serves the API, in a folder of its own, with its output in `log`."""

    def __init__(self, command, *, url=None, env=None, headers=None, tls=None):
        self._folder = tempfile.TemporaryDirectory(prefix="gmstream-test-")
        self._log = Path(self._folder.name) / "log"
        self._url, self.headers, self._tls = url, headers, tls
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self._folder.name, env=env
            )

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self.kill()
        # A fixture is not told that its test failed, and pytest shows this only if it did.
        if kind or "PYTEST_CURRENT_TEST" in os.environ:
            print(f"--- process {self.process.pid}\n{self.log}")
        self._folder.cleanup()

    @property
    def log(self):
        return self._log.read_text()

    @property
    def url(self):
        if self._url is None:
            self._url = self.wait_for_log(r"at (https?://\S+)")[1]
        return self._url

    def wait_for_log(self, pattern):
        def found():
            running = self.process.poll() is None
            match = re.search(pattern, self.log)
            assert match or running, f"it exited without logging {pattern!r}:\n{self.log}"
            return match

        return wait_until(found, f"the log to show {pattern!r}")

    def get(self, path, **parameters):
        return request(self.url + path, **{"headers": self.headers, "tls": self._tls} | parameters)

    def answer(self, path, **parameters):
        """The first reply that is not "try again", which must be a success."""

        def settled():
            assert self.process.poll() is None, f"it exited:\n{self.log}"
            reply = self.get(path, **parameters)
            return reply.status not in (0, 503) and reply

        reply = wait_until(settled, f"an answer to {path}")
        assert reply.status == 200, reply.body
        return reply

    def status(self, stream):
        streams = self.answer("/v1/streams").json["streams"]
        return next(each for each in streams if each["name"] == stream)

    def wait_for_events(self, stream, events):
        """Wait until this many events are accepted, rejected or filtered, and give the status."""

        def counted():
            status = self.status(stream)
            return status["accepted"] + status["rejected"] + status["filtered"] >= events and status

        return wait_until(counted, f"{events} events", timeout=120)

    def metric(self, name):
        """The sum of a metric over its labels."""
        text = self.answer("/metrics").body.decode()
        return sum(map(float, re.findall(rf"^gmstream_{name}\{{.*\}} (\S+)$", text, re.MULTILINE)))

    def send(self, number):
        self.process.send_signal(number)

    def limit_files(self, nbytes=resource.RLIM_INFINITY):
        """Make writes past this size fail, as on a full disk. The log is such a file too."""
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (nbytes, resource.RLIM_INFINITY))

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """SIGTERM, and the exit status."""
        self.send(signal.SIGTERM)
        return self.wait()

    def wait(self):
        return self.process.wait(timeout=60)


def start_worker(broker, topic, *, program=GMSTREAM, env=None, headers=None, **settings):
    """A `gmstream worker` on a free port, which checkpoints and fails over quickly."""
    quick = {"port": 0, "session_timeout": "3s", "checkpoint_interval": "200ms"}
    arguments = flags(**{"broker": broker, "topic": topic} | quick | settings)
    return Process([*program, "worker", *arguments], env=env, headers=headers)
