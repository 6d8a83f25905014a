"""The one exception to rule 2: a listed switch may close one loop, for a bounded time."""

import math

from gridmend.messages.outbound import Command
from gridmend.sim.failures.books import LATE_S, Books
from gridmend.sim.failures.excuses import Excuse, Excuses


class Loops:
    def __init__(self, books: Books, excuses: Excuses) -> None:
        self._books, self._excuses, self._network, self._agenda = books, excuses, books.network, books.field.agenda
        policy = self._network.site.policy
        # To hear of the close, to give up on the opening, and to undo the close.
        self.limit_s = self._network.site.closed_transition.max_loop_s + policy.ack_timeout_s + 3 * LATE_S
        self._closing: str | None = None
        self._members: set[str] = set()  # the switches that would open it
        self._began_s = -math.inf
        self._stood = False

    def may_close(self, device: str) -> bool:
        books = self._books
        on_grid = books.graph.fed(books.closed | dict.fromkeys(self._network.formers, False))
        is_only_one = books.graph.loops(books.closed) <= books.graph.loops(books.normal)
        return device in self._network.paralleling and is_only_one and on_grid.keys() >= self._network.zones_of(device)

    def begin(self, device: str) -> float:
        """Returns how long it may last."""
        books = self._books
        looped = books.closed | {device: True}
        self._members = {
            name
            for name in self._network.paralleling
            if looped[name] and len(books.graph.fed(looped | {name: False})) == len(books.fed)
        }
        self._closing, self._began_s, self._stood = device, self._agenda.now_s, True
        return self.limit_s

    def stands(self) -> bool:
        books = self._books
        is_looped = books.graph.loops(books.closed) > books.graph.loops(books.normal)
        return is_looped and self._closing is not None and books.closed[self._closing]

    def has_just_ended(self) -> bool:
        stood, self._stood = self._stood, self.stands()
        return stood and not self._stood

    def is_overdue(self, close: Command) -> bool:
        return (
            self.stands()
            and close.device == self._closing
            and self._agenda.now_s >= self._began_s + self.limit_s - 1e-6
        )

    def excuse(self) -> Excuse | None:
        """Something has got in the way since the last look, or the agent knows no switch that it may open."""
        books = self._books
        is_disturbed = (
            books.disturbed_s > self._agenda.now_s - self.limit_s - self._network.site.policy.operate_timeout_s
        )
        return Excuse.DISTURBED_LOOP if is_disturbed or self._closing in books.awkward else None

    def excuse_for_opening_both(self, device: str) -> Excuse | None:
        """The planned opening did not answer in time, so the agent undid the close. Both then took effect."""
        policy, sent = self._network.site.policy, self._excuses.last_commands
        opened = [
            name
            for name in self._members
            if name in sent and sent[name].action == "open" and sent[name].ts_s >= self._began_s
        ]
        is_recent = self._agenda.now_s < self._began_s + self.limit_s + 2 * policy.operate_timeout_s
        is_undone = device in opened and self._closing in opened and len(opened) > 1
        return Excuse.UNDONE_LOOP if is_recent and is_undone and not self._books.awkward.isdisjoint(opened) else None
