"""The phase, and what the agent waits for. It is put together here and nowhere else."""

from collections.abc import Mapping

from gridmend.control.incidents import RETURNING, UNREPAIRED
from gridmend.control.memory import Status
from gridmend.control.reasons.picture import Picture
from gridmend.control.reporting.figures import normal_kw, outage_and_restored_loads
from gridmend.control.switching.gate import Activity, Wait
from gridmend.grid.isolation import switches_to_isolate
from gridmend.messages.outbound import Phase

WORKING = ("planning", "isolating", "restoring", "returning")  # phases that go on with no help from outside

_WHILE_WAITING: Mapping[Activity, Phase] = {
    "stopped": "held",
    "awaiting-isolation": "awaiting-isolation",
    "planning": "planning",
    "awaiting-approval": "awaiting-approval",
}
# With nothing to do, the first of these holds that stands gives the phase.
_UNDER_HOLD: Mapping[str, Phase] = {
    "extent-unknown": "held",
    "reclosing": "locating",
    "not-located": "locating",
    "too-old": "held",
    "shed": "held",
    "aborted": "held",
}


def status_of(picture: Picture, wait: Wait | None) -> Status:
    memory = picture.memory
    if memory.link.state != "up":
        return Status("reading-field", "for the broker" if memory.link.state == "down" else "for the field to report")
    if wait is None:
        return _at_rest(picture)
    return Status(_WHILE_WAITING.get(wait.activity) or _at_work(picture), wait.reason, wait.until_s)


def _at_work(picture: Picture) -> Phase:
    memory = picture.memory
    run, sent = memory.work.live_run, memory.commands.outstanding
    if run is None and sent is None:  # between plans, until cold load has decayed
        return "returning" if memory.incidents.among(RETURNING) else _outcome(picture)
    if run and run.plan.kind == "return-to-normal":
        return "returning"
    step = sent.step if sent else run.remaining[0] if run else None
    return "isolating" if step and step.purpose == "isolate" else "restoring"


def _outcome(picture: Picture) -> Phase:
    return "restored" if normal_kw(picture, outage_and_restored_loads(picture)[1]) else "held"


def _at_rest(picture: Picture) -> Status:
    memory, observed = picture.memory, picture.to_isolate
    if memory.work.gave_up:
        return Status("held", memory.work.gave_up)
    for code, phase in _UNDER_HOLD.items():
        for hold in picture.coded(code):
            if hold.zones or hold.loads or memory.openings.open_at(hold.device or ""):
                return Status(phase, hold.text)
    if memory.incidents.among(UNREPAIRED):
        pending = switches_to_isolate(picture.network, observed)
        if pending and picture.turn.policy.isolation == "observe":
            return Status("awaiting-isolation", f"for others to open {', '.join(pending)}")
        return Status(_outcome(picture), _what_is_in_the_way(picture))
    if memory.incidents.among(RETURNING):
        return Status(_outcome(picture), "for the way back to be clear: the plan says what is in it")
    if memory.incidents.all:
        return Status(_outcome(picture), "for `return-to-normal`")
    for hold in picture.coded("fuse-blown"):
        return Status("held", hold.text)
    if faults := memory.standing_faults():
        return Status("held", f"a fault is reported on {faults[0]}, and explains no trip")
    if tripped := [opening.device for opening in memory.openings if opening.is_open and opening.kind != "deliberate"]:
        return Status("held", f"{tripped[0]} has tripped")
    return Status("normal")


def _what_is_in_the_way(picture: Picture) -> str | None:
    if not picture.observed.dark_since:
        return None
    if unknown := sum(position == "unknown" for position in picture.observed.positions.values()):
        return f"for reports: {unknown} positions are unknown"
    holds = [hold for hold in picture.coded("tagged", "live", "unit-running", "opened", "feeder-off") if hold.zones]
    if holds or _outcome(picture) == "held":
        return holds[0].text if holds else "nothing can be restored: the plan says why"
    return None
