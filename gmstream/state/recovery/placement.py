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
    """The partitions of which it has a snapshot on disk."""
    begun: set[int] = set()
    """The partitions whose changelog it is reading."""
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
    """Whether the leader knew that this worker is leaving."""


def place(partitions: int, reports: Mapping[str, Report]) -> dict[str, Assignment]:
    """Each member's assignment, from each member's report."""
    staying = [member for member in sorted(reports) if not reports[member].is_leaving]
    able = {member: reports[member] for member in staying or sorted(reports)}
    targets = _choose_holders(partitions, 1 + max(each.standbys for each in able.values()), able)
    _put_owners_first(targets, able)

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


def _cost(report: Report, number: int) -> int:
    """How far a worker is from serving a partition: 0 owned, 1 warm, 2 stored, 3 begun, 4 none."""
    ranked = report.owned if number in report.warm else (), report.warm, report.stored, report.begun
    return next((rank for rank, numbers in enumerate(ranked) if number in numbers), len(ranked))


def _choose_holders(partitions: int, count: int, reports: Mapping[str, Report]) -> list[list[str]]:
    """Give each partition `count` workers, preferring those that have it while loads stay even.

    A worker's standbys are spread over all the others, so that they share its work if it dies.
    """
    holders: list[list[str]] = [[] for _ in range(partitions)]
    load, pairs = Counter[str](), Counter[tuple[str, str]]()

    def shared(member: str, number: int) -> int:
        return sum(pairs[member, other] for other in holders[number] if other != member)

    def change(member: str, number: int, step: int) -> None:
        (holders[number].append if step > 0 else holders[number].remove)(member)
        load[member] += step
        for other in set(holders[number]) - {member}:
            pairs[member, other] += step
            pairs[other, member] += step

    def best_move() -> tuple[str, str, int] | None:
        for to in sorted(reports, key=load.__getitem__):
            moves = [
                (
                    -load[giver],
                    _cost(reports[to], n),
                    shared(to, n) - shared(giver, n),
                    -_cost(reports[giver], n),
                    giver,
                    n,
                )
                for n, chosen in enumerate(holders)
                for giver in chosen
                if load[giver] > load[to] + 1 and to not in chosen
            ]
            if moves:
                return to, *min(moves)[-2:]
        return None

    # The replicas that exist come first, so that the new ones can even out the loads.
    for max_cost in range(1, 5):
        for number, chosen in enumerate(holders):
            able = {m for m, each in reports.items() if _cost(each, number) <= max_cost}
            while len(chosen) < count and (left := able - set(chosen)):
                ranks = ((_cost(reports[m], number), load[m], shared(m, number), m) for m in left)
                change(min(ranks)[-1], number, 1)
    while move := best_move():
        to, giver, number = move
        change(giver, number, -1)
        change(to, number, 1)
    return holders


def _put_owners_first(holders: list[list[str]], reports: Mapping[str, Report]) -> None:
    """Choose each partition's owner among its holders, so that all own equally many."""
    owned: dict[str, list[int]] = {member: [] for member in reports}

    def give(number: int, member: str) -> None:
        holders[number].sort(key=member.__ne__)
        owned[member].append(number)

    def pass_one_on(first: str) -> bool:
        """Find the shortest chain of workers that each give the next a partition, and do that."""
        chains: dict[str, list[tuple[int, str]]] = {first: []}
        for giver in (reached := [first]):
            steps = ((n, to) for n in owned[giver] for to in holders[n][1:])
            for number, to in sorted(steps, key=lambda step: _cost(reports[step[1]], step[0])):
                if to in chains:
                    continue
                chains[to] = [*chains[giver], (number, to)]
                reached.append(to)
                if len(owned[to]) + 1 < len(owned[first]):
                    for moved, taker in chains[to]:
                        owned[holders[moved][0]].remove(moved)
                        give(moved, taker)
                    return True
        return False

    def least_cost(number: int) -> int:
        return min(_cost(reports[member], number) for member in holders[number])

    for number in sorted(range(len(holders)), key=least_cost):
        give(
            number, min((_cost(reports[m], number), len(owned[m]), m) for m in holders[number])[-1]
        )
    while any(map(pass_one_on, sorted(owned, key=lambda member: -len(owned[member])))):
        pass
