"""Finds Java, and runs a command that cannot outlive this process."""

import contextlib
import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

from gmstream.errors import UnavailableError

MIN_JAVA_VERSION = 17

# The shell forks a watchdog, then execs the command. The watchdog reads a pipe from this process.
# A line tells it to exit. If this process dies, even by kill -9, the kernel closes the pipe: the
# watchdog then reads end of file, and kills the command.
_WATCHDOG = """
exec 3<&0 </dev/null
(read -r _ <&3 || kill -9 $$) &
exec "$@" 3<&-
"""


def find_java() -> str:
    """The `java` of JAVA_HOME, or else of PATH, if it is recent enough for Kafka."""
    advice = f"Kafka needs Java {MIN_JAVA_VERSION} or later: install it, or point JAVA_HOME at it."
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=Path(home, "bin") if home else None)
    if java is None:
        place = f"in JAVA_HOME ({home})" if home else "on PATH"
        raise UnavailableError(f"There is no Java {place}. {advice}")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    # Up to Java 8 the version reads "1.8.0".
    version = re.search(r'version "(?:1\.)?(\d+)', banner)
    if version is None:
        raise UnavailableError(f"{java} does not run: {' '.join(banner.split())!r}. {advice}")
    if int(version[1]) < MIN_JAVA_VERSION:
        raise UnavailableError(f"{java} is Java {version[1]}. {advice}")
    return str(Path(java).absolute())


class ChildProcess:
    """A running `command`, which is killed when this process ends.

    It runs in the folder of `log_file` and appends its output to that file.
    """

    def __init__(self, command: Sequence[str], log_file: Path) -> None:
        with log_file.open("ab") as output:
            self._process = subprocess.Popen(
                ["/bin/sh", "-c", _WATCHDOG, "sh", *command],
                bufsize=0,
                cwd=log_file.parent,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                # Keep Ctrl-C from the child: clients need their broker while they shut down.
                start_new_session=True,
            )

    @property
    def pid(self) -> int:
        return self._process.pid

    def wait(self, timeout_s: float | None = None) -> int | None:
        """The exit status, or None if it still runs after `timeout_s`."""
        try:
            status = self._process.wait(timeout_s)
        except subprocess.TimeoutExpired:
            return None
        watchdog_pipe = self._process.stdin
        if watchdog_pipe and not watchdog_pipe.closed:
            with watchdog_pipe, contextlib.suppress(BrokenPipeError):
                watchdog_pipe.write(b"\n")
        return status

    def stop(self, grace_s: float) -> None:
        """Ask it to shut down, and kill it if it has not after `grace_s`."""
        try:
            self._process.terminate()
            self.wait(grace_s)
        finally:
            self.kill()

    def kill(self) -> None:
        self._process.kill()
        self.wait()
