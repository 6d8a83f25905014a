"""What a plan gains and what it costs, in weighted kW."""

from collections.abc import Iterable

from gridmend.grid.network import Network
from gridmend.grid.plan import Step
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.scope import Link

_LEAST_OPERATION_KW = 0.01  # even at no stated cost, fewer operations are better
_ISLAND_OPERATIONS = 2.0
_DETOUR_OPERATIONS = 1.5  # on the way back to normal, so that a move that ends no nearer is not made
_LOAD_SWITCH_OPERATIONS = 0.05
_TAP_STEP_OPERATIONS = 0.01
_ISLANDED_MOVES = 30
_MOVED_SHARE = 0.001  # of equal plans, the one that interrupts less healthy load


class PlanObjective:
    def __init__(self, network: Network, snapshot: Snapshot, *, to_normal: bool = False) -> None:
        self._network, self._snapshot, self._to_normal = network, snapshot, to_normal
        self.operation = max(network.site.policy.operation_cost_kw, _LEAST_OPERATION_KW)
        self.load_switch = _LOAD_SWITCH_OPERATIONS * self.operation
        self.tap_step = _TAP_STEP_OPERATIONS * self.operation
        self.outage = sum(self.weighted_kw(load) for load in sorted(snapshot.dark_since))

    def weighted_kw(self, load: str) -> float:
        return self._network.loads[load].weight * self._snapshot.normal_kw(self._network, load)

    def of(self, load: str) -> float:
        """Healthy load that is dark outranks the whole outage. So does any load on the way back to normal."""
        if load in self._snapshot.outage and not self._to_normal:
            return self.weighted_kw(load)
        return self.weighted_kw(load) + self.outage + 100 * self.operation

    def moving(self, zones: Iterable[int]) -> float:
        if self._to_normal:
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
        if self._to_normal and closes == bool(switch and self._snapshot.is_usually_closed(self._network, device)):
            return -self.operation
        if self._to_normal:
            return _DETOUR_OPERATIONS * self.operation
        return self.operation * (_ISLAND_OPERATIONS if closes and not switch else 1.0)

    def of_steps(self, steps: Iterable[Step], end: Snapshot) -> float:
        """A verified plan's value, on Stage 1's scale. Isolation is owed anyway, and staging is Stage 2's cost."""
        network, total = self._network, 0.0
        last = {step.device: step for step in steps if step.purpose != "isolate"}
        for device, step in last.items():
            if step.action in ("tap", "auto") or device in network.capacitors:
                total -= 0.0 if step.action == "auto" else self.operation
            elif device in network.formers or end.position(network, device) != self._snapshot.position(network, device):
                closes = step.action in ("close", "start")
                total -= self.load_switch if device in network.loads else self._change(device, closes=closes)
        return total + sum(self.of(load) for load in sorted(self._snapshot.dark_since.keys() - end.dark_since.keys()))
