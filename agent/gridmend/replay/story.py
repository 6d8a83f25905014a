"""Tells what the agent publishes as a story, a line at a time."""

from collections.abc import Iterator

from gridmend.grid.plan import Step
from gridmend.messages.outbound import Command, Notice, PlanMessage
from gridmend.replay.incident import EntryKind, describe

UNTOLD = ("incident-opened", "command-done", "plan-completed")  # the lines round them say as much
KINDS: dict[str, EntryKind] = {
    "trip": "trip",
    "fault-located": "fault",
    "fault-cleared": "fault",
    "fault-passed": "fault",
    "moved-by-others": "field",
    "command-rejected": "field",
    "command-failed": "field",
    "command-timed-out": "field",
    "plan-superseded": "plan",
    "operator-accepted": "operator",
    "operator-refused": "operator",
}


class Story:
    def __init__(self) -> None:
        self.plan: PlanMessage | None = None
        self.command: Command | None = None

    def step_of(self, command: Command) -> Step:
        """The step of the plan that a command carries out. One that undoes a transfer may have none."""
        if self.plan and self.plan.plan_id == command.plan_id and 0 < command.step <= len(self.plan.steps):
            step = self.plan.steps[command.step - 1]
            if (step.device, step.action) == (command.device, command.action):
                return step
        return Step(at_s=0, device=command.device, action=command.action, value=command.value)

    def tell(self, message: object) -> Iterator[tuple[EntryKind, str]]:
        match message:
            case PlanMessage():
                earlier, self.plan = self.plan, message
                if earlier is None or earlier.plan_id != message.plan_id:
                    yield "plan", _outline(message) + (", and waits for approval" * (message.status == "proposed"))
            case Command():
                self.command, why = message, self.step_of(message).why
                yield "command", describe(message.device, message.action, message.value) + (f": {why}" if why else "")
            case Notice() if message.code not in UNTOLD:
                yield KINDS.get(message.code, "alarm" if message.severity == "alarm" else "notice"), message.text


def _outline(plan: PlanMessage) -> str:
    if not plan.steps:
        return "Nothing can be gained by switching" + "".join(
            f"; {area.kw:,.0f} kW: {area.why}" for area in plan.dark[:3]
        )
    steps = f"{len(plan.steps)} step{'s' * (len(plan.steps) != 1)}"
    if plan.kind == "isolation":
        return f"A plan of {steps} isolates the fault"
    if plan.kind == "return-to-normal":
        return f"A plan of {steps} returns to the normal state"
    if plan.kind == "relief":
        return f"A plan of {steps} relieves {plan.relieves}"
    return f"A plan of {steps} restores {plan.restored_kw:,.0f} of {plan.outage_kw:,.0f} kW"
