"""Rule 12, by real faults: whatever the agent has made live, some relay above it would trip for."""

from dataclasses import replace

from gridmend.grid.snapshot import Snapshot
from gridmend.sim.failures.books import Books
from gridmend.sim.overcurrent import FaultKind, faulted_phases

SLACK = 0.03  # of a margin: the worsening that is allowed, and what line charging makes of a fault

Margins = dict[tuple[str, FaultKind], float]


class Reach:
    def __init__(self, books: Books) -> None:
        self._books, self._network, self._field = books, books.network, books.field
        self._found: dict[object, Margins] = {}

    def blind_spot(self, groups_before: dict[str, int]) -> str | None:
        """In the present state, beyond what others' switching had left blind."""
        books, needed = self._books, self._network.site.protection.reach
        if not self._network.relays or books.graph.loops(books.closed) > books.graph.loops(books.normal):
            return None
        for place, margin in self._margins(books.closed, dict(self._field.snapshot.groups)).items():
            if margin < needed * (1 - SLACK):
                before = [self._margins(books.normal, {}), self._margins(books.as_others_left_it, groups_before)]
                if margin < min(it.get(place, needed) for it in before) - needed * SLACK:
                    return f"the {place[1]} fault at {place[0]} draws {margin:.2f} times the pickup that sees it best"
        return None

    def has_room_for(self, closed: dict[str, bool], groups: dict[str, int] | None = None) -> bool:
        """Whether every fault would be seen well in this state. By default the relays are as they are now."""
        groups = dict(self._field.snapshot.groups) if groups is None else groups
        margins = self._margins(closed, groups) if self._network.relays else {}
        return all(margin > self._network.site.protection.reach * (1 + SLACK) for margin in margins.values())

    def _margins(self, closed: dict[str, bool], groups: dict[str, int]) -> Margins:
        key = (frozenset(closed.items()), frozenset(groups.items()))
        if key not in self._found:
            self._found[key] = self._strike_everywhere(closed, replace(self._books.wiring(closed), groups=groups))
        return self._found[key]

    def _strike_everywhere(self, closed: dict[str, bool], state: Snapshot) -> Margins:
        """At each live bus that has a relay above it, unless one of those has no known settings."""
        network, overcurrent, fed = self._network, self._field.protection.overcurrent, self._books.graph.fed(closed)
        above: dict[int, list[str]] = {}
        for zone, switch in fed.items():
            units = [name for name, unit in network.formers.items() if closed[name] and unit.zone == zone]
            above[zone] = [*above[network.switches[switch].across(zone)], switch] if switch else units
        guards = {zone: [name for name in path if name in network.relays] for zone, path in above.items()}
        kinds: tuple[FaultKind, ...] = ("phase", "earth")
        places = [
            (bus, kind)
            for zone, names in guards.items()
            if names and all(map(overcurrent.is_set, names))
            for bus in network.zones[zone].buses
            for kind in kinds
        ]
        faults = [(bus, faulted_phases(network, bus, kind)[0]) for bus, kind in places]
        seen = list(overcurrent.multiples(state, faults, network.relays))
        return {
            place: max(multiples[name] for name in guards[network.buses[place[0]].zone])
            for place, multiples in zip(places, seen, strict=True)
        }
