"""What operators have asked for that lasts: the modes, a pause, tags, and which requests have been handled."""

from collections.abc import Container
from dataclasses import dataclass, field

from gridmend.control.turn import NEVER_S
from gridmend.grid.site import Mode
from gridmend.grid.wiring import digest
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import Operator
from gridmend.messages.outbound import OperatorTag

MAX_REMEMBERED = 1024


@dataclass
class Orders:
    mode: Mode
    site_mode: Mode  # when the site file's mode is changed, it overrules `set-mode`
    paused_by: str | None = None
    feeder_modes: dict[str, Mode] = field(default_factory=dict)  # by the feeder's breaker
    tags: list[OperatorTag] = field(default_factory=list)  # oldest first
    newest_s: dict[str, float] = field(default_factory=dict)  # by subject
    handled: dict[str, float] = field(default_factory=dict)  # recent requests, so that each counts once

    def is_new(self, request: Operator) -> bool:
        mark = digest(request.model_dump_json())
        if mark in self.handled:
            return False
        self.handled = dict([*self.handled.items(), (mark, request.ts_s)][-MAX_REMEMBERED:])
        return True

    def note_accepted(self, subject: str, at_s: float) -> None:
        self.newest_s[subject] = max(at_s, self.newest_s.get(subject, NEVER_S))

    def pause(self, by: str | None) -> None:
        self.paused_by = by

    def set_mode(self, mode: Mode) -> None:
        self.mode = mode

    def set_feeder_mode(self, head: str, mode: Mode) -> None:
        """No feeder is freer than the site, so `automatic` only takes its own mode away."""
        modes = sorted({**self.feeder_modes, head: mode}.items())
        self.feeder_modes = {name: its_mode for name, its_mode in modes if its_mode != "automatic"}

    def hang_tag(self, device: str, by: str, note: str | None, now_s: float) -> None:
        """An operator has one tag on a device for each note."""
        if not any((it.device, it.by, it.note) == (device, by, note) for it in self.tags):
            self.tags.append(OperatorTag(device=device, by=by, note=note, since=timestamp(now_s)))

    def lift_tag(self, device: str, by: str) -> OperatorTag | None:
        """That operator's oldest or, as after a change of shift, the oldest of anyone's."""
        found = min((it for it in self.tags if it.device == device), key=lambda it: it.by != by, default=None)
        if found:
            self.tags.remove(found)
        return found

    def forget_all_but(self, known: Container[str]) -> None:
        """For a model that has changed."""
        self.tags = [tag for tag in self.tags if tag.device in known]
        self.feeder_modes = {head: mode for head, mode in self.feeder_modes.items() if head in known}

    def follow_site_file(self, mode: Mode) -> None:
        if mode != self.site_mode:
            self.mode = self.site_mode = mode
