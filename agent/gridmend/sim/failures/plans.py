"""The real planner, asked only once about each situation."""

import math
from dataclasses import replace

from gridmend.control.effects import Planning
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan, Step
from gridmend.grid.snapshot import Pickup, Snapshot

GRAIN_S = 20.0
MAX_PLANS = 100_000


class CachedPlanner:
    """Times are rounded toward more cold load, so a stored plan is safe in every situation that shares its key."""

    def __init__(self, network: Network, planner: Planning) -> None:
        self._network, self._planner = network, planner
        self._plans: dict[str, Plan] = {}

    def plan(self, snapshot: Snapshot) -> Plan:
        return self._cached(snapshot, returning=False)

    def plan_return(self, snapshot: Snapshot) -> Plan:
        return self._cached(snapshot, returning=True)

    def check(self, snapshot: Snapshot, steps: tuple[Step, ...]) -> list[str]:
        return self._planner.check(snapshot, steps)

    def _cached(self, snapshot: Snapshot, returning: bool) -> Plan:
        rounded = self._rounded(snapshot)
        fields = {**vars(rounded), "returning": returning}
        key = repr({name: _in_order(value) for name, value in fields.items()})
        if key not in self._plans:
            if len(self._plans) >= MAX_PLANS:
                self._plans.clear()
            self._plans[key] = (self._planner.plan_return if returning else self._planner.plan)(rounded)
        return self._plans[key]

    def _rounded(self, snapshot: Snapshot) -> Snapshot:
        network, now_s, curve = self._network, snapshot.now_s, self._network.site.cold_load
        forgotten_s = curve.hold_s + 8 * curve.decay_s

        def longer(dark_s: float) -> float:
            return min(curve.full_after_s, math.ceil(dark_s / GRAIN_S) * GRAIN_S)

        def younger(age_s: float) -> float:
            """Decay is not rounded: a start that only seemed overloaded would license a real overload."""
            return 0.0 if age_s < curve.hold_s else age_s

        return replace(
            snapshot,
            now_s=0.0,
            tripped=frozenset(),
            blocked=dict.fromkeys(snapshot.blocked, "is blocked"),
            generation_off=frozenset(der for der in snapshot.generation_off if network.ders[der].normally_closed),
            dark_since={
                load: -longer(now_s - since) if load in snapshot.outage else 0.0
                for load, since in snapshot.dark_since.items()
            },
            pickups={
                load: Pickup(-younger(now_s - pickup.at_s), longer(pickup.dark_s))
                for load, pickup in snapshot.pickups.items()
                if now_s - pickup.at_s < forgotten_s
            },
        )


def _in_order(value: object) -> object:
    if isinstance(value, dict):
        return sorted(value.items())
    return sorted(value) if isinstance(value, frozenset) else value
