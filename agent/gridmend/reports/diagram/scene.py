"""The one-line diagram of a network in a given state, as the templates draw it."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Self

from gridmend.grid.isolation import faulted_zones
from gridmend.grid.laterals import laterals
from gridmend.grid.names import short_name
from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.reports.diagram.layout import Layout, Point
from gridmend.reports.diagram.map_layout import map_layout
from gridmend.reports.diagram.schematic import schematic_layout
from gridmend.reports.diagram.supplies import feeder_heads, supplies
from gridmend.reports.plan_words import load_in_words

COLOURS = 8  # the classes c0 to c7 of the style sheet
MOST_PRIORITY_MARKS = 12  # where more loads than this have priority, marking them tells nothing


class Rank(IntEnum):
    """Which labels give way when there is no room for all."""

    TROUBLE = 0
    CHANGED = 1
    LANDMARK = 2
    DETAIL = 3


class Stroke(NamedTuple):
    """How a zone is drawn."""

    look: str  # CSS classes
    title: str


class Mark(NamedTuple):
    element: str
    at: Point
    symbol: str  # a symbol of diagram.html
    look: str
    label: str
    title: str
    rank: Rank


class Supply(NamedTuple):
    name: str
    look: str
    kw: float


@dataclass(frozen=True)
class Scene:
    strokes: tuple[Stroke, ...]  # by zone
    marks: tuple[Mark, ...]  # the most important last, so that it is drawn on top
    supplies: tuple[Supply, ...]
    trouble: tuple[Point, ...]  # the places that a view of the incident must take in

    @property
    def looks(self) -> set[str]:
        """Every symbol and line style in use, for a key that lists no others."""
        return {mark.symbol for mark in self.marks} | {stroke.look for stroke in self.strokes}


class Diagram:
    def __init__(self, network: Network, layout: Layout) -> None:
        self.network, self.layout = network, layout
        self._heads = feeder_heads(network)
        normal = supplies(network, Snapshot(), self._heads)
        self._normally_live = normal.keys()
        # A source that only supplies feeders stays neutral, which leaves the colours to them.
        loaded = {name for zone, name in normal.items() if network.zones[zone].loads} & network.sources.keys()
        coloured = [*self._heads, *sorted(loaded), *sorted(network.formers)]
        self._colours = {name: f"c{index % COLOURS}" for index, name in enumerate(coloured)}

    @classmethod
    def choices(cls, network: Network) -> list[Self]:
        """The map if the model has coordinates, then the schematic."""
        return [cls(network, layout) for layout in (map_layout(network), schematic_layout(network)) if layout]

    @classmethod
    def best(cls, network: Network) -> Self:
        return cls(network, map_layout(network) or schematic_layout(network))

    def scene(self, snapshot: Snapshot, next_device: str | None = None) -> Scene:
        """The picture of a state. `next_device` gets a ring."""
        network = self.network
        supply, faulted = supplies(network, snapshot, self._heads), faulted_zones(network, snapshot)
        perhaps_live = feeds(network, snapshot, unknown=True)
        strokes = [self._stroke(zone, supply.get(zone), faulted, perhaps_live) for zone in range(len(network.zones))]
        marks = [
            *(self._switch_mark(snapshot, switch) for switch in self._marked_switches(snapshot)),
            *self._size_marks(),
            *self._supply_marks(snapshot),
            *self._load_marks(snapshot, supply),
            *self._trouble_marks(snapshot),
        ]
        if next_device:
            marks.append(self._mark(next_device, "next", "is operated next", Rank.TROUBLE))
        kw: dict[str, float] = defaultdict(float)
        for name, load in network.loads.items():
            if load.zone in supply and snapshot.position(network, name) == "closed":
                kw[supply[load.zone]] += snapshot.normal_kw(network, name)
        dark = feeds(network, Snapshot()).keys() - supply.keys()
        return Scene(
            strokes=tuple(strokes),
            marks=tuple(sorted(marks, key=lambda mark: -mark.rank)),
            supplies=tuple(Supply(name, self._look(name), kw[name]) for name in sorted(kw)),
            trouble=(
                *(mark.at for mark in marks if mark.rank <= Rank.CHANGED),
                *(self.layout.zone_points[zone] for zone in sorted(dark)),
            ),
        )

    def _label(self, element: str) -> str:
        return self.network.names.get(element) or short_name(element)

    def _look(self, supply: str) -> str:
        return self._colours.get(supply, "neutral")

    def _stroke(self, zone: int, supply: str | None, faulted: Collection[int], perhaps_live: Collection[int]) -> Stroke:
        if zone in faulted:
            look, words = "faulted", "faulted, and may be live" if zone in perhaps_live else "faulted"
        elif supply:
            look, words = self._look(supply), f"fed from {supply}"
        elif zone in perhaps_live:
            look, words = "uncertain", "may be live: a switch's position is unknown"
        elif zone in self._normally_live:
            look, words = "dark", "dark"
        else:
            look, words = "idle", "normally dead"
        found = self.network.zones[zone]
        return Stroke(
            look, f"Zone {found.name}, {load_in_words(found.kw, self.network.customers(found.loads))}: {words}"
        )

    def _mark(
        self, element: str, symbol: str, words: str, rank: Rank, *, look: str = "", label: str | None = None
    ) -> Mark:
        label = self._label(element) if label is None else label
        return Mark(element, self.layout.locate(self.network, element), symbol, look, label, f"{element} {words}", rank)

    def _marked_switches(self, snapshot: Snapshot) -> Iterator[Switch]:
        """A lateral's fuse shows only once it has blown. A bank is one mark while its poles agree."""
        network, fuses = self.network, laterals(self.network).fuses
        for name, switch in network.switches.items():
            if name not in fuses or snapshot.position(network, name) != "closed":
                first = switch.poles[0]
                if name == first or snapshot.position(network, name) != snapshot.position(network, first):
                    yield switch

    def _switch_mark(self, snapshot: Snapshot, switch: Switch) -> Mark:
        position = snapshot.position(self.network, switch.name)
        is_normal = position == Snapshot().position(self.network, switch.name)
        is_landmark = position == "open" or switch.name in self._heads
        rank = Rank.CHANGED if not is_normal else Rank.LANDMARK if is_landmark else Rank.DETAIL
        words = "is in an unknown position" if position == "unknown" else f"is {position}"
        words += "" if is_normal else f", normally {'closed' if switch.normally_closed else 'open'}"
        words += " (fuse)" if switch.fuse else "" if switch.remote else " (manual)"
        closed = "breaker" if switch.protective else "fuse" if switch.fuse else "closed"
        symbol = closed if position == "closed" else position
        return self._mark(switch.name, symbol, words, rank, look="" if is_normal else "changed")

    def _size_marks(self) -> Iterator[Mark]:
        """On a schematic all zones look alike, so each says how much load it has, with its fused laterals."""
        zones, fused = self.network.zones, laterals(self.network)
        for number, (zone, at) in enumerate(zip(zones, self.layout.zone_points, strict=True)):
            kw = zone.kw + sum(zones[lateral].kw for lateral in fused.of_host.get(number, ()))
            if kw >= 1 and self.layout.kind == "schematic" and number not in fused.host_of:
                yield Mark(zone.name, at, "size", "", f"{kw:,.0f} kW", f"Zone {zone.name}", Rank.DETAIL)

    def _supply_marks(self, snapshot: Snapshot) -> Iterator[Mark]:
        for name, source in self.network.sources.items():
            if source.normally_closed and name not in snapshot.lost_sources:
                yield self._mark(name, "source", "is a source", Rank.LANDMARK, look=self._look(name))
            else:
                yield self._mark(name, "source", "has no voltage", Rank.LANDMARK, look="idle")
        for name in self.network.formers:
            if name in snapshot.running:
                yield self._mark(name, "running", "holds an island", Rank.CHANGED, look=self._look(name))
            else:
                yield self._mark(name, "standby", "is a grid-forming unit, stopped", Rank.LANDMARK)

    def _load_marks(self, snapshot: Snapshot, live: Collection[int]) -> Iterator[Mark]:
        network = self.network
        for zone in sorted(live):
            held = [load for load in network.zones[zone].loads if snapshot.positions.get(load) == "open"]
            if held:
                words = f"{', '.join(held)}: switched off"
                yield Mark(held[0], self.layout.zone_points[zone], "held", "", "", words, Rank.CHANGED)
        urgent = [load for load in network.loads.values() if load.weight > 1]
        for load in urgent if len(urgent) <= MOST_PRIORITY_MARKS else ():
            yield self._mark(load.name, "priority", f"has priority {load.weight:g}", Rank.LANDMARK)

    def _trouble_marks(self, snapshot: Snapshot) -> Iterator[Mark]:
        for name in sorted(snapshot.blocked):
            yield self._mark(
                name, "blocked", snapshot.blocked[name], Rank.TROUBLE, label=f"{self._label(name)} blocked"
            )
        for name in sorted(snapshot.tagged):
            yield self._mark(name, "tag", "is tagged", Rank.TROUBLE, label=f"{self._label(name)} tagged")
        for name in sorted(snapshot.faults | snapshot.lost_sources):
            yield self._mark(name, "fault", "is faulted", Rank.TROUBLE, label=f"{self._label(name)} fault")
