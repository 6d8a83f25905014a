"""Gaps in what the agent hears. After one, nothing is decided until the field has been read again."""

from gridmend.control import runs
from gridmend.control.devices import MAX_TRIP_AGE_S
from gridmend.control.memory import Link, Memory, Status
from gridmend.control.turn import Turn

READ_S = 0.5  # retained messages come at once, but nothing marks their end
QUIET_S = 0.25
MAX_READ_S = 10.0


def lose(turn: Turn, memory: Memory, since_s: float) -> None:
    """Nothing has been heard since `since_s`."""
    heard = {name for name, device in memory.devices.items() if device.heard_s is not None}
    awaited = (memory.link.awaited | heard) & turn.network.remote
    memory.link = Link("down", memory.link.since_s if memory.link.state == "down" else since_s, awaited=awaited)
    for name in heard:
        device = memory.devices[name]
        device.heard_s, device.gap_s = None, since_s if device.gap_s is None else device.gap_s
    memory.work.question = None
    if run := memory.live_run:
        run.verified_for = ""
    memory.status = Status("reading-field", "for the broker")


def regain(turn: Turn, memory: Memory) -> None:
    lose(turn, memory, turn.now_s)
    if turn.now_s - memory.link.since_s > MAX_TRIP_AGE_S:
        runs.end(turn, memory, "superseded", "the agent was out of touch for too long")
    elif memory.work.run:  # the broker may have lost the retained copy
        runs.publish(turn, memory, memory.work.run)
    memory.link = Link("reading", turn.now_s, awaited=memory.link.awaited)
    memory.status = Status("reading-field", "for the field to report")


def is_up(turn: Turn, memory: Memory) -> bool:
    link = memory.link
    if link.state == "reading":
        is_complete = all(memory.device(name).heard_s is not None for name in link.awaited)
        least_s = READ_S if is_complete else max(READ_S, turn.policy.ack_timeout_s)
        if not turn.before(min(max(link.since_s + least_s, link.last_report_s + QUIET_S), link.since_s + MAX_READ_S)):
            memory.link = Link("up", turn.now_s)
    return memory.link.state == "up"
