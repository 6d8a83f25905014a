"""The crews: they locate, tag, isolate by hand, repair and do planned switching, and never do anything unsafe."""

from collections.abc import Iterable
from random import Random

from gridmend.messages.inbound import FaultLocation
from gridmend.sim.failures.gateway import Gateway
from gridmend.sim.failures.heard import Fact
from gridmend.sim.failures.judge import Judge
from gridmend.sim.failures.link import Link
from gridmend.sim.failures.transcript import Transcript


class Crews:
    def __init__(self, judge: Judge, gateway: Gateway, link: Link, log: Transcript, random: Random) -> None:
        self._judge, self._gateway, self._link, self._log, self._random = judge, gateway, link, log, random
        self._books, self._field, self._network = judge.books, judge.books.field, judge.books.network
        self._agenda = self._field.agenda
        self.reported: set[str] = set()  # locations that stand, true or not
        self.opened: set[str] = set()
        self.has_moved_a_tie = False  # the way back is then no longer the agent's alone
        self.planned: tuple[str, str] | None = None  # the tie that is closed, and the switch that is open
        self._withdrawn: dict[str, FaultLocation] = {}

    def locate(self, element: str) -> None:
        self._log.note(f"CREW locates {element}")
        self.reported.add(element)
        self._withdrawn.pop(element, None)
        self._link.publish_natively(FaultLocation(ts=self._field.telemetry.stamp(), device=element))

    def withdraw(self, element: str) -> None:
        """Report it as cleared."""
        self._log.note(f"CREW clears {element}")
        self.reported.discard(element)
        self._books.restored.clear()
        self._withdrawn[element] = FaultLocation(ts=self._field.telemetry.stamp(), device=element, state="cleared")
        self._link.publish_natively(self._withdrawn[element])

    def tell_all(self) -> None:
        """Locate every fault, take back what was wrong, and repeat what may have been lost."""
        faults = self._field.snapshot.faults.difference(self._network.sources)
        for message in self._withdrawn.values():
            self._link.publish_natively(message)
        for fault in sorted(faults):
            if not self._judge.heard.has(fault, "located", self._books.struck_s[fault]):
                self.locate(fault)
        for element in sorted(self.reported - faults):
            self.withdraw(element)
        self._withdrawn.clear()

    def mark(self, device: str, fact: Fact, is_set: bool) -> None:
        """Tag a device, put it in local control, or let its position become unknown; or undo that."""
        field = self._field
        devices = self._books.marks[fact]
        if is_set == (device in devices):
            return
        self._log.note(f"FIELD {device} is {'' if is_set else 'no longer '}{fact}")
        (devices.add if is_set else devices.discard)(device)
        self._books.marked_s[device, fact] = self._books.disturbed_s = self._agenda.now_s
        self._books.awkward.add(device)
        if device not in self._gateway.moving:
            self._gateway.publish([field.status(device, self._agenda.now_s)])

    def unmark_all(self) -> None:
        for fact, devices in self._books.marks.items():
            for device in sorted(devices):
                self.mark(device, fact, False)

    def open(self, device: str) -> None:
        if self._books.closed[device] and device not in self._gateway.moving:
            self.opened.add(device)
            self._move(device, False)

    def close_if_safe(self, device: str) -> None:
        books, graph = self._books, self._books.graph
        after = books.closed | {device: True}
        barred = {zone for fault in self._field.snapshot.faults for zone in self._network.zones_of(fault)}
        barred.update(zone for tag in self._field.tagged for zone in self._judge.covered_by(tag))
        joined = graph.reach(self._network.zones_of(device), after.__getitem__)
        is_safe = barred.isdisjoint(joined.keys() - books.fed.keys()) and graph.loops(after) <= graph.loops(
            books.closed
        )
        if is_safe and not books.closed[device] and not self._gateway.moving:
            self._move(device, True)

    def carry_out(self, device: str, *, closed: bool) -> None:
        """A step of the agent's order. The switch has no contacts to report it, so the operator must."""
        self.has_moved_a_tie = True
        self._gateway.publish()
        said = self._field.move_by_hand(device, closed, self._agenda.now_s)
        self._gateway.publish([message for message in said if message.device != device])
        (self.opened.discard if closed else self.opened.add)(device)
        self._books.excuse_opening(device)

    def _move(self, device: str, closed: bool) -> None:
        self.has_moved_a_tie |= not (self._books.resting[device] and self._books.normal[device])
        self._gateway.publish()
        self._gateway.publish(self._field.move_by_hand(device, closed, self._agenda.now_s))
        if closed:
            self.opened.discard(device)

    def edge_of(self, faults: Iterable[str]) -> list[str]:
        return sorted(self._books.graph.edge(zone for fault in faults for zone in self._network.zones_of(fault)))

    def isolate(self) -> None:
        """Open every dark switch around the located faults."""
        for device in self.edge_of(self._field.snapshot.faults & self.reported):
            if not self._network.zones_of(device) & self._books.fed.keys():
                self.open(device)

    def open_what_failed_to_trip(self) -> None:
        self._field.equipment.defects.clear()
        for device in sorted(self._field.targets.keys() & self._network.switches.keys()):
            self.open(device)

    def repair(self) -> None:
        field = self._field
        for fault in sorted(field.snapshot.faults):
            is_located = self._judge.heard.has(fault, "located", self._books.struck_s[fault])
            self._gateway.publish()
            said = field.repair(fault, self._agenda.now_s)
            self._gateway.publish([message for message in said if not isinstance(message, FaultLocation)])
            self._books.note_repair(fault, is_located)
            self.withdraw(fault)
        for device, target in sorted(field.targets.items()):
            if target.cause == "loss-of-source":
                self.withdraw(device)
            elif target.fault and target.fault not in self._withdrawn:  # the patrol finds that it has gone
                self.withdraw(target.fault)

    def put_back(self, *, everything: bool) -> None:
        """Close what the crews opened. With `everything`, make before break to the state before the incident."""
        books = self._books
        for device in sorted(self.opened):
            if books.resting[device]:
                self.close_if_safe(device)
        for unit in sorted(self._field.snapshot.running) if everything else ():
            self._move(unit, False)
        for closed in (True, False) if everything else ():
            for device in (*self._network.switches, *self._network.loads):
                if books.resting[device] == closed != books.closed[device]:
                    self._move(device, closed)
        for name, relay in self._network.grouped.items() if everything else ():
            if self._field.snapshot.group(self._network, name) != relay.normal_group:
                self._field.operate(name, "group", "hand", relay.normal_group)
                books.groups_left = dict(self._field.snapshot.groups)
                self._gateway.publish([self._field.status(name, self._agenda.now_s)])
        self.opened = {device for device in self.opened if not books.closed[device]}

    def go_home(self) -> None:
        self.opened.clear()
        self._withdrawn.clear()
        self.has_moved_a_tie = False

    def choose_planned_switching(self) -> tuple[str, str] | None:
        """A tie to close and a switch to open after it, so that nothing goes dark."""
        books, switches = self._books, self._network.switches
        pairs = [
            (tie, name)
            for tie in switches
            for name, switch in switches.items()
            if not books.closed[tie] and books.closed[name] and not switch.protective
            if len(books.graph.fed(books.closed | {tie: True, name: False})) == len(books.fed)
        ]
        pairs = [(tie, name) for tie, name in pairs if self._keeps_radial(tie, name)]
        return self._random.choice(pairs) if pairs else None

    def _keeps_radial(self, closing: str, opening: str) -> bool:
        books = self._books
        return books.graph.loops(books.closed | {closing: True, opening: False}) <= books.graph.loops(books.closed)

    def switch_as_planned(self, device: str, closed: bool) -> None:
        self._books.resting[device] = closed
        self._move(device, closed)
        self.has_moved_a_tie = False
