import json
import os
import subprocess
import sys

import pytest

from gridmend.sim.demo_site import DEMO_SITE
from tests.support.feeders import Feeder


@pytest.fixture
def site(tmp_path):
    return Feeder().chain("a", 100, 200).chain("b", 400).tie("tie", "a2", "b1").write(tmp_path)


def gridmend(*arguments, **environment):
    command = [sys.executable, "-m", "gridmend", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_the_switching_order(site):
    title, _, *lines = gridmend("plan", site, "--fault", "Line.A1").stdout.splitlines()
    assert title == "Fault on line.a1; line.brk_a tripped."
    assert lines[:11] == [
        "",
        "Step  Time  Action  Device      Restored  Lowest V  Loading  Why",
        "   1   2 s  open    line.sw_a2      0 kW  1.000 pu       2%  isolate the fault",
        "   2   4 s  close   line.tie      200 kW  1.000 pu       3%  supply 200 kW from zone b1_in",
        "",
        "Restores 200 kW of 300 kW (67%), and 1 of 2 customers.",
        "Stays dark: 100 kW (1 customer) in zone a1_in: in the faulted area.",
        "Interrupts nobody who has supply.",
        "Tightest margins: line.brk_b at 3% of its limit after step 2; 1.000 pu at bus b1 after step 1.",
        "Protection: NOT CHECKED, as the site has no settings.",
        "Loading: model.",
    ]


def test_the_json_plan_and_the_report(site, tmp_path):
    done = gridmend("plan", site, "--fault", "line.a1", "--outage-s", 60, "--json", "--report", tmp_path / "plan.html")
    plan = json.loads(done.stdout)
    assert (plan["format"], plan["tripped"], plan["outage_s"], plan["restored_kw"]) == (1, ["line.brk_a"], 60, 200)
    assert [(step["at_s"], step["action"], step["device"]) for step in plan["steps"]] == [
        (2, "open", "line.sw_a2"),
        (4, "close", "line.tie"),
    ]
    assert "line.sw_a2" in (tmp_path / "plan.html").read_text()


def test_nothing_to_restore_is_a_success(site):
    done = gridmend("plan", site, "--fault", "line.b1", "--fault", "line.a1")
    assert (done.returncode, done.stderr) == (0, "")
    assert "no usable tie or grid-forming unit reaches it" in done.stdout


def test_an_unknown_element_is_one_clear_message(site):
    done = gridmend("plan", site, "--fault", "line.a11")
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr == "gridmend: the model has no element 'line.a11'. Did you mean 'line.a1'?\n"


def test_a_name_that_the_locale_cannot_spell_is_escaped(tmp_path):
    site = Feeder().chain("a", 100).switch("sw_é", "a1", "x").load("x", 50).write(tmp_path)
    done = gridmend("plan", site, "--fault", "load.x", PYTHONIOENCODING="ascii")
    assert "line.sw_\\xe9" in done.stdout


def test_a_time_of_day_takes_the_load_from_the_profile():
    def basis_and_outage_kw(at):
        plan = json.loads(gridmend("plan", DEMO_SITE, "--fault", "line.mill_road", "--at", at, "--json").stdout)
        return plan["loading_basis"], plan["outage_kw"]

    assert basis_and_outage_kw("3:00") == ("profile at 03:00", pytest.approx(0.4 * 2050))
    assert basis_and_outage_kw("2026-07-01T20:00+02:00") == ("profile at 18:00", 2050)
    refused = gridmend("plan", DEMO_SITE, "--fault", "line.mill_road", "--at", "teatime")
    assert (refused.returncode, "is not a time" in refused.stderr) == (2, True)


def test_no_summary_in_the_help_is_cut_off():
    commands = gridmend("--help", COLUMNS="80").stdout.partition("Commands:")[2]
    assert "return-to-normal" in commands and "..." not in commands
