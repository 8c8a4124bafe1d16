"""Moving small shards between workers, so that one of them has room for a large one."""

from collections import Counter
from collections.abc import Sequence

from polylin_master.cluster.link import Link
from polylin_master.cluster.placement import Placement

Move = tuple[Placement, int, Link]


def moves_for(
    needy: Placement, others: Sequence[Placement], links: list[Link], committed: Counter[Link]
) -> list[Move]:
    """The fewest bytes to move after which some worker can fill a slot. Empty if none would do."""
    size = needy.size
    hosts = [link for link in needy.eligible_workers(links) if link.memory >= size]
    found = (_clear(link, size, others, links, committed.copy()) for link in hosts)
    return min(filter(None, found), key=_bytes_moved, default=[])


def _clear(
    host: Link, size: int, others: Sequence[Placement], links: list[Link], committed: Counter[Link]
) -> list[Move]:
    tenants = [(p, slot) for p in others for slot, link in p.serving.items() if link is host]
    moves: list[Move] = []
    for tenant, slot in sorted(tenants, key=lambda each: -each[0].size):
        if host.memory - committed[host] >= size:
            break
        own = tenant.size
        homes = [x for x in tenant.eligible_workers(links) if x.memory - committed[x] >= own]
        if homes:
            home = min(homes, key=lambda x: x.memory - committed[x])
            committed.update({home: own, host: -own})
            moves.append((tenant, slot, home))
    return moves if host.memory - committed[host] >= size else []


def _bytes_moved(moves: list[Move]) -> int:
    return sum(placement.size for placement, _, _ in moves)
