"""Learns what another version, or the agent on another model, did after its last checkpoint.

Its decisions cannot be made again, so its recorded commands and plans are taken as facts.
"""

from gridmend.control.events import Event, Received
from gridmend.control.memory import Memory
from gridmend.control.trips.areas import area_below
from gridmend.control.turn import Turn
from gridmend.grid.plan import Step
from gridmend.grid.transitions import operate
from gridmend.messages.inbound import FaultLocation, FieldMessage
from gridmend.messages.outbound import Command, Notice, PlanMessage


def take_output(turn: Turn, memory: Memory, output: Command | PlanMessage | Notice) -> None:
    if isinstance(output, Notice):
        _take_notice(turn, memory, output)
    elif isinstance(output, Command):
        _take_command(turn, memory, output)
    elif all(step.device in turn.network.remote for step in output.steps):
        memory.work.recall(output)


def _take_command(turn: Turn, memory: Memory, command: Command) -> None:
    if command.device not in turn.network.remote:
        return
    run, step = memory.work.live_run, Step(at_s=0, device=command.device, action=command.action, value=command.value)
    before = memory.history.likely
    after = operate(turn.network, before, step.device, step.action, step.value)
    if run and run.plan_id == command.plan_id and run.sent == command.step - 1 < len(run.plan.steps):
        step = run.remaining[0]
        memory.work.note_sent(turn, run, before, after)
    memory.commands.doubt_outstanding()
    zones = area_below(turn.network, memory.history, step.device) if step.action in ("close", "start") else {}
    memory.commands.record(turn, command, step, memory.devices[step.device], zones, run.incident_id if run else None)


def _take_notice(turn: Turn, memory: Memory, notice: Notice) -> None:
    name, stops = notice.device, memory.stops
    if notice.code == "incident-opened" and notice.incident_id:
        memory.incidents.rename_latest(notice.incident_id)
    if name is None or name in turn.network.elements:
        return
    if what := {"fault-located": "fault", "device-locked": "lock"}.get(notice.code):
        stops.note_unmapped(name, what)
    elif notice.code in ("fault-cleared", "fault-passed"):
        stops.settle_unmapped(name, "fault")
    elif notice.code == "operator-accepted" and notice.action in ("tag", "set-mode"):
        stops.note_unmapped(name, "tag" if notice.action == "tag" else "mode")
    elif notice.code == "operator-accepted" and notice.action == "withdraw":
        stops.settle_unmapped(name, "fault")


def take_refused(turn: Turn, memory: Memory, event: Event) -> None:
    """It counted when it was written, so the model has changed since."""
    message = event.message if isinstance(event, Received) else None
    if not isinstance(message, FieldMessage) or message.device in turn.network.elements:
        return
    if isinstance(message, FaultLocation):
        what, stands = "fault", message.state == "located"
    elif (tagged := getattr(message, "tagged", None)) is not None:
        what, stands = "tag", tagged
    else:
        return
    if stands:
        memory.stops.note_unmapped(message.device, what)
    else:
        memory.stops.settle_unmapped(message.device, what)
