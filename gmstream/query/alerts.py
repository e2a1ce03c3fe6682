"""Asking for a page of a stream's alerts."""

from collections.abc import Awaitable, Callable

from gmstream.errors import QueryError
from gmstream.query.status import AlertPage

ALL = 2**31

AlertSource = Callable[[int, int], Awaitable[AlertPage]]
"""Gives the alerts from one position up to another, or raises `UnavailableError`."""


async def no_alerts(first: int, end: int) -> AlertPage:
    return AlertPage([], 0, 0)


async def page_of(alerts: AlertSource, limit: int = 100, offset: int = 0) -> AlertPage:
    if not (type(limit) is int and limit >= 1):
        raise QueryError(f"limit is {limit!r}: give a number of alerts, from 1")
    if not (type(offset) is int and offset >= 0):
        raise QueryError(f"offset is {offset!r}: give a number of alerts, from 0")
    return await alerts(offset, offset + limit)
