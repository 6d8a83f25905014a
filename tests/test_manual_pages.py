"""The manual's links lead somewhere, and it names every command and setting."""

import re
from pathlib import Path

import pytest
from typer.main import get_command

from gridmend.cli.main import build_app
from gridmend.grid.site import Site

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors_of(page):
    titles = re.findall(r"^#+ (.*)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for link in re.findall(r"\]\(([^)]+)\)", prose_of(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors_of(target)):
            broken.append(link)
    assert broken == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name}) |" not in readme] == []


def test_every_command_and_option_is_documented():
    commands = get_command(build_app()).commands
    words = {f"gridmend {name}" for name in commands}
    words |= {(option.secondary_opts or option.opts)[0] for it in commands.values() for option in it.params}
    assert sorted(word for word in words if word.startswith(("--", "gridmend")) and word not in MANUAL) == []


def test_every_setting_is_documented():
    schema = Site.model_json_schema()
    keys = {key for table in (schema, *schema["$defs"].values()) for key in table.get("properties", ())}
    assert len(keys) > 80
    assert sorted(key for key in keys if not re.search(rf"[`\[. ]{key}[`\]. ]", MANUAL)) == []
