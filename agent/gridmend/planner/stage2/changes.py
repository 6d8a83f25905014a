"""The commands that lead from one state to another, grouped by the part of the network that each energises."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace

from gridmend.grid.banks import is_split, poles_of, split_banks
from gridmend.grid.network import Network
from gridmend.grid.plan import Purpose
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import fed_through, feeds, rerouted_zones
from gridmend.planner.verify.trial import Move


@dataclass(frozen=True, eq=False)
class Section:
    """What one closing command energises: zones, or a single load."""

    closes: tuple[Move, ...]  # one, or one for each pole of a bank
    parent: "Section | None"  # the section that must be live first; None if it hangs from what never goes dark
    zones: tuple[int, ...]
    loads: tuple[str, ...]  # the dark and the moved loads that it supplies
    opens: tuple[Move, ...]  # what must be open before it is energised

    @property
    def close(self) -> Move:
        return self.closes[0]

    def lies_beyond(self, other: "Section") -> bool:
        return self.parent is not None and (self.parent is other or self.parent.lies_beyond(other))


def _with_whole_banks(network: Network, start: Snapshot, end: Snapshot) -> Snapshot:
    """A bank that `end` leaves open at one pole is open at all, unless it was found so."""
    banks = (bank for bank in split_banks(network, end) if not is_split(network, start, bank.name))
    opened: dict[str, Position] = {pole: "open" for bank in banks for pole in bank.poles}
    return replace(end, positions={**end.positions, **opened}) if opened else end


class Changes:
    def __init__(self, network: Network, start: Snapshot, end: Snapshot, *, to_normal: bool = False) -> None:
        end = _with_whole_banks(network, start, end)
        self._network, self.start, self.end, self._to_normal = network, start, end, to_normal
        self.was, self.will_be = feeds(network, start), feeds(network, end)
        self.undisturbed = self.will_be.keys() - rerouted_zones(network, start, end)

    def parent_zone(self, zone: int) -> int | None:
        switch = self.will_be[zone].switch
        return self._network.switches[switch].across(zone) if switch else None

    def feeder_of(self, zone: int) -> str:
        """The switch or grid-forming unit that feeds a zone in the end."""
        feed = self.will_be[zone]
        return feed.switch or feed.source

    def must_close(self, device: str) -> bool:
        if device in self._network.formers:
            return device not in self.start.running
        return self.start.position(self._network, device) == "open"

    def settings(self) -> list[Move]:
        """Taps and capacitors."""
        network, start, end = self._network, self.start, self.end
        moves = []
        for name in sorted(end.commanded):
            if name in network.regulators and (name not in start.commanded or start.taps.get(name) != end.taps[name]):
                moves.append(Move(name, "tap", "voltage", "keep the voltage within its limits", end.taps[name]))
            elif name in network.capacitors and (name not in start.commanded or self._differs(name)):
                closes = end.position(network, name) == "closed"
                moves.append(
                    Move(name, "close" if closes else "open", "voltage", "keep voltage and current within limits")
                )
        return moves

    def _differs(self, device: str) -> bool:
        return self.start.position(self._network, device) != self.end.position(self._network, device)

    def sections(self, held: Collection[str]) -> list[Section]:
        """Parents first. `held` names closed switches and load switches that are opened now and closed later."""
        members: dict[int, list[int]] = defaultdict(list)
        head_of: dict[int, int] = {}
        for zone in self.will_be:
            if zone not in self.undisturbed:
                feeder, parent = self.feeder_of(zone), self.parent_zone(zone)
                is_head = feeder in held or self.must_close(feeder) or parent not in head_of
                head_of[zone] = zone if is_head or parent is None else head_of[parent]
                members[head_of[zone]].append(zone)
        built: dict[int, Section] = {}
        for head, zones in members.items():
            parent = self.parent_zone(head)
            above = built[head_of[parent]] if parent in head_of else None
            loads = tuple(load for load in self._arriving(zones) if load not in held and not self.must_close(load))
            close = self._closing(self.feeder_of(head), head, loads, held)
            others = (pole for pole in poles_of(self._network, close.device) if pole != close.device)
            closes = (close, *(close._replace(device=pole, why="the next pole of the bank") for pole in others))
            built[head] = Section(closes, above, tuple(zones), loads, tuple(self._opens(zones, held)))
        sections = list(built.values())
        waiting = {self._network.loads[load].zone for load in self.start.dark_since}
        for load in self._arriving(zone for zone in self.will_be if zone in waiting):
            if (load in held or self.must_close(load)) and load in self.start.dark_since:
                zone = self._network.loads[load].zone
                close = Move(load, "close", "pickup", f"pick up {self._kw([load])}")
                sections.append(Section((close,), built.get(head_of.get(zone, -1)), (), (load,), ()))
        return sections

    def _arriving(self, zones: Iterable[int]) -> list[str]:
        network = self._network
        loads = (load for zone in zones if zone not in network.standby_zones for load in network.zones[zone].loads)
        return [load for load in loads if self.end.position(network, load) == "closed"]

    def _kw(self, loads: Iterable[str]) -> str:
        return f"{sum(self.start.normal_kw(self._network, load) for load in loads):,.0f} kW"

    def _closing(self, device: str, head: int, loads: tuple[str, ...], held: Collection[str]) -> Move:
        name, kw = self._network.zones[head].name, self._kw(loads)
        if device in self._network.formers:
            return Move(device, "start", "island", f"form an island with {kw}")
        purpose: Purpose
        if self._to_normal and not self.start.outage.intersection(loads) & self.start.dark_since.keys():
            purpose, why = "normalise", f"return zone {name} to its normal supply"
        elif head in self.was:
            purpose, why = "transfer", f"take {kw} of moved load onto its new supply"
        elif device in held:
            purpose, why = "pickup", f"pick up {kw} from zone {name}"
        elif device in self.start.tripped:
            purpose, why = "restore", f"reclose onto {kw}, now clear of the fault"
        else:
            purpose, why = "restore", f"supply {kw} from zone {self._network.zones[self.parent_zone(head) or 0].name}"
        return Move(device, "close", purpose, why)

    def _opens(self, zones: list[int], held: Collection[str]) -> Iterable[Move]:
        network, start = self._network, self.start
        for former in sorted(start.running - self.end.running):
            if network.ders[former].zone in zones:
                yield Move(former, "stop", "normalise" if self._to_normal else "transfer", "end the island")
        near = {name for zone in zones for name in (*network.zones[zone].switches, *network.zones[zone].loads)}
        moved = near & {*held, *start.positions, *self.end.positions}
        for device in sorted(moved, key=lambda name: (poles_of(network, name), name)):
            if start.position(network, device) == "closed" and (device in held or self._differs(device)):
                yield Move(device, "open", *self._reason_to_open(device, device in held))

    def _reason_to_open(self, device: str, is_held: bool) -> tuple[Purpose, str]:
        if is_held:
            return "hold", "hold back, to be picked up later"
        if device in self._network.loads:
            return "prepare", f"leave {self._kw([device])} off: there is no room for it"
        ends = self._network.switches[device].zones
        if self._to_normal:
            return "normalise", "part from the temporary supply"
        if ends[0] in self.was:
            return "transfer", "move healthy load off this feeder, to make room"
        if all(zone in self.will_be for zone in ends):
            return "prepare", "divide the dark area between two supplies"
        return "prepare", "cut off what must stay dark"


def retiring_standby(network: Network, snapshot: Snapshot) -> list[Move]:
    """The last moves of a return: they make dead again the standby zones that feed nothing any more."""
    live = feeds(network, snapshot)
    moves = []
    for zone in (zone for zone in live if zone in network.standby_zones):
        feeder, source = live[zone].switch, live[zone].source
        if feeder:
            is_idle = fed_through(network, live, [feeder]) <= network.standby_zones
            if is_idle and not snapshot.is_usually_closed(network, feeder):
                poles = poles_of(network, feeder)
                moves += [Move(pole, "open", "normalise", "make the standby zone dead again") for pole in poles]
        elif all(other in network.standby_zones for other, feed in live.items() if feed.source == source):
            moves.append(Move(source, "stop", "normalise", "end the island"))
    return moves
