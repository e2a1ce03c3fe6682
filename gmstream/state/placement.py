"""Which worker owns each partition and which ones follow it. The group's leader decides.

It works out a balanced target, and moves a partition only to a worker that has it warm. Any other
target follows the changelog first, and has the group rebalance again once it has caught up.
"""

from collections import Counter
from collections.abc import Mapping

import msgspec


class Report(msgspec.Struct):
    """What a worker says as it joins the group."""

    url: str
    standbys: int = 0
    owned: set[int] = set()
    warm: set[int] = set()
    """The partitions whose changelog it has read to the end."""
    stored: set[int] = set()
    """Those of which it has some part, in memory or on disk."""
    is_leaving: bool = False


class Assignment(msgspec.Struct):
    """What the leader tells a worker."""

    owned: set[int] = set()
    followed: set[int] = set()
    awaited: set[int] = set()
    """Once the worker has all of these warm, the group is to rebalance."""
    urls: dict[int, list[str]] = {}
    """Who to ask about each partition, the best first. An empty URL is the worker itself."""
    has_successor: bool = False
    """Whether some other worker is not leaving, and can be handed partitions."""
    is_leaving: bool = False
    """As the worker had reported."""


def place(partitions: int, reports: Mapping[str, Report]) -> dict[str, Assignment]:
    """Both mappings are by member id."""
    staying = [member for member in sorted(reports) if not reports[member].is_leaving]
    targets: list[list[str]] = [[] for _ in range(partitions)]
    able = {member: reports[member] for member in staying or sorted(reports)}
    _add_targets(targets, 1, able)
    _add_targets(targets, max(each.standbys for each in able.values()), able)

    assignments = {
        member: Assignment(has_successor=bool(set(staying) - {member}), is_leaving=each.is_leaving)
        for member, each in reports.items()
    }
    for number, wanted in enumerate(targets):
        warm = [member for member in sorted(reports) if number in reports[member].warm]
        warm.sort(key=lambda member: (number not in reports[member].owned, member not in wanted))
        owner = wanted[0] if wanted[0] in warm or not warm else warm[0]
        # A warm replica stays until all the wanted ones are warm, and on a worker that is leaving.
        cold = [member for member in wanted if member not in warm]
        spare = [m for m in warm if m not in wanted and (cold or reports[m].is_leaving)]
        holders = dict.fromkeys([owner, *(m for m in wanted if m in warm), *spare, *cold])
        is_settled = owner == wanted[0] and all(reports[m].is_leaving for m in spare)
        assignments[owner].owned.add(number)
        for member in holders.keys() - {owner}:
            assignments[member].followed.add(number)
        for member in () if is_settled else cold:
            assignments[member].awaited.add(number)
        for member, assignment in assignments.items():
            assignment.urls[number] = ["" if m == member else reports[m].url for m in holders]
    return assignments


def _add_targets(targets: list[list[str]], count: int, reports: Mapping[str, Report]) -> None:
    """Give each partition `count` more workers: those that have it, as far as that is even."""
    first = len(targets[0]) if targets else 0
    load, pairs = Counter[str](), Counter[tuple[str, ...]]()

    def cost(member: str, number: int) -> int:
        report = reports[member]
        held = report.owned, report.warm, report.stored
        return next((rank for rank, numbers in enumerate(held) if number in numbers), len(held))

    def pair(member: str, number: int) -> tuple[str, ...]:
        """A worker's standbys are spread, so that its partitions can go to all the others."""
        return *targets[number][:first], member

    def add(member: str, number: int) -> None:
        targets[number].append(member)
        load[member] += 1
        pairs[pair(member, number)] += 1

    def best_move() -> tuple[str, str, int] | None:
        for to in sorted(reports, key=load.__getitem__):
            moves = [
                (-load[giver], cost(to, n), pairs[pair(to, n)] - pairs[pair(giver, n)], giver, n)
                for n, chosen in enumerate(targets)
                for giver in chosen[first:]
                if load[giver] > load[to] + 1 and to not in chosen
            ]
            if moves:
                return to, *min(moves)[-2:]
        return None

    # Partitions that some worker has come first, so that the others can even out the loads.
    for number in sorted(range(len(targets)), key=lambda n: min(cost(m, n) for m in reports)):
        ranked = sorted(
            (cost(member, number), load[member], pairs[pair(member, number)], member)
            for member in reports.keys() - targets[number]
        )
        for *_, member in ranked[:count]:
            add(member, number)
    while move := best_move():
        to, giver, number = move
        targets[number].remove(giver)
        load[giver] -= 1
        pairs[pair(giver, number)] -= 1
        add(to, number)
