"""A stream's folder in `state_dir`, which one worker at a time may use."""

import fcntl
import os
import re
from pathlib import Path

from gmstream.errors import ConfigError


class StateFolder:
    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, -1
        self._take()

    def close(self) -> None:
        os.close(self._lock)

    def numbers(self) -> set[int]:
        """The partitions that have a store."""
        matches = (re.fullmatch(r"partition-(\d+)\.db", file.name) for file in self._path.glob("*"))
        return {int(match[1]) for match in matches if match}

    def path_of(self, number: int) -> Path:
        if os.fstat(self._lock).st_nlink == 0:  # the folder has been deleted or emptied
            self._take()
        return self._path / f"partition-{number}.db"

    def delete(self, number: int) -> None:
        path = self.path_of(number)
        for file in (path, path.with_name(f"{path.name}-journal")):
            file.unlink(missing_ok=True)

    def _take(self) -> None:
        """The system releases the lock when the process ends, however it does."""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            lock = os.open(self._path / "lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise ConfigError(f"state_dir: cannot use {self._path}: {error.strerror}") from None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(lock)
            fault = (
                "is in use by another worker: give each its own state_dir"
                if isinstance(error, BlockingIOError)
                else f"cannot be locked ({error.strerror}): put state_dir on a local disk"
            )
            raise ConfigError(f"{self._path} {fault}") from None
        if self._lock >= 0:
            self.close()
        self._lock = lock
