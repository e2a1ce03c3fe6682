"""SQLite, LMDB and RocksDB as a store for panes: chunks of 32 kB, written once and read by id.

Each runs in a process of its own, with no syncing and no compression, since sketches are random.
"""

import multiprocessing
import os
import random
import resource
import tempfile
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from benchmarks.worker import report
from gmstream.state.disk.store import Store

_CHUNK_BYTES, _CHUNKS_A_WRITE, _WRITES = 2**15, 64, 1024


class _Sqlite:
    def __init__(self, folder):
        store = Store(folder / "db", on_damage=lambda _: None)
        self.put, self.get, self.close = store.put, store.get, store.close


class _Lmdb:
    """It has no checksums, so it is given the same as SQLite."""

    def __init__(self, folder):
        import lmdb

        self._env, self._next = lmdb.open(str(folder), map_size=2**36, sync=False), 0
        self.close = self._env.close

    def put(self, values):
        ids, self._next = range(self._next, self._next + len(values)), self._next + len(values)
        with self._env.begin(write=True) as transaction:
            for id, value in zip(ids, values, strict=True):
                transaction.put(id.to_bytes(8), value + zlib.crc32(value).to_bytes(4), append=True)
        return ids

    def get(self, id):
        with self._env.begin() as transaction:
            value = memoryview(transaction.get(id.to_bytes(8)))
        if zlib.crc32(value[:-4]).to_bytes(4) != value[-4:]:
            raise ValueError("a value fails its checksum")
        return value[:-4]


class _RocksDb:
    """Values go to blob files, which compaction does not rewrite, and to no write-ahead log."""

    def __init__(self, folder):
        import rocksdict

        options, self._writing = rocksdict.Options(raw_mode=True), rocksdict.WriteOptions()
        options.set_compression_type(rocksdict.DBCompressionType.none())
        options.set_enable_blob_files(True)
        self._writing.disable_wal = True
        self._db, self._next = rocksdict.Rdict(str(folder), options), 0
        self.close = self._db.close

    def put(self, values):
        ids, self._next = range(self._next, self._next + len(values)), self._next + len(values)
        for id, value in zip(ids, values, strict=True):
            self._db.put(id.to_bytes(8), value, self._writing)
        return ids

    def get(self, id):
        return self._db[id.to_bytes(8)]


def main():
    rows = []
    for name, kind in {"SQLite": _Sqlite, "LMDB": _Lmdb, "RocksDB": _RocksDb}.items():
        context = multiprocessing.get_context("spawn")
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
            ids, *figures = pool.submit(_measure, kind, Path(folder)).result()
            try:
                outcome = pool.submit(_read_truncated, kind, Path(folder), ids).result()
            except BrokenProcessPool:
                outcome = "the process dies"
        rows.append([name, *map(report.number, figures), outcome])
    heads = ["writes, MB per CPU s", "reads, MB per CPU s", "more resident MB", "files truncated"]
    report.table(["", *heads], rows)


def _measure(kind, folder):
    draw, store = random.Random(0), kind(folder)
    values = [draw.randbytes(_CHUNK_BYTES) for _ in range(_CHUNKS_A_WRITE)]
    before_kb, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    ids = [id for _ in range(_WRITES) for id in store.put(values)]
    written = time.process_time()
    megabytes = sum(len(store.get(id)) for id in draw.sample(ids, len(ids))) / 1e6
    read = time.process_time()
    grown_kb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kb
    store.close()
    return ids, megabytes / (written - began), megabytes / (read - written), grown_kb * 1024 / 1e6


def _read_truncated(kind, folder, ids):
    store = kind(folder)
    store.get(ids[0])
    for path in folder.iterdir():
        os.truncate(path, path.stat().st_size // 2)
    try:
        for id in ids:
            store.get(id)
    except Exception:
        return "an error"
    return "not noticed"


if __name__ == "__main__":
    main()
