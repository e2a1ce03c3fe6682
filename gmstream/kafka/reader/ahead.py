"""Decompressing and decoding fetched batches in threads, while the event loop folds earlier ones.

Decompressing and scanning release the GIL, so a reader that is behind can use other cores.
"""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, TypeVar
from weakref import WeakSet

_T = TypeVar("_T")

THREADS = 2
_POOL = ThreadPoolExecutor(THREADS, "gmstream-ahead")
_begun: WeakSet["Ahead[Any]"] = WeakSet()
"""Each holds an item in memory, so all the readers of a process share a limit."""


class Ahead(Generic[_T]):
    """After `begin`, a thread makes and prepares the next item. Otherwise it is not prepared."""

    def __init__(self, items: Iterator[_T], prepare: Callable[[_T], _T]) -> None:
        self._items, self._prepare = items, prepare
        self._next: Future[_T | None] | None = None

    def begin(self) -> None:
        if self._next is None and len(_begun) <= THREADS:
            self._next = _POOL.submit(next, map(self._prepare, self._items), None)
            _begun.add(self)

    async def wait(self) -> None:
        """For the item that has been begun, if there is one."""
        if self._next and not self._next.done():
            ready = asyncio.gather(asyncio.wrap_future(self._next), return_exceptions=True)
            await asyncio.shield(ready)

    def __iter__(self) -> Iterator[_T]:
        return self

    def __next__(self) -> _T:
        begun, self._next = self._next, None
        _begun.discard(self)
        if (item := begun.result() if begun else next(self._items)) is None:
            raise StopIteration
        return item
