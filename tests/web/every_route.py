"""Asking every route of the API about one's own stream, another, and one that does not exist."""

import json

from gmstream.web.access import Access
from gmstream.web.api import Api

_PARAMETERS = [
    {},
    {"key": ["north", "south"]},
    {"key": "north"},
    {"a": "north", "b": "south"},
    {"every": "1d"},
    {"dimension": "key"},
    {"key": "north", "measure": "misspelt"},
]


def _bodies(path, own, name):
    """A new route that takes a body must be added here, with each place that can name a stream."""
    return {
        "/v1/query": [
            {"expression": "north"},
            {"expression": "north", "stream": name},
            {"expression": "north - x", "stream": own, "operands": {"x": {"stream": name}}},
            {"expression": "x", "operands": {"x": {"stream": name, "measure": "misspelt"}}},
        ],
        "/v1/sql": [
            {"sql": f"select sum(cardinality) from `{name}`"},
            {"sql": f"describe `{name}`"},
            {"sql": f"select 1 from {own} where 1 in (select 1 from `{name}`) limit 1"},
            {"sql": "select * from information_schema.columns"},
        ],
        "/internal/v2/streams/{name}/gather": [{}],
    }[path]


def walk(get, own, other):
    """The status, headers and body of each reply, by route, stream's name and what was sent."""
    replies = {}
    for route in Api(Access()).routes():
        takes_name = "{name}" in route.path or route.method == "POST"
        for name in (own, other, other[:-1]) if takes_name else (own,):
            if route.method == "POST":
                calls = [{"body": body} for body in _bodies(route.path, own, name)]
            else:
                calls = _PARAMETERS if takes_name else [{}]
            for call in calls:
                status, headers, body = get(route.path.format(name=name), **call)
                headers.pop("Date")
                replies[route.path, name, json.dumps(call)] = status, headers, body
    return replies
