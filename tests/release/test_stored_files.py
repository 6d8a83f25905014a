"""Site files, plans, logs and exported journals that users stored with a release open whole."""

import json

import pytest

import gridmend
from tests.release import surface
from tests.release.released import RELEASE, SITE, SITES
from tests.support import millbrook


@pytest.mark.parametrize("name", ["site", "kepware", "sparkplug", "bare-values"])
def test_a_site_file_of_each_dialect_passes_check_with_every_point_bound(name):
    done = millbrook.gridmend("check", SITES / f"{name}.toml", "--json")
    problems = json.loads(done.stdout)["problems"]
    assert done.returncode == 0
    assert [problem for problem in problems if problem["severity"] == "error" or "point" in problem["code"]] == []


def test_a_stored_plan_loses_nothing():
    stored = json.loads((RELEASE / "plan.json").read_text())
    plan = gridmend.Plan.model_validate(stored)
    assert plan.model_dump(mode="json", exclude_unset=True) == stored
    assert all(step.device in gridmend.switching_order(plan) for step in plan.steps)


@pytest.mark.parametrize("log", sorted(path.name for path in (SITES / "logs").iterdir()))
def test_a_log_is_read_whole_and_restores_no_less(log):
    was = json.loads((RELEASE / "summaries" / f"{log}.json").read_text())
    now = gridmend.replay(SITE, SITES / "logs" / log).summary()
    assert set(surface.keys_of(was, "")) <= set(surface.keys_of(now, ""))
    assert (now["format"], now["events"], now["skipped"]) == (1, was["events"], 0)
    for before, after in zip(was["incidents"], now["incidents"], strict=True):
        assert (after["faults"], after["tripped"]) == (before["faults"], before["tripped"])
        assert after["restored_kw"] >= before["restored_kw"] - 1


def test_an_exported_journal_replays_to_its_last_line():
    """Decisions may differ from the recorded ones, and the replay then says so."""
    lines = [json.loads(line) for line in (RELEASE / "journal.jsonl").read_text().splitlines()]
    run = gridmend.replay(SITE, RELEASE / "journal.jsonl")
    assert (run.answered_by, run.skipped) == ("journal", 0)
    assert run.events == sum(line["kind"] == "input" for line in lines)
    assert [incident.faults for incident in run.incidents] == [("line.mill_road",)]
    sent = [(line["body"]["action"], line["body"]["device"]) for line in lines if line["name"] == "command"]
    assert run.differences or [(command.action, command.device) for command in run.commands] == sent
