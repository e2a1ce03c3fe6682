"""One partition's values on disk, in an SQLite file.

The changelog has everything that is here, so nothing is synced. Instead each value has a checksum,
and a store with a wrong checksum is discarded. SQLite writes these chunks faster than LMDB or
RocksDB, and adds nothing to resident memory. LMDB also kills the process if its file is cut short.
"""

import contextlib
import os
import sqlite3
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from gmstream.errors import UnavailableError

_ROOT_ID = 1
_PRAGMAS = (
    "page_size=16384",
    "locking_mode=EXCLUSIVE",
    "synchronous=OFF",
    "secure_delete=OFF",
    "cache_size=16",  # pages, for each partition. The system caches the file.
)
_TRANSIENT = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN)


class DamagedStoreError(UnavailableError):
    """The store cannot be read, or gives other bytes than it was given."""


class DiskFullError(UnavailableError):
    """A write failed, and left the store as it was."""


class Store:
    """Values that never change, by id, and one root value that does. Any thread may use it.

    With no `path`, it is a temporary file that has no name, so even `kill -9` leaves nothing.
    """

    def __init__(self, path: Path | None, on_damage: Callable[[str], None]) -> None:
        self.path, self._on_damage = path, on_damage
        self.folder = path.parent if path else Path(tempfile.gettempdir())
        self.nbytes = 0
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._is_closed = False
        # No earlier run has used these ids, so a value that it left cannot pass for a new one.
        self._next_id = time.time_ns() // 1000

    def get(self, id: int) -> memoryview:
        if (value := self._get(id)) is None:
            raise self._damaged("a value is missing")
        return value

    def get_root(self) -> memoryview | None:
        return self._get(_ROOT_ID)

    def put(self, values: Sequence[bytes]) -> range:
        """Return their ids. Only one thread at a time may write."""
        ids = range(self._next_id, self._next_id + len(values))
        self._next_id = ids.stop
        self._put(ids, values)
        return ids

    def put_root(self, value: bytes) -> None:
        self._put([_ROOT_ID], [value])

    def delete(self, ids: Sequence[int]) -> None:
        with self._transaction() as connection:
            connection.executemany("DELETE FROM chunks WHERE id = ?", zip(ids))

    def delete_after(self, last_id: int) -> None:
        self._next_id = max(self._next_id, last_id + 1)
        with self._transaction() as connection:
            connection.execute("DELETE FROM chunks WHERE id > ?", [max(last_id, _ROOT_ID)])

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._connection:
                self._connection.close()

    def _get(self, id: int) -> memoryview | None:
        with self._using(is_write=False) as connection:
            row = connection.execute("SELECT crc, value FROM chunks WHERE id = ?", [id]).fetchone()
        if row and not (isinstance(row[1], bytes) and row[0] == _checksum(id, row[1])):
            raise self._damaged("a value fails its checksum")
        return memoryview(row[1]) if row else None

    def _put(self, ids: Sequence[int], values: Sequence[bytes]) -> None:
        rows = [(id, _checksum(id, value), value) for id, value in zip(ids, values, strict=True)]
        with self._transaction() as connection:
            connection.executemany("INSERT OR REPLACE INTO chunks VALUES (?, ?, ?)", rows)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._using(is_write=True) as connection:
            # SQLite would go on writing to a deleted file, and pad one that was cut short.
            if self.path and (not self.path.exists() or self.path.stat().st_size < self.nbytes):
                raise self._damaged("it has been deleted or truncated")
            with connection:
                yield connection
            self._measure(connection)

    @contextlib.contextmanager
    def _using(self, *, is_write: bool) -> Iterator[sqlite3.Connection]:
        with self._lock:
            if self._is_closed:
                raise UnavailableError("the partition has left this worker")
            try:
                self._connection = self._connection or self._open()
                yield self._connection
            except OSError as error:
                raise DiskFullError(f"{self.folder} takes no writes ({error.strerror})") from None
            except (sqlite3.Error, UnicodeDecodeError) as error:
                is_transient = getattr(error, "sqlite_errorcode", 0) & 0xFF in _TRANSIENT
                if is_transient and (is_write or self._connection is None):
                    raise DiskFullError(f"{self.folder} takes no writes ({error})") from None
                raise self._damaged(str(error)) from None

    def _open(self) -> sqlite3.Connection:
        with contextlib.ExitStack() as stack:
            name: Path | str | None = self.path
            if name is None:
                name = stack.enter_context(tempfile.NamedTemporaryFile(prefix="gmstream-")).name
            else:  # SQLite would let other users read it
                os.close(os.open(name, os.O_RDWR | os.O_CREAT, 0o600))
            connection = sqlite3.connect(name, check_same_thread=False)
            try:
                for pragma in (*_PRAGMAS, f"journal_mode={'TRUNCATE' if self.path else 'MEMORY'}"):
                    connection.execute(f"PRAGMA {pragma}")
                connection.execute(
                    "CREATE TABLE IF NOT EXISTS chunks (id INTEGER PRIMARY KEY, crc, value)"
                )
                self._measure(connection)
            except BaseException:
                connection.close()
                raise
            return connection

    def _measure(self, connection: sqlite3.Connection) -> None:
        query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        (self.nbytes,) = connection.execute(query).fetchone()

    def _damaged(self, fault: str) -> DamagedStoreError:
        text = f"{self.path or 'its temporary store'} is damaged ({fault})"
        self._on_damage(text)
        return DamagedStoreError(text)


def _checksum(id: int, value: bytes) -> int:
    return zlib.crc32(value, id & 0xFFFFFFFF)
