"""Making glibc's malloc suit large buffers that come and go. With any other, this does nothing."""

import ctypes
from functools import cache

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_libc = ctypes.CDLL(None)
_IS_GLIBC = hasattr(_libc, "malloc_trim")


@cache
def keep_buffers() -> None:
    """Once glibc has freed a block this large, it keeps twice as much for reuse (see mallopt).

    Otherwise it returns each batch's buffers to the system, and faults them in for the next.
    """
    bytes(30 << 20)


def use_one_heap() -> None:
    """Have all threads share one heap, and keep its free memory until `trim` is called.

    By default glibc gives each thread a heap, and keeps the free memory at the end of each.
    """
    if _IS_GLIBC:
        _libc.mallopt(_M_ARENA_MAX, 1)
        _libc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        _libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)


def trim() -> None:
    """Return all free pages. free() returns only those at the end of the heap."""
    if _IS_GLIBC:
        _libc.malloc_trim(ctypes.c_size_t(0))
