"""A standby: it holds the active agent's last replica, and what it has overheard since."""

from collections.abc import Callable

from gridmend.gateways import Packet
from gridmend.messages.inbound import Inbound
from gridmend.messages.wire import parse_inbound
from gridmend.service.standby.replica import ROUTINE_EVERY_S, Overheard, mark_of
from gridmend.sim.agenda import Agenda


class Standby:
    def __init__(self, site_name: str, agenda: Agenda, checkpoint: Callable[[], str]) -> None:
        self._site_name, self._agenda, self._checkpoint = site_name, agenda, checkpoint
        self.is_alone = self._is_routine_due = False
        self.replica = ""
        self.last_heard: int | None = None  # by the replica
        self.overheard = Overheard()
        self.heard_alone: list[tuple[Inbound, float]] = []  # each with when it was sent
        self._active_heard: int | None = None
        self.replicated_s = self._alone_since_s = 0.0

    def lose_the_active_agent(self) -> None:
        self.is_alone, self._alone_since_s, self.heard_alone = True, self._agenda.now_s, []

    def follow(self, *, is_routine: bool) -> None:
        """The active agent's state has changed."""
        if not is_routine:
            self._replicate()
        elif not self._is_routine_due:
            self._is_routine_due = True
            self._agenda.after(ROUTINE_EVERY_S, self._replicate)

    def _replicate(self) -> None:
        self._is_routine_due = False
        if not self.is_alone:
            self.replica, self.last_heard = self._checkpoint(), self._active_heard
            self.replicated_s = self._agenda.now_s

    def overhear(self, packet: Packet, sent_s: float) -> None:
        """Call just before the active agent, if there is one, gets the same message."""
        message, now_s = parse_inbound(self._site_name, packet.topic, packet.payload), self._agenda.now_s
        mark = mark_of(packet.topic, packet.payload)
        self.overheard.add(message, mark, now_s, self._alone_since_s if self.is_alone else now_s)
        if self.is_alone:
            self.heard_alone.append((message, sent_s))
        else:
            self._active_heard = mark
