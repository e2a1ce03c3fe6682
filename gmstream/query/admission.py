"""The budget that a process's queries share, and stopping those that nobody waits for.

What a query costs shows only in the partitions, which may be on other workers. So every query
begins as cheap. If it passes a limit below on any worker, it drops what it has, waits for a permit,
and selects again as heavy. It holds no sketch while it waits, and keeps its permit to its end.

A heavy query holds a permit while other workers merge its parts. Parts therefore have permits of
their own: if they shared those of queries, two workers could each wait for the other. A part waits
for no other worker and is never refused, as the callers' permits already limit how many there are.

The monitor reads a page of limited size at a time, and needs no permit.
"""

import asyncio
import contextlib
import functools
import threading
from collections.abc import Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from enum import StrEnum
from typing import Any, ParamSpec, TypeVar

from gmstream.errors import UnavailableError

MAX_RUNNING, MAX_WAITING = 2, 8

# Each of these is about a tenth of a second of work at most.
MAX_CHEAP_LOOKUPS = 100_000
MAX_CHEAP_SKETCHES = 20_000
MAX_CHEAP_GROUPS = 1_000
MAX_CHEAP_RESULT_BYTES = 4 * 2**20
MAX_CHEAP_DISK_BYTES = 16 * 2**20

P = ParamSpec("P")
T = TypeVar("T")


class Pool(StrEnum):
    """Pools of threads, so that none waits behind another."""

    CHEAP = "cheap"
    HEAVY = "heavy"
    MONITOR = "monitor"


class HeavyError(Exception):
    """A query with no permit has passed a limit. `Gatherer.select` takes one and asks again."""


class BusyError(UnavailableError):
    """Every permit is taken, and the queue is full."""


class _Permits:
    """First come, first served. Not a semaphore, since a Faust app may have two event loops."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._queue: dict[_Work, Future[None]] = {}  # the first `MAX_RUNNING` have a permit

    def join(self, work: "_Work") -> Future[None]:
        with self._lock:
            if work.may_be_refused and len(self._queue) >= MAX_RUNNING + MAX_WAITING:
                raise BusyError(
                    "the worker is busy with other heavy queries: try again, "
                    "or narrow this one with start, end or key"
                )
            permit = self._queue[work] = Future()
            self._grant()
            return permit

    def leave(self, work: "_Work") -> None:
        with self._lock:
            if self._queue.pop(work, None):
                self._grant()

    def _grant(self) -> None:
        for permit in list(self._queue.values())[:MAX_RUNNING]:
            if not permit.done() and permit.set_running_or_notify_cancel():
                permit.set_result(None)


class _Work:
    """A query, or this worker's part of another's."""

    def __init__(self, pool: Pool, permits: _Permits, *, may_be_refused: bool = False) -> None:
        self.pool, self.permits, self.may_be_refused = pool, permits, may_be_refused
        self.is_over = False
        self._jobs: set[Future[Any]] = set()

    def add(self, job: Future[Any]) -> None:
        self._jobs.add(job)
        job.add_done_callback(self._finish)

    def end(self) -> None:
        self.is_over = True
        self._leave_if_idle()

    def _finish(self, job: Future[Any]) -> None:
        self._jobs.discard(job)
        self._leave_if_idle()

    def _leave_if_idle(self) -> None:
        """A thread holds its memory until it notices the end, so the permit lasts as long."""
        if self.is_over and not self._jobs:
            self.permits.leave(self)


_QUERY_PERMITS, _PART_PERMITS = _Permits(), _Permits()
_THREADS = {pool: ThreadPoolExecutor(2, f"gmstream-{pool}") for pool in Pool}
_current: ContextVar[_Work | None] = ContextVar("gmstream_work", default=None)


def query(*, may_be_refused: bool = False) -> contextlib.AbstractContextManager[None]:
    """The block is one query, unless it is within one. What runs outside any is the monitor's."""
    if (outer := _current.get()) and not outer.is_over:
        return contextlib.nullcontext()
    return _doing(_Work(Pool.CHEAP, _QUERY_PERMITS, may_be_refused=may_be_refused))


def part(pool: Pool) -> contextlib.AbstractContextManager[None]:
    """The block answers another worker. If `pool` is heavy, call `take_permit` first."""
    return _doing(_Work(Pool.CHEAP if pool is Pool.HEAVY else pool, _PART_PERMITS))


def admitted(ask: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Coroutine[Any, Any, T]]:
    """Make each call a query. A caller in this process waits, however long the queue is."""

    @functools.wraps(ask)
    async def as_query(*args: P.args, **kwargs: P.kwargs) -> T:
        with query():
            return await ask(*args, **kwargs)

    return as_query


def current_pool() -> Pool:
    work = _current.get()
    return work.pool if work else Pool.MONITOR


def check_cheap(cost: int, limit: int) -> None:
    if cost > limit and current_pool() is Pool.CHEAP:
        raise HeavyError


async def take_permit() -> None:
    """Make a cheap query heavy, or raise BusyError."""
    if (work := _current.get()) and work.pool is Pool.CHEAP:
        await asyncio.wrap_future(work.permits.join(work))
        work.pool = Pool.HEAVY


async def in_thread(compute: Callable[..., T], *args: object) -> T:
    """Run in the query's pool of threads. Long work must call `check_wanted` as it goes."""
    check_wanted()
    job = _THREADS[current_pool()].submit(copy_context().run, compute, *args)
    if work := _current.get():
        work.add(job)
    try:
        return await asyncio.wrap_future(job)
    finally:
        del job  # or its error and this frame would form a cycle, which holds the sketches


def check_wanted() -> None:
    """Stop a thread whose query has been cancelled."""
    if (work := _current.get()) and work.is_over:
        raise asyncio.CancelledError


def while_wanted(steps: Iterable[T]) -> Iterator[T]:
    for step in steps:
        check_wanted()
        yield step


@contextlib.contextmanager
def _doing(work: _Work) -> Iterator[None]:
    token = _current.set(work)
    try:
        yield
    finally:
        work.end()
        _current.reset(token)
