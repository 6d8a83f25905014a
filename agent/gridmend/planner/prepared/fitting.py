"""Judges a prepared plan against the real state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from gridmend.grid.consequences import interruptions_in
from gridmend.grid.interlocks import refusal
from gridmend.grid.isolation import barred_zones, faulted_area, switches_to_isolate
from gridmend.grid.network import Network
from gridmend.grid.plan import DarkArea, Plan, Step
from gridmend.grid.prepared import OUTLOOK_LASTS_S, Prepared, is_load_alike, load_change
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import is_moot, operate
from gridmend.grid.wiring import wiring

_SAME_LOAD = 0.99  # of what was planned for: with less, more might fit than a plan that met a limit restores
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Fit:
    network: Network
    prepared: Prepared
    real: Snapshot

    @cached_property
    def _isolated(self) -> list[Step]:
        """The isolating steps that have been taken since the trip."""
        isolating = (step for step in self.prepared.plan.steps if step.purpose == "isolate")
        return [step for step in isolating if self.real.position(self.network, step.device) == "open"]

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """Those that are left, timed from now."""
        step_s, left, taken = self.network.site.policy.step_s, [], 0
        for step in self.prepared.plan.steps:
            if step in self._isolated:
                taken += 1
            else:
                left.append(step.model_copy(update={"at_s": round(step.at_s - taken * step_s, 6)}) if taken else step)
        return tuple(left)

    @cached_property
    def _expected(self) -> Snapshot:
        start = self.prepared.start
        return replace(start, positions={**start.positions, **{step.device: "open" for step in self._isolated}})

    @cached_property
    def _states(self) -> list[Snapshot] | None:
        """The real state, and that after each step. None if a step is refused, or has been taken already."""
        states = [self.real]
        for step in self.steps:
            why = refusal(self.network, states[-1], step.device, step.action, step.value, step.then_open)
            if why or is_moot(self.network, states[-1], step):
                return None
            states.append(operate(self.network, states[-1], step.device, step.action, step.value))
        return states

    @property
    def is_allowed(self) -> bool:
        """Whether it isolates the real fault, and passes the interlocks."""
        if self._states is None:
            return False
        isolated = self._states[sum(step.purpose == "isolate" for step in self.steps)]
        return self.network.site.policy.isolation == "observe" or not switches_to_isolate(self.network, isolated)

    @cached_property
    def is_same_case(self) -> bool:
        """Whether the same circuit has the same load dark, and every step is allowed."""
        network, then, now = self.network, self._expected, self.real
        return (
            wiring(network, then) == wiring(network, now)
            and then.dark_since.keys() == now.dark_since.keys()
            and (then.outage, then.restored) == (now.outage, now.restored)
            and faulted_area(network, then) == faulted_area(network, now)
            and self.is_allowed
        )

    @cached_property
    def is_best(self) -> bool:
        """Whether a search from the real state has nothing more to work with than the one that made this plan."""
        network, then, now, plan = self.network, self._expected, self.real, self.prepared.plan
        if not (self.is_same_case and is_load_alike(then, now)) or plan.cut_short:
            return False
        if plan.outlook and abs(now.now_s - then.now_s) > OUTLOOK_LASTS_S:
            return False
        was_as_free = all(now.why_inoperable(network, device) for device in {*then.blocked, *then.tagged})
        was_as_free &= barred_zones(network, then).keys() <= barred_zones(network, now).keys()
        has_more_room = load_change(then, now)[0] < _SAME_LOAD or bool(then.pickups)
        return was_as_free and not (has_more_room and any(area.cause == "limit" for area in plan.dark))

    @cached_property
    def is_verified(self) -> bool:
        """Whether its steps have passed AC power flow on this circuit, with load that was as large and as cold."""
        then, now, curve = self._expected, self.real, self.network.site.cold_load
        if not self.is_same_case or load_change(then, now)[1] > self.prepared.spare_load + _ROUNDING:
            return False
        allowed_s = self.prepared.spare_s + len(self._isolated) * self.network.site.policy.step_s
        outages_s = {(then.now_s - then.dark_since[it], now.now_s - now.dark_since[it]) for it in self._picked_up}
        return all(curve.factor(now_s) <= curve.factor(then_s + allowed_s) for then_s, now_s in outages_s) and all(
            now.cold_factor(self.network, load) <= then.cold_factor(self.network, load) for load in now.pickups
        )

    @property
    def _picked_up(self) -> set[str]:
        return self.real.dark_since.keys() - (self._states or [self.real])[-1].dark_since.keys()

    def as_plan(self) -> Plan:
        """For a plan that `is_verified`. Its voltages and loadings stay those of the load that it was prepared for."""
        network, real, plan, states = self.network, self.real, self.prepared.plan, self._states or [self.real]
        figures = {"steps": self.steps, "interruptions": interruptions_in(network, states, self.steps)}
        if real.load_scale != self.prepared.start.load_scale:
            return plan.model_copy(update=figures | self._at_the_real_load(states))
        return plan.model_copy(update=figures)

    def _at_the_real_load(self, states: Sequence[Snapshot]) -> dict[str, object]:
        network, real = self.network, self.real
        dark_kw = dict.fromkeys((zone.name for zone in network.zones), 0.0)
        for load in sorted(states[-1].dark_since):
            dark_kw[network.zones[network.loads[load].zone].name] += real.normal_kw(network, load)

        def resized(area: DarkArea) -> DarkArea:
            return area.model_copy(update={"kw": round(sum(dark_kw[zone] for zone in area.zones), 1)})

        return {
            "outage_kw": round(real.outage_kw(network), 1),
            "restored_kw": round(states[-1].restored_kw(network), 1),
            "steps": tuple(
                step.model_copy(update={"restored_kw": round(state.restored_kw(network), 1)})
                for step, state in zip(self.steps, states[1:], strict=True)
            ),
            "dark": tuple(map(resized, self.prepared.plan.dark)),
        }
