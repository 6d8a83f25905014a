"""Finds states that are safe only by luck, because a regulator watches the side that it cannot move.

Such a regulator rests while that side's voltage is in its band, or pins it to an end tap. One tap step elsewhere
sends it to the other end, so two solutions of the same state can differ by 20% in voltage.
"""

import numpy as np

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.limits import Floats, Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.screen.screen import Screen

_DISTURBED_PU = 0.004
_NUDGE_PU = 0.00625  # one usual tap step
_GROSS_PU = 0.015  # more than sound controls make of a nudge


class RunawayCheck:
    def __init__(self, linear: LinearNetwork) -> None:
        self._linear, self._network = linear, linear.network
        self.screen: Screen | None = None  # a runaway is gross, so a screen can look for it
        controlled = [name for name, regulator in self._network.regulators.items() if regulator.control]
        buses = {bus for name in controlled for bus in self._network.branches[name].buses}
        nodes = {node: index for index, node in enumerate(linear.table.nodes) if node[0] in buses}
        self._nodes = {name: [nodes[node] for node in self._terminals(name) if node in nodes] for name in controlled}
        self._normal_feeds = feeds(self._network, Snapshot())

    def _terminals(self, regulator: str) -> list[tuple[str, int]]:
        branch = self._network.branches[regulator]
        return [(bus, phase) for terminal, bus in enumerate(branch.buses) for phase in branch.phases(terminal)]

    def complaint(
        self, flow: PowerFlow | Screen, state: Snapshot, before: Reading, after: Reading, allowed: Floats
    ) -> str | None:
        """`after` is the circuit's present solution. Regulators that the change did not disturb are let be."""
        suspects = [
            name
            for name in self._nodes
            if self._is_disturbed(name, before, after) and self._is_suspect(flow, name, state)
        ]
        if suspects and self.screen and self.screen is not flow:
            self.screen.restore(flow.control_state())
        for shift_pu in (_NUDGE_PU, -_NUDGE_PU) if suspects else ():
            nudged = (self.screen or flow).solve_nudged(state, suspects, shift_pu)
            excess = (nudged.stress - allowed)[self._linear.table.is_voltage]
            if not np.isfinite(excess).any() or excess.max() > _GROSS_PU:
                return f"{' or '.join(suspects[:3])} could run away, as it may watch the side that it cannot move"
        return None

    def _is_disturbed(self, name: str, before: Reading, after: Reading) -> bool:
        was, now = before.stress[self._nodes[name]], after.stress[self._nodes[name]]
        return bool(np.isfinite(now).any() and not np.allclose(was, now, rtol=0, atol=_DISTURBED_PU))

    def _is_suspect(self, flow: PowerFlow | Screen, name: str, state: Snapshot) -> bool:
        regulator = self._network.regulators[name]
        if regulator.control is None or name in state.commanded:
            return False
        threshold_kw = regulator.control.reverse_threshold_kw
        if threshold_kw is None and feeds(self._network, state)[regulator.zone] == self._normal_feeds.get(
            regulator.zone
        ):
            return False
        path = LinearFlow(self._linear, state).forest.path(self._linear.bus[self._network.branches[name].buses[1]])
        is_fed_forwards = path[:1] == [(self._linear.edge[name], 1)]
        if threshold_kw is None:
            return not is_fed_forwards
        # It turns with the flow of power, which generation can reverse, and keeps its direction while little flows.
        away_from_source_kw = flow.through(name).real * (1 if is_fed_forwards else -1)
        return away_from_source_kw < 1.1 * threshold_kw
