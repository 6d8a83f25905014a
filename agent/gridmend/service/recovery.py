"""Rebuilds the controller from a journal's last checkpoint and the entries after it."""

from collections.abc import Sequence

from gridmend.control.controller import Controller
from gridmend.control.effects import Dropped, Effect
from gridmend.grid.network import Network
from gridmend.messages.outbound import Command, Notice, PlanMessage
from gridmend.service.entries import Entry


def played_back(network: Network, entries: Sequence[Entry]) -> Controller | None:
    """The very controller that wrote them, or None if this version on this model would have decided otherwise."""
    controller = Controller(network)
    replayed: list[Effect] = []
    for entry in entries:
        if entry.kind == "checkpoint":
            controller = Controller(network, entry.body)
        elif entry.kind == "input":
            try:
                effects = controller.handle(entry.event(), entry.at_s)
            except LookupError:  # a recorded plan names equipment that this model lacks
                return None
            if not controller.mattered and any(isinstance(effect, Dropped) for effect in effects):
                return None  # it counted when it was written
            replayed += effects
    recorded = [entry.output() for entry in entries if entry.kind == "output"]
    return controller if _decisions(replayed) == _decisions(recorded) else None


def _decisions(effects: Sequence[Effect]) -> list[object]:
    def gist(effect: Effect) -> object:
        match effect:
            case Command():
                return effect.command_id, effect.device, effect.action, effect.value
            case PlanMessage():
                return effect.plan_id, effect.status
            case Notice() if effect.code in ("fault-located", "device-locked"):
                return effect.code, effect.device
        return None

    return list(filter(None, map(gist, effects)))


def recalled(network: Network, entries: Sequence[Entry]) -> Controller:
    """A controller that knows what the field said and what the agent sent, and will plan anew."""
    controller = Controller(network)
    for entry in entries:
        if entry.kind == "checkpoint":
            controller = Controller(network, entry.body)
        else:
            controller.recall(entry.event() if entry.kind == "input" else entry.output(), entry.at_s)
    return controller
