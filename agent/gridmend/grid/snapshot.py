"""The live state of a network at one instant. What it does not mention is as in the normal state."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from gridmend.grid.network import Network

Position = Literal["open", "closed", "unknown"]


class Pickup(NamedTuple):
    at_s: float
    dark_s: float


@dataclass(frozen=True)
class Snapshot:
    now_s: float = 0.0  # every time in a snapshot is on this clock, whose origin is free

    epoch_s: float | None = None  # the Unix time of that origin, if the time of day is known
    positions: Mapping[str, Position] = field(default_factory=dict)  # switches, load switches and capacitors
    taps: Mapping[str, int] = field(default_factory=dict)
    groups: Mapping[str, int] = field(default_factory=dict)  # each relay's setting group, or UNKNOWN_GROUP
    commanded: frozenset[str] = frozenset()  # regulators and capacitors taken off their local controls
    running: frozenset[str] = frozenset()  # grid-forming units that hold an island
    generation_off: frozenset[str] = frozenset()  # grid-following units that have tripped
    lost_sources: frozenset[str] = frozenset()  # vsources without voltage
    p_max_kw: Mapping[str, float] = field(default_factory=dict)  # reported ratings of grid-forming units
    energy_kwh: Mapping[str, float] = field(default_factory=dict)
    load_scale: Mapping[int, float] = field(default_factory=dict)  # zone -> multiple of the model's load
    loading_basis: str = "model"

    faults: frozenset[str] = frozenset()  # a fault on a vsource stands for the loss of that source
    tripped: frozenset[str] = frozenset()
    blocked: Mapping[str, str] = field(default_factory=dict)  # device -> why not to operate it: "is in local control"
    tagged: frozenset[str] = frozenset()
    looped_at: str | None = None  # a switch whose closed transition is not known to be over
    crewed: frozenset[str] = frozenset()  # the manual switches that an order for a crew may move

    restorable: frozenset[int] = frozenset()  # the only dark zones that may be energised (rule 8)
    held: Mapping[int, str] = field(default_factory=dict)  # zone -> why it stays dark whatever else: "is held, as ..."
    usual: Mapping[str, bool] = field(default_factory=dict)  # switch -> whether a return leaves it closed
    usual_groups: Mapping[str, int] = field(default_factory=dict)  # relay -> the group in which a return leaves it
    outage: frozenset[str] = frozenset()  # loads that trips left dark, restored since or not
    dark_since: Mapping[str, float] = field(default_factory=dict)  # loads to bring back; healthy ones if not in outage
    pickups: Mapping[str, Pickup] = field(default_factory=dict)  # loads that are on the cold-load curve
    restored: frozenset[str] = frozenset()  # loads that may not be interrupted again (rule 5)

    def position(self, network: Network, device: str) -> Position:
        return self.positions.get(device) or ("closed" if network.elements[device].normally_closed else "open")

    def group(self, network: Network, relay: str) -> int:
        return self.groups.get(relay, network.relays[relay].normal_group)

    def usual_group(self, network: Network, relay: str) -> int:
        return self.usual_groups.get(relay, network.relays[relay].normal_group)

    def is_usually_closed(self, network: Network, device: str) -> bool:
        return self.usual.get(device, network.elements[device].normally_closed)

    def why_inoperable(self, network: Network, device: str) -> str | None:
        """Why the agent may not command this device, if it may not (rule 7)."""
        switch = network.switches.get(device)
        if switch and switch.fuse:
            return "is a fuse"
        if reason := self._why_not_alone(network, device):
            return reason
        for pole in switch.bank if switch else ():
            # A pole may always join one that has moved, or is stuck, where the others are not.
            is_in_step = self.positions.get(pole) == "unknown" or self.position(network, pole) == self.position(
                network, device
            )
            if is_in_step and (reason := self._why_not_alone(network, pole)):
                return f"is in a bank with {pole}, which {reason}"
        return None

    def _why_not_alone(self, network: Network, device: str) -> str | None:
        if device not in network.remote and device not in self.crewed:
            return "has no remote control"
        switch = network.switches.get(device)
        if switch and switch.bar and (switch.normally_closed or self.position(network, device) == "open"):
            return switch.bar
        if device in self.tagged:
            return "is tagged"
        if self.positions.get(device) == "unknown":
            return "is in an unknown position"
        return self.blocked.get(device)

    def normal_kw(self, network: Network, load: str) -> float:
        found = network.loads[load]
        return found.kw * self.load_scale.get(found.zone, 1.0)

    def total_kw(self, network: Network, loads: Iterable[str]) -> float:
        """Of their normal demands. The sum is exact, so their order does not matter."""
        scale = self.load_scale
        return math.fsum([it.kw * scale.get(it.zone, 1.0) for it in map(network.loads.__getitem__, loads)])

    def cold_factor(self, network: Network, load: str) -> float:
        pickup = self.pickups.get(load)
        return network.site.cold_load.factor(pickup.dark_s, self.now_s - pickup.at_s) if pickup else 1.0

    def former_limit_kw(self, network: Network, former: str) -> float:
        """The most that a grid-forming unit may carry: its rating, or less if it reports less."""
        rating_kw = network.ders[former].p_max_kw
        return min(rating_kw, self.p_max_kw.get(former, rating_kw))

    def outage_kw(self, network: Network) -> float:
        return self.total_kw(network, self.outage)

    def restored_kw(self, network: Network) -> float:
        return self.total_kw(network, self.outage.difference(self.dark_since))
