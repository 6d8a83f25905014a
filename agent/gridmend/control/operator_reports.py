"""What operators report of the field: a fault's place, a tag, and where a crew has put a manual switch."""

from gridmend.control.facts import intake
from gridmend.control.facts.clocks import TOLERANCE_S, Stamp
from gridmend.control.memory import Memory
from gridmend.control.turn import RefusedError, Turn
from gridmend.grid.manual import is_manual
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import FaultLocation, Operator, SwitchStatus

_AFTER_S = 0.001  # so that it is newer than all that came in the same batch


def record(turn: Turn, memory: Memory, request: Operator) -> str:
    name = turn.network.element_named(request.device or "")
    if not is_manual(turn.network, name):
        raise RefusedError(f"{name} is not a manual switch" + ": it reports for itself" * (name in turn.network.remote))
    intake.take(turn, memory, SwitchStatus(ts=timestamp(turn.now_s), device=name, state=request.state), retained=False)
    return f"recorded {name} as {request.state}"


def locate(turn: Turn, memory: Memory, request: Operator) -> str:
    name = turn.network.element_named(request.device or "")
    memory.faults.take_operators_location(turn, name)
    return f"reported a fault on {name}"


def withdraw(turn: Turn, memory: Memory, request: Operator) -> str:
    """The location was a mistake. Unlike a repair, that leaves its trip unexplained."""
    name = turn.network.element_named(request.device or "")
    if name not in memory.faults.standing:
        is_flagged = name in memory.standing_faults()
        raise RefusedError(
            f"indicators point to {name}; report the fault's true place instead"
            if is_flagged
            else _no_fault(memory, name)
        )
    _require_later_than_the_location(memory, request, name)
    memory.faults.withdraw(turn, name)
    for opening in memory.openings:
        opening.evidence.withdraw(name)
    return f"withdrew the fault on {name}"


def clear(turn: Turn, memory: Memory, request: Operator) -> str:
    network, name = turn.network, turn.network.element_named(request.device or "")
    flagged = set(memory.standing_faults()).difference(memory.faults.standing)
    in_flagged_zone = any(network.zones_of(name) & network.zones_of(suspect) for suspect in flagged)
    was_standing, lost_sources = name in memory.faults.standing, len(memory.openings.lost_sources())
    if was_standing:
        _require_later_than_the_location(memory, request, name)
    at_s = turn.now_s + _AFTER_S
    if was_standing or in_flagged_zone or lost_sources:
        cleared = FaultLocation(ts=timestamp(at_s), device=name, state="cleared")
        intake.take_location(turn, memory, cleared, Stamp(at_s, at_s))
    if len(memory.openings.lost_sources()) < lost_sources:
        return f"reported that the source of {name} is back"
    if not (was_standing or in_flagged_zone):
        raise RefusedError(_no_fault(memory, name))
    return f"reported the fault on {name} as repaired"


def _no_fault(memory: Memory, name: str) -> str:
    standing = ", ".join(memory.standing_faults())
    return f"no fault stands on {name}" + f"; there is one on {standing}" * bool(standing)


def _require_later_than_the_location(memory: Memory, request: Operator, name: str) -> None:
    if request.ts_s < memory.faults.known[name].since_s - TOLERANCE_S:
        raise RefusedError("it is dated before that fault was located. Look again, and check this machine's clock")


def tag(turn: Turn, memory: Memory, request: Operator) -> str:
    name = turn.network.element_named(request.device or "")
    memory.orders.hang_tag(name, request.by, request.note, turn.now_s)
    return f"hung a tag on {name}" + f" ({request.note})" * bool(request.note)


def untag(turn: Turn, memory: Memory, request: Operator) -> str:
    """Each operator's tag is lifted by itself, so one crew's going home does not free what another works on."""
    name = turn.network.element_named(request.device or "")
    is_field_tag = memory.devices[name].tag.is_set
    lifted = memory.orders.lift_tag(name, request.by)
    if lifted is None:
        raise RefusedError(f"no operator has tagged {name}" + "; only the field can lift its own tag" * is_field_tag)
    left = [it.by for it in memory.orders.tags if it.device == name] + ["the field"] * is_field_tag
    whose = "the" if lifted.by == request.by else f"{lifted.by}'s"
    return f"lifted {whose} tag on {name}" + f"; it is still tagged by {', '.join(left)}" * bool(left)
