"""What operators have asked for that lasts: the mode, a pause, and which requests have been handled."""

from dataclasses import dataclass, field

from gridmend.control.switching.run import digest
from gridmend.control.turn import NEVER_S
from gridmend.grid.site import Mode
from gridmend.messages.inbound import Operator

MAX_REMEMBERED = 1024


@dataclass
class Orders:
    mode: Mode
    site_mode: Mode  # when the site file's mode is changed, it overrules `set-mode`
    paused_by: str | None = None
    newest_s: dict[str, float] = field(default_factory=dict)  # by subject
    handled: dict[str, float] = field(default_factory=dict)  # recent requests, so that each counts once

    def is_new(self, request: Operator) -> bool:
        mark = digest(request.model_dump_json())
        if mark in self.handled:
            return False
        self.handled = dict([*self.handled.items(), (mark, request.ts_s)][-MAX_REMEMBERED:])
        return True

    def note_accepted(self, request: Operator, now_s: float) -> None:
        self.newest_s[request.subject] = max(min(request.ts_s, now_s), self.newest_s.get(request.subject, NEVER_S))

    def pause(self, by: str | None) -> None:
        self.paused_by = by

    def set_mode(self, mode: Mode) -> None:
        self.mode = mode

    def follow_site_file(self, mode: Mode) -> None:
        if mode != self.site_mode:
            self.mode = self.site_mode = mode
