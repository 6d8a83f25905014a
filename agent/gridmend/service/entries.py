"""What the journal holds, and the JSON Lines in which it is exported."""

import json
from typing import Literal, NamedTuple, Self, get_args

from gridmend.control.events import Event, dump_event, load_event
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command, Notice, PlanMessage

FORMAT = 1

Kind = Literal["input", "output", "checkpoint"]
Output = Command | PlanMessage | Notice
_OUTPUTS: dict[str, type[Output]] = {model.topic: model for model in get_args(Output)}


class Entry(NamedTuple):
    """An input to the controller, a message that it decided on, or its whole state."""

    at_s: float  # the `now_s` that the controller was given
    kind: Kind
    name: str  # a checkpoint is "periodic", or "resume" if entries before it are left out
    body: str  # a JSON object

    @classmethod
    def of_input(cls, event: Event, at_s: float) -> Self:
        return cls(at_s, "input", *dump_event(event))

    @classmethod
    def of_output(cls, message: Output, at_s: float) -> Self:
        return cls(at_s, "output", message.topic, message.model_dump_json(exclude_none=True))

    @classmethod
    def from_line(cls, line: str) -> Self:
        """Read one exported line, or raise ValueError."""
        match json.loads(line):
            case {"journal": version} if version != FORMAT:
                raise ValueError(f"the journal has format {version!r}, and this version reads format {FORMAT}")
            case {"journal": _, "at_s": float(at_s) | int(at_s), "kind": kind, "name": str(name), "body": dict(body)}:
                if kind in get_args(Kind):
                    return cls(at_s, kind, name, json.dumps(body))
        raise ValueError("this is not a line of an exported journal")

    def to_line(self) -> str:
        head = {"journal": FORMAT, "ts": timestamp(self.at_s).isoformat(), "kind": self.kind, "name": self.name}
        if self.kind == "input":
            head["received"] = head["ts"]
        return json.dumps({**head, "at_s": self.at_s, "body": json.loads(self.body)})

    def event(self) -> Event:
        """The input that this entry records, or ValueError."""
        return load_event(self.name, self.body)

    def output(self) -> Output:
        """The message that this entry records, or ValueError."""
        if self.name not in _OUTPUTS:
            raise ValueError(f"there is no output {self.name!r}")
        return _OUTPUTS[self.name].model_validate_json(self.body)
