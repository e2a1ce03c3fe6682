"""Placing a stream's partitions, through the messages that Faust's assignor exchanges.

Faust would move a partition to a new worker at once, and has one number of standbys for a whole
app. So each stream's report and assignment travel beside Faust's own, which stay as they are.
While some worker of the group lacks a stream, Faust's assignment holds for it.
"""

import json
import zlib
from collections.abc import Callable
from typing import Any

import msgspec

from gmstream.state.recovery.placement import Assignment, Report, place

_MEMBER = "gmstream"


class StreamAssignor:
    """Wraps the three methods of an app's assignor that its consumer calls, from its own thread."""

    def __init__(self, assignor: Any) -> None:
        self._assignor = assignor
        self._metadata, self._assign = assignor.metadata, assignor.assign
        self._on_assignment = assignor.on_assignment
        assignor.metadata, assignor.assign = self._with_reports, self._with_assignments
        assignor.on_assignment = self._take_assignments
        self.reporters: dict[str, Callable[[], Report]] = {}
        """For each stream, by its changelog topic, a function that gives this worker's report."""
        self._assignments: dict[str, Assignment] = {}

    def assignment(self, changelog: str) -> Assignment:
        """The leader's assignment for a stream, or else Faust's own, which has no standbys."""
        if changelog in self._assignments:
            return self._assignments[changelog]
        owned = {tp.partition for tp in self._assignor.assigned_actives() if tp.topic == changelog}
        urls = {
            number: ["" if number in owned else url]
            for url, topics in self._assignor.table_metadata(changelog).items()
            for number in (*topics.get(changelog, ()), *owned)
        }
        return Assignment(owned=owned, urls=urls)

    def _with_reports(self, topics: Any) -> Any:
        metadata = self._metadata(topics)
        reports = {changelog: report() for changelog, report in self.reporters.items()}
        metadata.user_data = _with_member(metadata.user_data, reports)
        return metadata

    def _with_assignments(self, cluster: Any, members: dict[str, Any]) -> Any:
        assigned = self._assign(cluster, members)
        reports = {m: _member_of(each.user_data, Report) for m, each in members.items()}
        placed = {
            changelog: place(
                len(cluster.partitions_for_topic(changelog) or ()),
                {member: each[changelog] for member, each in reports.items()},
            )
            for changelog in set.intersection(*map(set, reports.values()))
        }
        for member, each in assigned.items():
            own = {changelog: assignments[member] for changelog, assignments in placed.items()}
            each.user_data = zlib.compress(_with_member(zlib.decompress(each.user_data), own))
        return assigned

    def _take_assignments(self, assigned: Any) -> None:
        self._assignments = _member_of(zlib.decompress(assigned.user_data), Assignment)
        self._on_assignment(assigned)


def _with_member(raw: bytes, value: object) -> bytes:
    return msgspec.json.encode(json.loads(raw) | {_MEMBER: value})


def _member_of(raw: bytes, kind: Any) -> dict[str, Any]:
    streams: dict[str, Any] = json.loads(raw).get(_MEMBER, {})
    return {
        changelog: msgspec.convert(each, kind, str_keys=True) for changelog, each in streams.items()
    }
