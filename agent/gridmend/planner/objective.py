"""What a plan gains and what it costs, in weighted kW."""

from collections.abc import Iterable

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, rerouted_zones
from gridmend.planner.scope import Link

MARGIN_PU = 0.1  # the room in voltage that counts as much as a whole rating
_NEAR_ENOUGH = 0.01  # of the outage: no further search is made for less
_LEAST_OPERATION_KW = 0.01  # even at no stated cost, fewer operations are better
_ISLAND_OPERATIONS = 2.0
_DETOUR_OPERATIONS = 1.5  # on the way back to normal, so that a move that ends no nearer is not made
_TIE_OPERATIONS = 1.1  # of plans that restore the same, the one on the normal supply wins
_LOAD_SWITCH_OPERATIONS = 0.05
_TAP_STEP_OPERATIONS = 0.01
_ISLANDED_MOVES = 30
_MOVED_SHARE = 0.001  # of equal plans, the one that interrupts less healthy load


class PlanObjective:
    def __init__(
        self, network: Network, snapshot: Snapshot, *, to_normal: bool = False, crew_share: float = 0.0
    ) -> None:
        """Each operation by a crew costs `crew_share` of the outage."""
        self._network, self._snapshot, self.to_normal = network, snapshot, to_normal
        self.operation = max(network.site.policy.operation_cost_kw, _LEAST_OPERATION_KW)
        self.load_switch = _LOAD_SWITCH_OPERATIONS * self.operation
        self.tap_step = _TAP_STEP_OPERATIONS * self.operation
        self.margin = self.tap_step  # for keeping a whole rating spare: it decides only between equals
        self.outage = sum(self.weighted_kw(load) for load in sorted(snapshot.dark_since))
        self._by_crew = crew_share * self.outage

    def bearable_loss(self, is_whole: bool) -> float:
        """A state that leaves load dark fills some limit to the brim, and any other would lose about as much."""
        return self.operation if is_whole else max(_NEAR_ENOUGH * self.outage, self.operation)

    def weighted_kw(self, load: str) -> float:
        return self._network.loads[load].weight * self._snapshot.normal_kw(self._network, load)

    def of(self, load: str) -> float:
        """Healthy load that is dark outranks the whole outage. So does any load on the way back to normal."""
        if load in self._snapshot.outage and not self.to_normal:
            return self.weighted_kw(load)
        return self.weighted_kw(load) + self.outage + 100 * self.operation

    def moving(self, zones: Iterable[int]) -> float:
        if self.to_normal:
            return 0.0
        return _MOVED_SHARE * sum(self.weighted_kw(load) for zone in zones for load in self._network.zones[zone].loads)

    def islanding(self, zones: Iterable[int]) -> float:
        """Healthy load that waits for a unit which never answers cannot be put back, as the unit may be running."""
        return _ISLANDED_MOVES * self.moving(zones)

    def opening(self, link: Link) -> float:
        return sum(self._change(device, closes=False) for device in link.devices)

    def closing(self, link: Link) -> float:
        return sum(self._change(device, closes=True) for device in link.devices)

    def _change(self, device: str, *, closes: bool) -> float:
        switch = self._network.switches.get(device)
        if self.to_normal and closes == bool(switch and self._snapshot.is_usually_closed(self._network, device)):
            return -self.operation
        if self.to_normal:
            return _DETOUR_OPERATIONS * self.operation
        if switch and device in self._snapshot.crewed:
            return self.operation + self._by_crew / len(switch.poles)
        if not closes or (switch and self._snapshot.is_usually_closed(self._network, device)):
            return self.operation
        return self.operation * (_TIE_OPERATIONS if switch else _ISLAND_OPERATIONS)

    def restored(self, end: Snapshot) -> float:
        return sum(self.of(load) for load in sorted(self._snapshot.dark_since.keys() - end.dark_since.keys()))

    def of_state(self, isolated: Snapshot, end: Snapshot) -> float:
        """On Stage 1's scale. Isolation is owed anyway, and staging is Stage 2's cost."""
        network, total = self._network, self.restored(end)
        for device in sorted(end.positions):
            position = end.position(network, device)
            if position != isolated.position(network, device) and device not in network.capacitors:
                is_load = device in network.loads
                total -= self.load_switch if is_load else self._change(device, closes=position == "closed")
        total -= sum(self._change(unit, closes=unit in end.running) for unit in sorted(end.running ^ isolated.running))
        settings = [
            device
            for device in end.commanded
            if device not in isolated.commanded
            or (end.taps.get(device), end.positions.get(device))
            != (isolated.taps.get(device), isolated.positions.get(device))
        ]
        will_be, moved = feeds(network, end), rerouted_zones(network, end, isolated)
        islanded = (
            zone for zone in moved if zone in will_be and will_be[zone].source in end.running - isolated.running
        )
        total -= self.operation * len(settings) + self.regrouping(isolated, end)
        return total - self.moving(moved) - self.islanding(islanded)

    def regrouping(self, before: Snapshot, after: Snapshot) -> float:
        """On the way back to normal, the way back to the usual group is free."""
        network = self._network
        changed = [name for name in network.grouped if before.group(network, name) != after.group(network, name)]
        is_free = (
            self.to_normal and after.group(network, name) == after.usual_group(network, name) for name in changed
        )
        return self.operation * (len(changed) - sum(is_free))
