"""The agent's sentences quote its commands and codes, for programs and terminals. A page shows them in words."""

import re
from typing import get_args

from gridmend.messages.inbound import OperatorAction

_IN_WORDS: dict[str, str] = {
    "return-to-normal": "Return to normal",
    "set-mode": "Set mode",
    "switch-status": "status",
    "switch-trip": "trip report",
    "voltage-status": "voltage report",
    "tap-status": "tap report",
    "der-status": "generator status",
    "fault-location": "fault location",
    "fault-indicator": "fault indicator report",
    "measurement": "measurement",
    "ack": "acknowledgement",
    "untag": "Lift tag",
    "tag": "Hang tag",
    **{action: action.capitalize() for action in get_args(OperatorAction) if action.isalpha() and "tag" not in action},
}
_SETTINGS = {
    "solve_limit_s": "the time limit",
    "max_transfer_s": "the site's policy",
    "[devices] may_energise": "the site file",
    "its ts ": "its time ",
}
_QUOTED = re.compile(r"`([^`]*)`")
_CLEARED_CODE = re.compile(r"(?<=^No longer so) \([a-z-]+\)")


def without_codes(text: str) -> str:
    text = _QUOTED.sub(lambda quoted: _IN_WORDS.get(quoted[1]) or quoted[1], _CLEARED_CODE.sub("", text))
    for setting, words in _SETTINGS.items():
        text = text.replace(setting, words)
    return text
