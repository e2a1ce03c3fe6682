"""The queries that only the dashboard asks, each with the function that answers it."""

from collections.abc import Awaitable, Callable

from gmstream.query.queries import UNION, Query
from gmstream.web.dashboard.chart import chart_of, cohorts_of, drift_of
from gmstream.web.dashboard.outline import outline_of
from gmstream.web.dashboard.totals import totals_of

_RANGE = ("filter", "by", "start", "end")
_WINDOWS = (*_RANGE, "measure", "every", "timezone", "moving")

PANEL_QUERIES: dict[str, tuple[Query, Callable[..., Awaitable[object]]]] = {
    "outline": (Query("What the status does not say."), outline_of),
    "totals": (Query("Every measure.", UNION, (*_RANGE, "other_start", "other_end")), totals_of),
    "chart": (Query("The charts.", UNION, _WINDOWS), chart_of),
    "drift": (Query("The second chart.", UNION, _WINDOWS), drift_of),
    "cohorts": (Query("The cohort table.", UNION, _WINDOWS), cohorts_of),
}
