"""Says where a replay departs from what was recorded."""

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher

from gridmend.grid.plan import Step
from gridmend.messages.outbound import Command
from gridmend.replay.incident import describe


def in_words(operations: Sequence[Command | Step]) -> list[str]:
    return [describe(operation.device, operation.action, operation.value) for operation in operations]


def command_differences(recorded: Sequence[Command], replayed: Sequence[Command]) -> Iterator[str]:
    was, now = in_words(recorded), in_words(replayed)
    for change, was_from, was_to, now_from, now_to in SequenceMatcher(None, was, now, autojunk=False).get_opcodes():
        if change != "equal":
            first = recorded[was_from] if was_to > was_from else replayed[now_from]
            yield contrast(
                f"{first.ts:%Y-%m-%d %H:%M:%S %Z}: the agent sent",
                was[was_from:was_to],
                "the replay sends",
                now[now_from:now_to],
            )


def contrast(then: str, was: Sequence[str], instead: str, now: Sequence[str]) -> str:
    return f"{then} {', '.join(was) or 'nothing'}; {instead} {', '.join(now) or 'nothing'}"
