"""A program that was written for a release still finds every name that it used."""

import json
import subprocess
import sys

import pytest

from tests.release import surface
from tests.release.released import RELEASE, SITE, SITES
from tests.support.millbrook import gridmend
from tests.support.rig import Rig

PINNED = json.loads((RELEASE / "surface.json").read_text())


def lost(part, offered):
    assert PINNED[part]
    return sorted(set(PINNED[part]) - set(offered))


@pytest.mark.parametrize("part", ["command_line", "programs", "schemas", "topics"])
def test_no_command_flag_variable_topic_or_field_is_gone(part):
    assert lost(part, getattr(surface, part)()) == []


@pytest.mark.parametrize("part", ["event_codes", "variables", "routes"])
def test_the_source_still_has_every_code_variable_and_route(part):
    assert lost(part, surface.literals()) == []


def test_no_input_has_gained_a_field_that_old_senders_lack():
    offered, pinned = set(surface.schemas()), set(PINNED["schemas"])
    added = {name for name in offered - pinned if " " not in name and name.rpartition(".")[0] in pinned}
    from_the_agent = tuple(f"messages/{topic}." for topic in ("command", "plan", "state", "event", "agent"))
    assert {
        name for name in added if f"{name} is optional" not in offered and not name.startswith(from_the_agent)
    } == set()


@pytest.mark.parametrize("command", ["check", "study"])
def test_json_results_keep_their_keys(command, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert lost(command, surface.keys_of(json.loads(gridmend(command, SITE, "--json").stdout), command)) == []


def test_a_running_agent_serves_every_metric(tmp_path):
    with Rig(tmp_path, SITE) as rig:
        agent = rig.start()
        assert lost("metrics", surface.metrics(agent.get("/metrics")[1])) == []


def test_a_program_on_the_python_api_prints_what_it_did():
    done = subprocess.run([sys.executable, RELEASE / "program.py", SITES], capture_output=True, text=True)
    assert done.stdout == (RELEASE / "program.txt").read_text(), done.stderr
