"""The manual keeps up with the code."""

import re
from pathlib import Path

from gridmend.control.incidents import TRANSITIONS
from gridmend.control.reasons.reason import KINDS
from gridmend.control.turn import SEVERITIES

ROOT = Path(__file__).parents[2]


def test_every_event_code_is_documented():
    page = (ROOT / "docs" / "messages.md").read_text(encoding="utf-8")
    assert [code for code in SEVERITIES if f"`{code}`" not in page] == []


def test_every_hold_and_permit_is_documented():
    page = (ROOT / "docs" / "safety.md").read_text(encoding="utf-8")
    assert [code for code in KINDS if not re.search(rf"^\| [^|]*`{code}`", page, re.MULTILINE)] == []


def test_the_diagram_of_an_incident_is_that_of_the_table():
    """On a failure, paste the expected lines into the page."""
    expected = [
        f"{old} --> {new}".replace("part-", "part_") + f": {', '.join(event for event in moves if moves[event] == new)}"
        for old, moves in TRANSITIONS.items()
        for new in dict.fromkeys(moves.values())
    ]
    page = (ROOT / "docs" / "safety.md").read_text(encoding="utf-8")
    assert re.findall(r"^    (\w+ --> .*)$", page, re.MULTILINE) == expected


def test_the_safety_page_cites_only_tests_that_exist():
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "docs" / "safety.md").read_text(encoding="utf-8")))
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(cited) > 20
    assert cited - set(re.findall(r"def (test_\w+)", sources)) == set()
