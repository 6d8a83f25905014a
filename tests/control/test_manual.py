"""The manual keeps up with the code."""

import re
from pathlib import Path

from gridmend.control.turn import SEVERITIES

ROOT = Path(__file__).parents[2]


def test_every_event_code_is_documented():
    page = (ROOT / "docs" / "messages.md").read_text(encoding="utf-8")
    assert [code for code in SEVERITIES if f"`{code}`" not in page] == []


def test_the_safety_page_cites_only_tests_that_exist():
    cited = set(re.findall(r"`(test_\w+)`", (ROOT / "docs" / "safety.md").read_text(encoding="utf-8")))
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert len(cited) > 20
    assert cited - set(re.findall(r"def (test_\w+)", sources)) == set()
