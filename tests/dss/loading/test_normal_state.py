"""The normal state is the one that OpenDSS itself gives, however the open points are drawn."""

import math
import random

import numpy as np
import pytest

from gridmend.check.examine import check_site
from gridmend.dss.loading import reader
from gridmend.dss.loading.interpreter import read_script
from gridmend.dss.loading.reader import load_site
from gridmend.files.problems import Refusal
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from tests.support.engines import plain_opendss
from tests.support.feeders import Feeder, commands, plan_for
from tests.support.two_feeders import BASES, CIRCUIT, LINES, LOADS, MASTER, write_site

EQUIPMENT = """\
New Line.spur bus1=a4 bus2=s1 switch=yes
New Load.s1 bus1=s1 kv=12.47 kw=200
New Transformer.reg phases=3 buses=[b2 b3] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
New RegControl.reg transformer=reg winding=2 vreg=125 band=2 ptratio=60
New Load.b3 bus1=b3 kv=12.47 kw=400
New Capacitor.c bus1=a2 kv=12.47 kvar=600
"""
CAP_CONTROL = (
    "New CapControl.c capacitor=c element=Line.a12 terminal=2 type=voltage ptratio=60 onsetting={} offsetting=129"
)
CONTROLS = (
    "",
    "New SwtControl.{0} SwitchedObj=Line.{0} SwitchedTerm={1} {2}",
    "New Recloser.{0} MonitoredObj=Line.{0} MonitoredTerm={1} phasetrip=900 groundtrip=900 {2}",
    "New Relay.{0} MonitoredObj=Line.{0} MonitoredTerm={1} phasetrip=900 groundtrip=900 {2}",
    "New Fuse.{0} MonitoredObj=Line.{0} MonitoredTerm={1} RatedCurrent=900 {2}",
)
OPENINGS = ("", "Open Line.{0} 1", "Open Line.{0} 2", "Disable Line.{0}", "Line.{0}.enabled=no", "Open Line.{0} 1 2")
ENDINGS = (
    "Solve",
    "Set ControlMode=off",
    "Set ControlMode=static",
    "Set mode=snap",
    "Reset controls",
    "Solve mode=snap",
)


def random_model(seed):
    dice, lines = random.Random(seed), []
    for switch in ("tie", "spur"):
        control = dice.choice(CONTROLS)
        settings = ["", "", "Action=open", "Normal=open", "State=open", *["Action=open Lock=yes"] * ("Swt" in control)]
        if "Fuse" in control:  # `Action` would corrupt the memory of the plain engine
            settings[2] = "State=[open open open]"
        lines += [
            control.format(switch, dice.choice((1, 2)), dice.choice(settings)),
            dice.choice(OPENINGS).format(switch),
        ]
    lines += [
        CAP_CONTROL.format(dice.choice((110, 126))),
        dice.choice(("", "Open Capacitor.c 1", "Capacitor.c.states=[0]")),
    ]
    lines += dice.sample(ENDINGS, dice.randrange(3))
    dice.shuffle(lines)
    return CIRCUIT + LINES + LOADS + EQUIPMENT + BASES + "\n".join(lines) + "\n"


def assert_is_read_as_opendss_reads_it(site):
    network, flow = load_site(site)
    plain = plain_opendss(site.with_name("Master.dss"))
    for name in ("line.tie", "line.spur"):
        plain.Circuit.SetActiveElement(name)
        poles = [not (plain.CktElement.IsOpen(1, pole) or plain.CktElement.IsOpen(2, pole)) for pole in (1, 2, 3)]
        assert network.switches[name].normally_closed == (plain.CktElement.Enabled() and any(poles))
    plain.Transformers.Name("reg")
    plain.Transformers.Wdg(2)
    assert 1 + network.regulators["transformer.reg"].normal_tap * 0.00625 == pytest.approx(plain.Transformers.Tap())
    volts = dict(zip(plain.Circuit.AllNodeNames(), plain.Circuit.AllBusVMag(), strict=True))
    theirs = np.array([volts.get(f"{bus}.{phase}", 0.0) for bus, phase in flow.table.nodes]) / 12470 * math.sqrt(3)
    flow.solve(Snapshot(positions={"line.brk_a": "open", "line.tie": "closed"}))
    flow.reset()  # as before each plan
    ours = 0.95 - flow.solve(Snapshot()).stress[: len(theirs)]
    assert np.where(np.isfinite(ours), ours, 0.0) == pytest.approx(theirs, abs=5e-4)


@pytest.mark.parametrize("seed", range(30))
def test_any_way_to_draw_an_open_point_in_any_order_and_control_mode(tmp_path, seed):
    assert_is_read_as_opendss_reads_it(write_site(tmp_path, random_model(seed)))


@pytest.mark.parametrize("line", ["bus2=s phases=3", "bus2=s.1 phases=1"])
def test_a_fuse_is_opened_by_its_action_with_no_harm_to_the_engine(tmp_path, line):
    fuse = f"New Line.s bus1=a2 {line}\nNew Fuse.s MonitoredObj=Line.s Action=open\nSet mode=snap\n"
    site = write_site(tmp_path, MASTER + fuse)
    assert not any("action" in statement.text for statement in read_script(site.with_name("Master.dss")).statements)
    assert not load_site(site)[0].switches["line.s"].normally_closed


def reset_the_controls(engine):
    engine.Text.Command("set mode=snapshot")


def move_a_tap(engine):
    engine.Text.Command("regcontrol.reg.vreg=118")


def add_load(engine):
    engine.Text.Command("load.a4.kw=5000")


@pytest.mark.parametrize(
    ("mistake", "named"), [(reset_the_controls, "line.tie"), (move_a_tap, "transformer.reg"), (add_load, "a4|s1")]
)
def test_a_misreading_is_an_error_that_names_its_object(tmp_path, monkeypatch, mistake, named):
    solve = reader.solve_normal_state
    monkeypatch.setattr(reader, "solve_normal_state", lambda engine, script: mistake(engine) or solve(engine, script))
    recloser = "New Recloser.tie MonitoredObj=Line.tie phasetrip=200\n"
    with pytest.raises(Refusal, match=rf"^({named})\S*: .* OpenDSS") as refusal:
        load_site(write_site(tmp_path, MASTER.replace(BASES, EQUIPMENT + recloser + BASES)))
    assert [problem.code for problem in refusal.value.problems] == ["misread"]


def test_a_feeder_that_runs_on_spare_nodes_is_refused_and_not_taken_for_dead(tmp_path):
    spur = "New Line.s1 bus1=a4.1.2.3 bus2=s.4.5.6\nNew Line.s2 bus1=s.4.5.6 bus2=t.1.2.3\nNew Load.t bus1=t kw=50\n"
    with pytest.raises(Refusal, match="t: it is live in OpenDSS"):
        load_site(write_site(tmp_path, MASTER.replace(BASES, spur + BASES)))


def test_a_cable_that_is_open_at_one_end_stays_charged(tmp_path):
    cable = "Edit Line.tie r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=400 c0=400 length=30\n"
    site = write_site(tmp_path, MASTER.replace(BASES, cable + BASES))
    plain = plain_opendss(site.with_name("Master.dss"))
    assert load_site(site)[1].normal_reading.voltage_max_pu == pytest.approx(max(plain.Circuit.AllBusMagPu()), abs=1e-4)


@pytest.mark.parametrize(
    ("ending", "code", "is_closed"),
    [
        ("New SwtControl.t SwitchedObj=Line.tie Action=open Lock=yes", "not-opened", True),
        ("New SwtControl.t SwitchedObj=Line.tie Action=open\nSet ControlMode=off", "not-opened", True),
        ("New Recloser.t MonitoredObj=Line.tie phasetrip=900 groundtrip=900 Normal=open", "not-opened", True),
        ("Open Line.tie 1\nNew Recloser.t MonitoredObj=Line.tie phasetrip=900", "reclosed", True),
        ("New SwtControl.t SwitchedObj=Line.tie\nOpen Line.tie 1\nSet mode=daily", "reclosed", True),
        ("New Recloser.t MonitoredObj=Line.tie\nSolve", "tripped-on-load", False),
        ("Open Line.tie 1 2", "open-pole", True),
    ],
)
def test_a_position_that_the_author_cannot_have_meant_is_said(tmp_path, caplog, ending, code, is_closed):
    site = write_site(tmp_path, CIRCUIT + LINES + LOADS + BASES + ending)
    assert load_site(site)[0].switches["line.tie"].normally_closed == is_closed
    assert "warning: line.tie: " in caplog.text
    assert (code, "line.tie") in [(problem.code, problem.object) for problem in check_site(site).problems]


def test_with_controls_off_a_tap_stays_where_it_is_in_every_state(tmp_path):
    network, flow = load_site(write_site(tmp_path, MASTER.replace(BASES, EQUIPMENT + BASES) + "Set ControlMode=off"))
    assert flow.solve(Snapshot(load_scale=dict.fromkeys(range(len(network.zones)), 3.0))).converged
    assert flow.control_state().taps == {"transformer.reg": 0}


def test_a_generator_in_service_behind_an_open_breaker_does_not_spoil_the_solution(tmp_path):
    feeder = Feeder().chain("a", 100, 300).tie("brk_g", "a2", "g").load("g", 5)
    planner = feeder.add("new generator.g bus1=g kv=12.47 kw=800").planner(tmp_path)
    assert planner.network.ders["generator.g"].zone not in feeds(planner.network, Snapshot())
    assert commands(plan_for(planner, "line.a2")) == ["open line.sw_a2", "close line.brk_a"]


@pytest.mark.parametrize(
    "idle",
    [
        "new storage.s bus1=alone kv=12.47 kva=100",
        "new generator.g bus1=g kv=12.47 kw=100\nnew line.g bus1=a2 bus2=g switch=yes enabled=no",
        "new transformer.r buses=[a2 r] kvs=[12.47 12.47] enabled=no\nnew regcontrol.r transformer=r winding=2",
    ],
)
def test_equipment_that_leaves_opendss_with_no_voltage_at_all_is_set_aside(tmp_path, idle):
    planner = Feeder().chain("a", 100, 300).add(idle).planner(tmp_path)
    assert planner.network.buses["a2"].kv == pytest.approx(12.47)
    assert planner.power_flow.normal_reading.voltage_min_pu == pytest.approx(1.0, abs=0.001)


def test_check_goes_on_when_the_normal_state_has_no_solution(tmp_path):
    heavy = "Edit Load.a4 kw=5e8 vminpu=0 vlowpu=0\nNew Line.odd bus1=a2 bus2=nowhere switch=yes enabled=no\n"
    checkup = check_site(write_site(tmp_path, MASTER + heavy))
    found = {problem.code: problem.object for problem in checkup.problems}
    assert not checkup.usable
    assert "cannot-load" in found
    assert (found["tie-to-nowhere"], found["no-solution"], checkup.contents.loads) == ("line.odd", "load.a4", 3)
