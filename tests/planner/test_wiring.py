"""Plans for networks that are wired as real ones are."""

import numpy as np
import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.grid.interlocks import refusal
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped
from tests.support.engines import plain_opendss
from tests.support.feeders import Feeder, after, commands, plan_for
from tests.support.wiring import POLES, bank, dead_link, fused_town, standby_unit, town

FORMER = {"generator.g": {"grid_forming": True, "p_max_kw": 900, "q_max_kvar": 500}}


@pytest.fixture(scope="module")
def fused(tmp_path_factory):
    return fused_town().planner(tmp_path_factory.mktemp("fused"))


@pytest.mark.parametrize(
    ("fault", "fuse", "kw"),
    [
        ("line.spur", "line.spur", 50),
        ("line.twig", "line.twig", 20),
        ("load.street", "line.cutout", 40),
        ("load.shop", "transformer.shop", 10),
        ("transformer.shop", "transformer.shop", 10),
    ],
)
def test_a_fault_behind_a_fuse_costs_only_its_lateral(fused, fault, fuse, kw):
    plan = plan_for(fused, fault)
    assert (plan.tripped, plan.outage_kw, plan.steps) == ((fuse,), kw, ())


def test_a_fault_on_a_cutout_itself_trips_the_breaker(fused):
    assert plan_for(fused, "line.cutout").tripped == ("line.brk_a",)


def test_a_line_whose_fuse_is_at_its_far_end_is_not_behind_it(tmp_path):
    feeder = town().line("spur", "a2", "s").load("s", 50).add("new fuse.f monitoredobj=line.spur monitoredterm=2")
    planner = feeder.planner(tmp_path)
    assert [plan_for(planner, fault).tripped for fault in ("line.spur", "load.s")] == [("line.brk_a",), ("line.spur",)]


def test_laterals_come_back_with_their_trunk(fused):
    plan = plan_for(fused, "line.a1")
    assert (commands(plan), plan.restored_kw) == (["open line.sw_a2", "close line.tie"], 600)


def test_a_fuse_is_not_counted_on_when_the_breaker_tripped_for_its_fault(fused):
    plan = plan_for(fused, "line.spur", tripped=["line.brk_a"])
    assert (commands(plan)[:2], plan.restored_kw) == (["open line.sw_a2", "open line.sw_a3"], 410)


def test_a_fuse_is_never_commanded_whatever_the_site_file_says(tmp_path):
    network = fused_town().planner(tmp_path, devices={"remote": ["line.*"]}).network
    assert refusal(network, Snapshot(), "line.cutout", "open") == "line.cutout is a fuse"


def test_a_tie_onto_a_single_phase_lateral_does_not_feed_the_trunk_through_its_fuse(tmp_path):
    feeder = Feeder().chain("a", 100, 200).chain("b", 100).line("spur", "a2.1", "s.1", phases=1)
    feeder.add("new fuse.f monitoredobj=line.spur").tie("tie", "s.1", "b1.1", phases=1)
    network = feeder.planner(tmp_path).network
    isolated = after(network, just_tripped(network, ["line.a1"]), "open line.sw_a2")
    assert "too few phases" in refusal(network, isolated, "line.tie", "close")


def test_a_recloser_on_a_plain_line_trips_beside_the_assumed_breakers(tmp_path):
    feeder = town().line("spur", "a2", "s").load("s", 50).add("new recloser.r monitoredobj=line.spur phasetrip=200")
    site = feeder.write(tmp_path)
    site.write_text('model = "model.dss"')
    assert protective(site) == {"line.brk_a", "line.brk_b", "line.spur"}


def protective(site):

    return {name for name, switch in load_site(site)[0].switches.items() if switch.protective}


def test_the_first_switch_below_each_substation_is_a_breaker(tmp_path):
    feeder = Feeder().add("edit vsource.source basekv=69").switch("hv", "src", "hv1").switch("onward", "hv1", "hv2")
    for name, bus in (("a", "hv1"), ("b", "hv2")):
        feeder.add(f"new transformer.{name} buses=[{bus} sub_{name}] conns=[delta wye] kvs=[69 12.47] kvas=[9000 9000]")
        feeder.chain(name, 100, 200, start=f"sub_{name}")
    feeder.add("new transformer.step buses=[a2 low] kvs=[12.47 4.16] kvas=[500 500]").switch("low", "low", "end")
    site = feeder.write(tmp_path)
    site.write_text('model = "model.dss"')
    assert protective(site) == {"line.hv", "line.brk_a", "line.brk_b"}


def test_the_poles_of_a_bank_close_back_to_back(tmp_path):
    plan = plan_for(bank().planner(tmp_path), "line.a1")
    assert (commands(plan), plan.restored_kw) == (["open line.sw_a2", *(f"close {pole}" for pole in POLES)], 500)


def test_poles_with_buses_and_leads_of_their_own_are_a_bank_too(tmp_path):
    feeder = Feeder().chain("a", 100, 500).chain("b", 100)
    for n in (1, 2, 3):
        feeder.line(f"in{n}", f"a2.{n}", f"x{n}.{n}", phases=1).line(f"out{n}", f"y{n}.{n}", f"b1.{n}", phases=1)
        feeder.tie(f"tie{n}", f"x{n}.{n}", f"y{n}.{n}", phases=1)
    assert plan_for(feeder.planner(tmp_path), "line.a1").restored_kw == 500


def test_a_bank_is_not_begun_unless_every_pole_can_follow(tmp_path):
    planner = bank().planner(tmp_path, devices={"remote": ["line.sw_*", "line.brk_*", *POLES[:2]]})
    plan = plan_for(planner, "line.a1")
    assert plan.restored_kw == 0
    assert "in a bank with line.tie3, which has no remote control" in plan.dark[-1].why


def test_a_neutral_that_runs_past_the_switches_joins_no_zones(tmp_path):
    feeder = town().line("n1", "a1.4", "a2.4", phases=1).line("n2", "a2.4", "b1.4", phases=1)
    feeder.add("new reactor.earth phases=1 bus1=a1.4 r=5 x=0", "new load.n bus1=a2.1.4 phases=1 kv=7.2 kw=10 kvar=0")
    plan = plan_for(feeder.planner(tmp_path), "line.a1")
    assert (plan.outage_kw, plan.restored_kw) == (610, 510)


def test_an_unearthed_system_is_judged_between_phases(tmp_path):
    feeder = Feeder().add("edit vsource.source basekv=69")
    feeder.add("new transformer.sub buses=[src sub] conns=[wye delta] kvs=[69 12.47] kvas=[9000 9000]")
    feeder.chain("a", 100, 500, start="sub").chain("b", 100, start="sub").tie("tie", "a2", "b1")
    feeder.add("batchedit load..* conn=delta", "new line.spur phases=2 bus1=a2.1.2 bus2=s.1.2 length=5 units=km")
    planner = feeder.planner(tmp_path)
    plain = plain_opendss(tmp_path / "model.dss")
    plain.Circuit.SetActiveBus("a2")
    assert min(plain.Bus.puVmagAngle()[::2]) < 0.9
    between_pu = np.abs(np.array(plain.Bus.VLL()).view(complex)) / 12470
    assert planner.power_flow.normal_reading.voltage_min_pu == pytest.approx(between_pu.min(), abs=2e-4)
    assert plan_for(planner, "line.a1").restored_kw == 500


def test_a_standby_unit_is_started_behind_its_breaker_and_then_closed_in(tmp_path):
    plan = plan_for(standby_unit().planner(tmp_path, der=FORMER), "line.a1")
    assert (commands(plan), plan.restored_kw) == (["open line.sw_a2", "start generator.g", "close line.gen"], 500)
    assert plan.steps[-1].voltage_min_pu == pytest.approx(1.0, abs=0.01)


def test_a_dead_link_is_barred_until_the_site_file_allows_it(tmp_path):
    barred = plan_for(dead_link().planner(tmp_path), "line.a1")
    assert (barred.restored_kw, barred.dark[-1].cause) == (0, "barred")
    assert "may_energise" in barred.dark[-1].why
    assert (
        plan_for(dead_link().planner(tmp_path, devices={"may_energise": ["line.link"]}), "line.a1").restored_kw == 500
    )


def test_load_on_an_allowed_link_is_not_taken_for_load_that_is_moved(tmp_path):
    planner = dead_link().load("t2", 20).planner(tmp_path, devices={"may_energise": ["line.link"]})
    assert plan_for(planner, "line.a1").restored_kw == 500


def second_substation(connection):
    feeder = Feeder().chain("a", 100, 500).add("new vsource.far bus1=hv basekv=69")
    feeder.add(f"new transformer.b buses=[hv sub] conns=[{connection} wye] kvs=[69 12.47] kvas=[9000 9000]")
    return feeder.chain("b", 100, start="sub")


@pytest.mark.parametrize(
    ("connection", "far_end", "why"),
    [("wye", "b1", None), ("delta", "b1", "30 degrees"), ("wye", "b1.1.3.2", "unlike"), ("wye", "b1.2.3.1", "unlike")],
)
def test_a_tie_that_is_out_of_phase_is_never_closed(tmp_path, connection, far_end, why):
    plan = plan_for(second_substation(connection).tie("tie", "a2", far_end).planner(tmp_path), "line.a1")
    assert plan.restored_kw == (0 if why else 500)
    assert not why or why in plan.dark[-1].why


def test_nor_is_it_by_way_of_a_dead_link(tmp_path):
    feeder = second_substation("delta").tie("tie1", "a2", "t1").line("link", "t1", "t2").tie("tie2", "t2", "b1")
    assert plan_for(feeder.planner(tmp_path, devices={"may_energise": ["line.link"]}), "line.a1").restored_kw == 0


def test_a_meshed_secondary_network_gets_a_warning_and_no_switching(tmp_path, caplog):
    feeder = Feeder()
    for name in "abc":
        feeder.chain(name, 0, 0).switch(f"protector_{name}", f"lv_{name}", f"grid_{name}")
        feeder.add(
            f"new transformer.{name} buses=[{name}2 lv_{name}] conns=[delta wye] kvs=[12.47 0.48] kvas=[900 900]"
        )
        feeder.add(f"new load.{name} bus1=grid_{name} kv=0.48 kw=100").line(
            f"main_{name}", f"grid_{name}", "mid", km=0.01
        )
    plan = plan_for(feeder.planner(tmp_path), "line.a1")
    assert plan.steps == ()
    assert "meshed secondary network" in caplog.text
    assert "meshed secondary network" in plan.warnings[0]


def test_floating_and_wrongly_based_nodes_are_not_shown_as_the_lowest_voltage(tmp_path):
    feeder = town().line("two", "a2.1.2", "s.1.2", phases=2).add("new line.three bus1=s bus2=t")
    feeder.add("new transformer.odd buses=[b1 odd] kvs=[12.47 2.9] kvas=[500 500]")  # it gets the base of 4.16 kV
    planner = feeder.planner(tmp_path)
    assert planner.network.floating == {("s", 3), ("t", 3)}
    assert planner.network.buses["odd"].kv == pytest.approx(4.16)
    assert min(step.voltage_min_pu for step in plan_for(planner, "line.a1").steps) > 0.99
