"""Replays an exported journal: the same inputs at the same times must give the same decisions."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from gridmend.control.controller import Controller
from gridmend.control.effects import CheckRequest, Planning, PlanRequest, Request
from gridmend.control.events import Checked, Event, Planned
from gridmend.control.turn import SEVERITIES
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command, Notice, PlanMessage
from gridmend.replay.chronicle import Chronicle
from gridmend.replay.differences import contrast, in_words
from gridmend.replay.logs.reader import JournalLine, JournalLog
from gridmend.replay.logs.records import Progress
from gridmend.service.entries import Entry, Output


class JournalRun:
    """The controller is given the recorded plans, so that the recorded answers of the field still fit its commands.

    Each plan is also made again, and compared with the recorded one.
    """

    def __init__(self, network: Network, planner: Planning, chronicle: Chronicle) -> None:
        self.events = 0
        self.now_s = 0.0
        self.differences: list[str] = []
        self._network, self._planner, self._chronicle = network, planner, chronicle
        self._controller = Controller(network)
        self._request: Request | None = None
        self._recorded: list[Output] = []
        self._replayed: list[Output] = []
        self._line = 0

    def play(self, log: JournalLog, progress: Progress) -> None:
        for line in log.lines:
            if isinstance(line.item, Command | PlanMessage | Notice):
                if not isinstance(line.item, Notice) or line.item.code in SEVERITIES:  # the others are the shell's
                    self._recorded.append(line.item)
                continue
            self._compare_decisions()
            self._line, self.now_s = line.line, line.at_s
            if isinstance(line.item, Entry):
                self._take_checkpoint(line, line.item)
            else:
                self._take_input(line.item)
                progress(f"replayed {self.events:,} events, up to {timestamp(self.now_s):%Y-%m-%d %H:%M %Z}")
        self._compare_decisions()

    def _take_checkpoint(self, line: JournalLine, checkpoint: Entry) -> None:
        """A periodic one repeats what the entries before it led to, and taking it would hide a difference."""
        if not self.events or checkpoint.name != "periodic":
            try:
                self._controller = Controller(self._network, checkpoint.body)
            except InputError as error:
                raise InputError(f"line {line.line} of the journal does not fit this site: {error}") from error

    def _take_input(self, event: Event) -> None:
        self.events += 1
        if isinstance(event, Planned | Checked) and self._request and self._request.request_id == event.request_id:
            self.differences += self._second_opinion(self._request, event)
        try:
            effects = self._controller.handle(event, self.now_s)
        except LookupError as error:  # a recorded plan names equipment that this model lacks
            raise InputError(f"line {self._line} of the journal does not fit this site: it names {error}.") from error
        self._chronicle.follow(self._controller, effects, self.now_s)
        for effect in effects:
            if isinstance(effect, PlanRequest | CheckRequest):
                self._request = effect
            elif isinstance(effect, Command | PlanMessage | Notice):
                self._replayed.append(effect)

    def _second_opinion(self, request: Request, recorded: Planned | Checked) -> Iterator[str]:
        if isinstance(request, PlanRequest) and isinstance(recorded, Planned):
            request = replace(request, prepared=recorded.prepared)
        match recorded, request.answer(self._planner):
            case Planned(plan=was), Planned(plan=now) if in_words(was.steps) != in_words(now.steps):
                yield contrast(f"{self._place()}: the plan was", in_words(was.steps), "it is now", in_words(now.steps))
            case Checked(problems=found), Checked(problems=finds) if bool(found) != bool(finds):
                yield contrast(f"{self._place()}: the power flow found", found, "it now finds", finds)

    def _compare_decisions(self) -> None:
        was, now = ([_gist(output) for output in outputs] for outputs in (self._recorded, self._replayed))
        self._recorded, self._replayed = [], []
        if sorted(was) != sorted(now):
            only_was, only_now = list(Counter(was) - Counter(now)), list(Counter(now) - Counter(was))
            self.differences.append(
                contrast(f"{self._place()}: the agent decided", only_was, "the replay decides", only_now)
            )

    def _place(self) -> str:
        return f"line {self._line}, {timestamp(self.now_s):%Y-%m-%d %H:%M:%S %Z}"


def _gist(output: Output) -> str:
    """What was decided, without ids and wording, which a later version may change."""
    if isinstance(output, Command):
        return in_words([output])[0]
    if isinstance(output, PlanMessage):
        return f"{output.kind} plan of {len(output.steps)} steps {output.status}"
    return f"event {output.code} {output.device or ''}".rstrip()
