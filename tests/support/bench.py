"""The state machine on a bench: the real planner, a virtual clock, and a field that the test plays line by line."""

from dataclasses import replace

from gridmend.control.controller import Controller
from gridmend.control.effects import CheckRequest, Dropped, PlanRequest
from gridmend.control.events import Connected, Received, Started, Tick, dump_event, load_event
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command, Notice, PlanMessage
from gridmend.messages.wire import INBOUND

START_S = 1_800_000_000.0


class Bench:
    """Requests to the planner are answered at once, unless `solves` is false. Commands never are."""

    def __init__(self, planner, *, silent=(), **policy):
        site = planner.network.site
        policy = site.policy.model_copy(update={"mode": "automatic", "settle_s": 0} | policy)
        self.network = replace(planner.network, site=site.model_copy(update={"policy": policy}))
        self.planner, self.solves, self.may_break = planner, True, False
        self.controller, self.now_s = Controller(self.network), START_S
        self.effects, self.journal, self.retained, self._taken = [], [], {}, 0
        self.feed(Started("a"), Connected())
        for device in sorted(self.network.remote - set(silent)):
            if device in self.network.formers:
                self.say(f"der-status/{device}", available=True, running=False)
            elif device in self.network.regulators:
                self.say(f"tap-status/{device}", tap=self.network.regulators[device].normal_tap)
            else:
                self.status(device, "closed" if self.network.elements[device].normally_closed else "open")
            if device in self.network.grouped:
                self.status(device, group=self.network.grouped[device].normal_group)
        self.wait(5)

    def feed(self, *events):
        for event in events:
            effects = self.controller.handle(event, self.now_s)
            if self.controller.mattered:
                self.journal.append((dump_event(event), self.now_s))
            self.effects += effects
            assert self.may_break or all(getattr(it, "code", "") != "invariant-broken" for it in effects), effects
            for request in effects:
                if isinstance(request, PlanRequest | CheckRequest) and self.solves:
                    self.feed(request.answer(self.planner))

    def wait(self, span_s):
        end_s = self.now_s + span_s
        while (wake_at_s := self.controller.wake_at_s) is not None and wake_at_s <= end_s:
            self.now_s = max(self.now_s, wake_at_s)
            self.feed(Tick())
        self.now_s = end_s

    def say(self, topic, *, ago_s=0.0, retained=False, **fields):
        """Returns the event, so that it can be delivered again."""
        self.wait(0.001)
        kind, _, device = topic.partition("/")
        fields = {"ts": timestamp(self.now_s - ago_s), "device": device or None} | fields
        event = Received(INBOUND[kind].model_validate(fields), retained)
        if kind.endswith("status"):
            self.retained[topic] = replace(event, retained=True)
        self.feed(event)
        return event

    def status(self, device, state=None, **fields):
        return self.say(f"switch-status/{device}", state=state, **fields)

    def trip(self, device, **fields):
        event = self.say(f"switch-trip/{device}", **fields)
        self.status(device, "open")
        return event

    def strike(self, fault, tripped):
        self.trip(tripped)
        self.say(f"fault-location/{fault}")

    def ask(self, action, **fields):
        """Returns the answer's text."""
        self.say("operator", action=action, by="kim", **fields)
        return [notice.text for notice in self.all(Notice) if notice.code.startswith("operator-")][-1]

    def ack(self, result, **fields):
        command = self.all(Command)[-1]
        return self.say(f"ack/{command.device}", command_id=command.command_id, result=result, **fields)

    def obey(self):
        """Carry out the latest command."""
        command = self.all(Command)[-1]
        self.ack("done")
        if command.action in ("start", "stop"):
            self.say(f"der-status/{command.device}", running=command.action == "start")
        elif command.action == "group":
            self.status(command.device, group=command.value)
        elif command.action in ("open", "close"):
            self.status(command.device, "open" if command.action == "open" else "closed")

    def obey_all(self):
        """Returns all commands since the last look, up to the point where the agent waits for nothing but time."""
        while self.state.command_id:
            self.obey()
        return self.commands()

    def restart(self, run_id="b"):
        """SIGKILL, and a start from the journal alone."""
        self.controller = Controller(self.network)
        for stored, at_s in self.journal:
            self.controller.handle(load_event(*stored), at_s)
        self.feed(Started(run_id))

    def reconnect(self):
        self.feed(Connected(), *self.retained.values())

    def all(self, kind):
        return [effect for effect in self.effects if isinstance(effect, kind)]

    def commands(self):
        """Those sent since the last look."""
        sent = self.all(Command)
        new, self._taken = sent[self._taken :], len(sent)
        return [f"{command.action} {command.device}" for command in new]

    @property
    def state(self):
        return self.controller.state(self.now_s)

    @property
    def plan(self):
        return self.all(PlanMessage)[-1]

    @property
    def every_alarm(self):
        return [alarm.code for alarm in self.state.alarms]

    @property
    def alarms(self):
        """But for the two that nearly every incident has."""
        return [code for code in self.every_alarm if code not in ("lockout", "load-left-dark")]

    def reasons(self, zone):
        return [reason.code for reason in self.state.dark_reasons if f"{zone}_in" in reason.zones]

    def settle(self, span_s=30):
        """Obey and wait by turns. Returns all commands since the last look."""
        commands = []
        for _ in range(span_s):
            commands += self.obey_all()
            self.wait(1)
        return commands + self.obey_all()

    @property
    def dropped(self):
        return [effect.reason for effect in self.all(Dropped)]
