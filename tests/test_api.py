import re
import subprocess
import sys
from pathlib import Path

import pytest

import gridmend
from gridmend.sim.demo_site import DEMO_SITE

ROOT = Path(__file__).parents[1]


def test_the_example_in_the_manual_prints_what_the_manual_says():
    code, output = re.findall(r"```\w*\n(.*?)```", (ROOT / "docs" / "python-api.md").read_text(), re.DOTALL)[:2]
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True).stdout == output


def test_a_site_may_be_a_path_and_a_fault_one_name():
    plan = gridmend.plan(DEMO_SITE, "Line.Mill_Road", tripped="line.brk_mill", outage_s=30)
    assert (plan.faults, plan.tripped, plan.outage_s) == (("line.mill_road",), ("line.brk_mill",), 30)
    assert "Restores" in gridmend.switching_order(plan)


def test_bad_input_raises_one_kind_of_error(tmp_path):
    with pytest.raises(gridmend.InputError, match=r"absent\.toml"):
        gridmend.load_site(tmp_path / "absent.toml")


def test_importing_the_package_loads_neither_opendss_nor_the_solver():
    script = "import sys, gridmend; print({'pyomo', 'opendssdirect'} & sys.modules.keys())"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


def test_replay_stays_a_function_whichever_is_imported_first():
    script = "import gridmend.replay.incident, gridmend, pickle; print(pickle.loads(pickle.dumps(gridmend.replay)))"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.startswith("<function")
