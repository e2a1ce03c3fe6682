"""Asking for a page of a stream's alerts, which the owner of partition 0 keeps."""

from gmstream.errors import IncompleteError, QueryError
from gmstream.query.gatherer import Gatherer
from gmstream.query.selection import Selection
from gmstream.query.status import AlertPage

ALL = 2**31


async def gather_alerts(gatherer: Gatherer, limit: int = 100, offset: int = 0) -> AlertPage:
    if not (type(limit) is int and limit >= 1):
        raise QueryError(f"limit is {limit!r}: give a number of alerts, from 1")
    if not (type(offset) is int and offset >= 0):
        raise QueryError(f"offset is {offset!r}: give a number of alerts, from 0")
    wanted = min(offset, ALL), min(offset + limit, ALL)
    partial = await gatherer.select(Selection(with_marks=False, alerts=wanted))
    if partial.alerts is None:
        raise IncompleteError("the worker that has partition 0 is loading the alerts", [0])
    return partial.alerts
