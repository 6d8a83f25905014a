"""What can go wrong around the agent, and the operator who watches it."""

from collections.abc import Callable
from datetime import timedelta
from functools import partial
from random import Random
from typing import get_args

from gridmend.control.events import InhibitCode, Inhibited, Permitted
from gridmend.messages.inbound import FaultLocation, Operator, SwitchStatus, SwitchTrip
from gridmend.messages.outbound import Notice, PlanMessage
from gridmend.sim.failures.clock import Clock
from gridmend.sim.failures.gateway import Gateway
from gridmend.sim.failures.shell import Shell


class Troubles:
    def __init__(self, gateway: Gateway, shell: Shell, clock: Clock, random: Random) -> None:
        self._gateway, self._shell, self._clock, self._random = gateway, shell, clock, random
        self._truth, self._network = gateway.truth, shell.network
        self.approved: set[str] = set()
        self.is_inhibited = False
        self.kinds: list[Callable[[], None]] = [
            self.strike,
            self.hide_a_fault,
            self.reclose,
            self.shed_load,
            self.lose_a_source,
            self.open_by_hand,
            self.tag,
            self.go_local,
            self.lose_a_position,
            self.fall_silent,
            self.lose_a_unit,
            self.derate_a_unit,
            self.crash,
            self.cut_the_link,
            self.forbid_commands,
            self.send_stale_news,
            self.pause,
        ]
        shell.on_plan, shell.on_notice = self._consider, self._hear

    # The operator

    def request(self, action: str, **fields: str) -> None:
        ts = self._gateway.stamp()
        self._shell.publish(Operator.model_validate({"ts": ts, "action": action, "by": "operator", **fields}))

    def _consider(self, plan: PlanMessage) -> None:
        if plan.status == "proposed":
            self._clock.after(self._random.uniform(1, 20), partial(self.approve, plan.plan_id))

    def approve(self, plan_id: str) -> None:
        self.approved.add(plan_id)
        self.request("approve", plan_id=plan_id)

    def _hear(self, notice: Notice) -> None:
        if notice.code == "operator-accepted" and notice.device:
            self._truth.lift(notice.device)

    def pause(self) -> None:
        self.request(self._random.choice(["pause", "abort"]))
        self._later(partial(self.request, "resume"))

    # The network

    def _later(self, action: Callable[[], object]) -> None:
        self._clock.after(self._random.uniform(1, 90), action)

    def _pick(self, names: list[str]) -> str | None:
        free = sorted(set(names) - self._gateway.moving - self._gateway.unknown)
        return self._random.choice(free) if free else None

    def _line_in(self, zones: set[int]) -> str | None:
        network = self._network
        zones = zones - {source.zone for source in network.sources.values()}
        return self._pick([name for name in network.branches if network.zones_of(name) <= zones])

    def _closed_breaker(self) -> str | None:
        switches = self._network.switches
        live = [name for name in switches if self._truth.closed[name] and switches[name].zones[0] in self._truth.live]
        return self._pick([name for name in live if switches[name].protective])

    def _add_fault(self, zones: set[int]) -> str | None:
        fault = self._line_in(zones)
        if not fault or fault in self._truth.faults:
            return None
        self._clock.note(f"FAULT {fault}")
        self._truth.faults.add(fault)
        self._truth.hidden.add(fault)
        return fault

    def strike(self) -> None:
        if fault := self._add_fault(self._truth.live):
            self._gateway.protect()
            self._clock.after(self._random.choice([0, 0, 0, 3, 20]), partial(self._gateway.locate, fault))

    def hide_a_fault(self) -> None:
        self._add_fault(set(range(len(self._network.zones))) - self._truth.live)

    def reclose(self) -> None:
        if device := self._closed_breaker():
            self._gateway.trip(device, lockout=False)
            self._clock.after(self._random.uniform(0.5, 5), partial(self._close_by_hand, device))

    def shed_load(self) -> None:
        if device := self._closed_breaker():
            self._gateway.trip(device, self._random.choice(["underfrequency", "load-shed"]))

    def lose_a_source(self) -> None:
        if device := self._closed_breaker():
            self._gateway.trip(device, "loss-of-source")

    def open_by_hand(self) -> None:
        # To open a switch that has ignored an `open` looks just like its obeying late.
        told = {command.device: command.action for command in self._gateway.commands.values()}
        closed = [name for name in self._network.switches if self._truth.closed[name]]
        if device := self._pick([name for name in closed if told.get(name) != "open"]):
            self._gateway.move_by_hand(device, False)
            if self._random.random() < 0.5:
                self._later(partial(self._close_by_hand, device))

    def _close_by_hand(self, device: str) -> None:
        truth, gateway = self._truth, self._gateway
        if truth.closed[device] or device in gateway.moving | gateway.unknown:
            return
        if truth.is_safe_to_close(device):
            gateway.move_by_hand(device, True)
        elif device in gateway.trips:
            gateway.trips[device] = "fault", True
            gateway.announce(gateway.status(device))

    def _for_a_while(self, flags: set[str], names: list[str]) -> None:
        def set_flag(device: str, change: Callable[[str], None]) -> None:
            self._clock.note(f"FLAG {change.__name__} {device}")
            change(device)
            self._gateway.announce(self._gateway.status(device))

        if device := self._pick(names):
            set_flag(device, flags.add)
            self._later(partial(set_flag, device, flags.discard))

    def tag(self) -> None:
        self._for_a_while(self._truth.tagged, list(self._network.switches))

    def go_local(self) -> None:
        self._for_a_while(self._gateway.local, list(self._network.remote))

    def lose_a_position(self) -> None:
        self._for_a_while(self._gateway.unknown, list(self._network.switches))

    def fall_silent(self) -> None:
        self._for_a_while(self._gateway.unpolled, list(self._network.remote))

    def lose_a_unit(self) -> None:
        if unit := self._pick([name for name in self._network.formers if self._truth.closed[name]]):
            self._clock.note(f"LOST {unit}")
            self._truth.move(unit, False, self._clock.now_s, is_trip=True)
            self._truth.lift(unit)
            self._gateway.local.add(unit)
            self._gateway.announce(self._gateway.status(unit))

    def derate_a_unit(self) -> None:
        if unit := self._pick(list(self._network.formers)):
            self._truth.p_max_kw[unit] = self._network.formers[unit].p_max_kw / 2
            self._truth.tolerate(self._clock.now_s)
            self._gateway.announce(self._gateway.status(unit))

    # The agent and its messages

    def _interrupt(self, begin: Callable[[], None], *ends: Callable[[], None]) -> None:
        if not self._shell.is_connected or self.is_inhibited:
            return

        def end() -> None:
            self._clock.note("BACK")
            self._gateway.last_excuse_s = self._clock.now_s
            for action in ends:
                action()

        self._clock.note("GAP")
        self._gateway.last_excuse_s = self._clock.now_s
        begin()
        self._clock.after(self._random.uniform(0.2, 40), end)

    def crash(self) -> None:
        self._interrupt(self._shell.crash, self._shell.start, self._shell.connect)

    def cut_the_link(self) -> None:
        if self._random.random() < 0.5:
            self._interrupt(partial(self._shell.disconnect, False), self._shell.connect)
        else:
            self._interrupt(partial(self._shell.disconnect, True), self._restart_the_broker)

    def _restart_the_broker(self) -> None:
        for location in self._gateway.located.values():
            self._shell.publish(location, retain=True)
        self._shell.connect()
        self._clock.after(self._random.uniform(0, 15), self._gateway.report_all)

    def forbid_commands(self) -> None:
        code: InhibitCode = self._random.choice(get_args(InhibitCode))

        def inhibit(is_inhibited: bool) -> None:
            self.is_inhibited = is_inhibited
            self._shell.feed(Inhibited(code, "it is simulated") if is_inhibited else Permitted(code))

        self._interrupt(partial(inhibit, True), partial(inhibit, False))

    def send_stale_news(self) -> None:
        """All of these are false, and all must be ignored."""
        device, now = self._random.choice(sorted(self._network.switches)), self._gateway.stamp()
        old, wrong = now - timedelta(hours=1), "open" if self._truth.closed[device] else "closed"
        for ts in (old, now + timedelta(hours=1)):
            self._shell.publish(SwitchStatus.model_validate({"ts": ts, "device": device, "state": wrong}))
        if self._truth.normal[device]:
            self._shell.publish(SwitchTrip(ts=old, device=device))
        self._shell.publish(Operator(ts=old, action="release", device=device, by="nobody"))
        self._shell.publish(FaultLocation(ts=now, device="line.nowhere"))
