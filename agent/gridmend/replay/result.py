"""What a replay finds."""

from dataclasses import dataclass
from typing import Any, Literal

from gridmend.grid.network import Network
from gridmend.messages.outbound import Command, State
from gridmend.replay.incident import Incident

FORMAT = 1


@dataclass(frozen=True)
class Replay:
    network: Network
    answered_by: Literal["simulator", "journal"]  # where the answers to the commands came from
    events: int
    skipped: int  # lines that could not be used
    skipped_lines: tuple[str, ...]  # the first few, each with its cause
    commands: tuple[Command, ...]
    incidents: tuple[Incident, ...]
    differences: tuple[str, ...] | None  # from the recorded decisions; None if the log holds none
    waiting: str | None  # why the agent was not switching when the log ended
    state: State | None = None  # its last, once the log had ended and it had come to rest

    def summary(self) -> dict[str, Any]:
        """What `gridmend replay --json` prints."""
        return {
            "format": FORMAT,
            "site": self.network.name,
            "answered_by": self.answered_by,
            "events": self.events,
            "skipped": self.skipped,
            "skipped_lines": list(self.skipped_lines),
            "commands": [command.model_dump(mode="json", exclude_none=True) for command in self.commands],
            "incidents": [_incident_summary(incident) for incident in self.incidents],
            "differences": None if self.differences is None else list(self.differences),
            "waiting": self.waiting,
            "state": self.state and self.state.model_dump(mode="json", exclude_none=True),
        }


def _incident_summary(incident: Incident) -> dict[str, Any]:
    return {
        "began_at": incident.began_at and incident.began_at.isoformat(),
        "duration_s": round(incident.duration_s, 3),
        "faults": list(incident.faults),
        "tripped": list(incident.tripped),
        "outage_kw": round(incident.outage_kw, 1),
        "outage_customers": incident.outage_customers,
        "restored_kw": round(incident.restored_kw, 1),
        "restored_customers": incident.restored_customers,
        "still_dark_kw": round(incident.still_dark_kw, 1),
        "still_dark_customers": incident.still_dark_customers,
        "customer_minutes_lost": round(incident.customer_minutes_lost, 1),
        "restored_within": [_rounded(milestone._asdict()) for milestone in incident.milestones],
        "operations": [_rounded(operation._asdict()) for operation in incident.operations],
        "timeline": [_rounded(entry._asdict()) for entry in incident.timeline],
    }


def _rounded(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: round(value, 4) if isinstance(value, float) else value for name, value in fields.items()}
