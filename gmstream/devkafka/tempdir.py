"""A temporary folder that does not outlive this process, even after kill -9."""

import contextlib
import shutil
import subprocess
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

from gmstream.errors import UnavailableError

# A watchdog shell reads a pipe from this process. A line tells it to exit. End of file means that
# this process died: it waits a second for the broker and the worker to die too, then deletes.
_WATCHDOG = 'read -r _ || { sleep 1; rm -rf "$1"; }'


@contextlib.contextmanager
def temporary_folder(prefix: str) -> Iterator[Path]:
    folder = Path(tempfile.gettempdir(), prefix + uuid.uuid4().hex[:12])
    # Start the watchdog first, so that a kill at any moment leaves no folder behind.
    watchdog = subprocess.Popen(
        ["/bin/sh", "-c", _WATCHDOG, "sh", folder],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        try:
            folder.mkdir(mode=0o700)
        except OSError as error:
            raise UnavailableError(f"Cannot create {folder}: {error.strerror}.") from None
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        watchdog.communicate(b"" if folder.exists() else b"\n")
