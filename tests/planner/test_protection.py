"""Rule 12. Each case differs from one that restores everything only in the setting that it is about."""

from dataclasses import replace

import pytest

from gridmend.grid.plan import Step
from gridmend.grid.relays import UNKNOWN_GROUP
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps, just_tripped
from tests.support.feeders import Feeder, amps_for, commands, plan_for
from tests.support.protection import fault_amps, long_way_round, plain_engine

ALL = ["open line.sw_a2", "close line.tie"]
CUT_BACK = ["open line.sw_a2", "open line.sw_a3", "close line.tie"]


def devices(**tables):
    return {"devices": {f"line.{name}": table for name, table in tables.items()}}


def why_dark(plan):
    [area] = [area for area in plan.dark if area.cause != "faulted"]
    return area.why


def test_with_no_settings_the_plan_says_that_protection_was_not_checked(tmp_path):
    plan = plan_for(long_way_round().planner(tmp_path), "line.a1")
    assert commands(plan) == ALL
    assert (plan.protection.checked, plan.protection.unchecked) == (False, ("line.brk_b",))


@pytest.mark.parametrize(
    ("settings", "expected", "why"),
    [
        ("phasetrip=300", ALL, None),
        (
            "phasetrip=400",
            CUT_BACK,
            "an earth fault at a3 would draw 1.28 times the pickup of line.brk_b, and 1.5 is needed",
        ),
        ("phasetrip=400 groundtrip=100", ALL, None),
        (
            "phasetrip=500 groundtrip=100",
            CUT_BACK,
            "a phase fault at a3 would draw 1.38 times the pickup of line.brk_b",
        ),
        ("phasetrip=500 groundtrip=100 phaseinst=400", ALL, None),
        ("phasetrip=900 groundtrip=100", ALL[:1], "a phase fault at a2_in"),
        ("phasetrip=900 type=voltage", ALL, None),
    ],
)
def test_only_what_a_relay_would_see_is_made_live(tmp_path, settings, expected, why):
    plan = plan_for(long_way_round(brk_a="phasetrip=300", brk_b=settings).planner(tmp_path), "line.a1")
    assert commands(plan) == expected
    assert why is None or why in why_dark(plan)


def test_the_margin_in_the_plan_is_that_of_a_real_fault(tmp_path):
    plan = plan_for(long_way_round(brk_b="phasetrip=250").planner(tmp_path), "line.a1")
    switched = ["batchedit load..* enabled=no", "open line.brk_a 1", "open line.sw_a2 1", "close line.tie 1"]
    true_amps = abs(fault_amps(plain_engine(tmp_path / "model.dss", *switched), "a3", (1,), through="line.brk_b")).max()
    reach = plan.protection.reach
    assert (reach.fault, reach.bus, reach.device) == ("earth", "a3", "line.brk_b")
    assert reach.margin == pytest.approx(true_amps / 250, rel=0.005)


@pytest.mark.parametrize(
    ("table", "expected"),
    [({"reach": 1.1}, ALL), (devices(brk_b={"earth_amps": 100}), ALL), ({"reach": 1.1, "fault_ohms": 4}, CUT_BACK)],
)
def test_the_site_file_overrules_the_model(tmp_path, table, expected):
    assert (
        commands(plan_for(long_way_round(brk_b="phasetrip=400").planner(tmp_path, protection=table), "line.a1"))
        == expected
    )


def test_a_nearer_device_may_see_what_the_breaker_cannot(tmp_path):
    feeder = long_way_round(brk_b="phasetrip=400").add("new recloser.r monitoredobj=line.sw_a3 phasetrip=100")
    plan = plan_for(feeder.planner(tmp_path), "line.a1")
    assert (commands(plan), plan.protection.reach.device) == (ALL, "line.brk_b")


@pytest.mark.parametrize(("rating", "expected"), [(100, ALL), (200, CUT_BACK), (8, CUT_BACK)])
def test_a_fuse_carries_its_rating_and_melts_at_twice_that(tmp_path, rating, expected):
    feeder = long_way_round(brk_b="phasetrip=400").add(f"new fuse.f monitoredobj=line.a3 ratedcurrent={rating}")
    plan = plan_for(feeder.planner(tmp_path, cold_load={"peak": 2, "full_after_s": 0}), "line.a1")
    assert sorted(commands(plan)) == sorted(expected)


def test_a_curve_in_amperes_gives_the_pickup(tmp_path):
    feeder = Feeder().add("new tcc_curve.amps npts=2 c_array=(400 4000) t_array=(9 0.1)")
    feeder.lines += long_way_round(brk_b="phasecurve=amps").lines[1:]
    feeder.opened = ["open line.tie 1"]
    assert commands(plan_for(feeder.planner(tmp_path), "line.a1")) == CUT_BACK


def test_a_relay_that_looks_the_other_way_sees_nothing_and_is_warned_of_otherwise(tmp_path):
    def plan_with(direction):
        feeder = Feeder().chain("a", 100, 0, 0).line("spur", "a2", "farm", km=12).load("farm", 200)
        feeder.chain("b", 100).tie("tie", "a3", "b1")
        table = devices(
            brk_a={"phase_amps": 300}, brk_b={"phase_amps": 800}, sw_a3={"phase_amps": 200, "direction": direction}
        )
        return plan_for(feeder.planner(tmp_path, protection=table), "line.a1")

    assert plan_with("forward").restored_kw == 0
    for direction in ("both", "reverse"):
        assert (plan_with(direction).restored_kw, plan_with(direction).warnings) == (
            200,
            ("line.sw_a3 is fed backwards",),
        )


def test_lost_grading_is_a_warning(tmp_path):
    table = devices(brk_a={"phase_amps": 280}, sw_a3={"phase_amps": 200}, brk_b={"phase_amps": 150})
    plan = plan_for(long_way_round().planner(tmp_path, protection=table), "line.a1")
    assert commands(plan) == ALL
    assert plan.warnings == (
        "grading is lost: the phase pickup of line.sw_a3 is not below that of line.brk_b, which may trip first",
    )


def test_a_blind_spot_of_the_normal_state_may_stay_and_not_grow(tmp_path):
    planner = long_way_round(brk_a="phasetrip=1200", brk_b="phasetrip=480").planner(tmp_path)
    assert planner.protection.normal.least_reach(range(5)).margin == pytest.approx(1.24, abs=0.01)
    assert plan_for(planner, "line.b1").protection.checked
    assert commands(plan_for(planner, "line.a1")) == CUT_BACK
    assert (
        commands(plan_for(long_way_round(brk_a="phasetrip=1200", brk_b="phasetrip=410").planner(tmp_path), "line.a1"))
        == ALL
    )


def test_a_device_without_settings_is_named_and_excuses_only_what_always_hung_on_it(tmp_path):
    def plan_with(brk_a):
        feeder = long_way_round(brk_a=brk_a, brk_b="phasetrip=400")
        return plan_for(feeder.planner(tmp_path, devices={"protective": ["line.brk_*", "line.sw_a3"]}), "line.a1")

    relying, covered = plan_with("phasetrip=1200"), plan_with("phasetrip=300")
    assert (commands(relying), relying.protection.unchecked) == (ALL, ("line.sw_a3",))
    assert commands(covered) == CUT_BACK
    assert "a device nearer to it has no known settings" in why_dark(covered)


def test_stage_1_finds_the_way_that_protection_allows(tmp_path):
    """The near tie has no room until b2 has moved, and the far one cannot be protected."""
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 500, amps=amps_for(900)).chain("c", 100)
    feeder.switch("brk_d", "src", "d0").line("d1", "d0", "d1", km=1).line("d2", "d1", "d2", km=9).load("d1", 10)
    feeder.line("a_spur", "a2", "a_end", km=4).tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1").tie(
        "tie_ad", "a2", "d2"
    )
    assert commands(plan_for(feeder.planner(tmp_path), "line.a1"))[1:] == ["close line.tie_ad"]
    plan = plan_for(feeder.planner(tmp_path, protection=devices(brk_d={"phase_amps": 480})), "line.a1")
    assert commands(plan)[1:] == ["open line.sw_b2", "close line.tie_bc", "close line.tie_ab"]


# Load


def test_cold_load_is_staged_under_a_pickup(tmp_path):
    feeder = long_way_round(brk_b=f"phasetrip={amps_for(900)}")
    plan = plan_for(feeder.planner(tmp_path, cold_load={"peak": 2, "full_after_s": 0}), "line.a1")
    assert commands(plan) == [*CUT_BACK, "close line.sw_a3"]
    assert plan.steps[-1].wait_s > 300
    assert 0.97 < plan.steps[-1].loading <= 1.0001


@pytest.mark.parametrize(("phase", "expected"), [(2, 600), (1, 300)])
def test_unbalance_stays_under_the_earth_pickup(tmp_path, phase, expected):
    feeder = (
        Feeder().chain("a", 100, 0, 0).load("a2.1", 300).load(f"a3.{phase}", 300).chain("b", 100).tie("tie", "a2", "b1")
    )
    plan = plan_for(
        feeder.planner(tmp_path, protection=devices(brk_b={"phase_amps": 400, "earth_amps": 60})), "line.a1"
    )
    assert plan.restored_kw == expected
    assert expected == 600 or why_dark(plan) == "supplying it would cause load above the earth pickup of line.brk_b"


# Fault ratings


@pytest.mark.parametrize("rating", ["interrupting_amps", "making_amps"])
def test_no_switch_is_given_more_fault_current_than_it_can_take(tmp_path, rating):
    def plan_with(amps):
        feeder = (
            Feeder()
            .switch("brk_a", "src", "a0")
            .line("a1", "a0", "a1", km=8)
            .switch("sw_a2", "a1", "a2")
            .load("a2", 300)
        )
        feeder.switch("sw_a3", "a2", "a3").load("a3", 200).chain("b", 100).line("b2", "b1", "b2", km=1.9).tie(
            "tie", "a2", "b2"
        )
        return plan_for(feeder.planner(tmp_path, protection=devices(sw_a3={rating: amps})), "line.a1")

    assert commands(plan_with(8000)) == ALL
    assert commands(plan_with(6000)) == CUT_BACK
    assert (
        why_dark(plan_with(6000))
        == f"a fault at line.sw_a3 would draw 7,193 A, above its {rating[:-5]} rating of 6,000 A"
    )


def test_a_machine_that_stays_on_adds_to_the_duty(tmp_path):
    feeder = Feeder().chain("a", 100, 300).chain("b", 100).line("b2", "b1", "b2", km=1.9).tie("tie", "a2", "b2")
    feeder.add("new generator.mill bus1=b1 kv=12.47 kw=50")
    table = devices(tie={"making_amps": 7500})
    assert plan_for(feeder.planner(tmp_path, protection=table), "line.a1").restored_kw == 300
    table["units"] = {"generator.mill": {"fault_amps": 600}}
    assert plan_for(feeder.planner(tmp_path, protection=table), "line.a1").restored_kw == 0


# Islands


@pytest.mark.parametrize(
    ("unit", "restored_kw", "said"),
    [
        (None, 300, "generator.g"),
        ({"fault_amps": 200, "earthed": True, "phase_amps": 60}, 300, ""),
        ({"fault_amps": 90, "earthed": True, "phase_amps": 60}, 0, "times the pickup of generator.g"),
        ({"fault_amps": 200, "earthed": True, "phase_amps": 10}, 0, "load above the phase pickup of generator.g"),
        ({"fault_amps": 200, "earthed": False}, 0, "the island of generator.g has no earth"),
    ],
)
def test_an_island_needs_fault_current_and_an_earth(tmp_path, unit, restored_kw, said):
    feeder = Feeder().chain("a", 100, 300).add("new generator.g bus1=a2 kv=12.47 enabled=no")
    der = {"generator.g": {"grid_forming": True, "p_max_kw": 500, "q_max_kvar": 300}}
    table = devices(brk_a={"phase_amps": 300}) | {"units": {"generator.g": unit} if unit else {}}
    plan = plan_for(feeder.planner(tmp_path, der=der, protection=table), "line.a1")
    assert plan.restored_kw == restored_kw
    assert said == " ".join(plan.protection.unchecked) if restored_kw else said in why_dark(plan)


# Setting groups


@pytest.fixture
def grouped(tmp_path):
    table = devices(brk_b={"phase_amps": 400, "groups": {"2": {"phase_amps": 250}, "3": {"phase_amps": 450}}})
    return long_way_round().planner(tmp_path, protection=table)


def operations(plan):
    return [f"{step.operation} {step.device}" for step in plan.steps]


def test_a_group_is_changed_before_the_close_and_put_back_on_return(grouped):
    start = just_tripped(grouped.network, ["line.a1"])
    plan = grouped.plan(start)
    assert operations(plan) == ["open line.sw_a2", "group 2 line.brk_b", "close line.tie"]
    assert "would draw 1.28 times" in grouped.check(start, [plan.steps[0], plan.steps[2]])[0]

    end = after_steps(grouped.network, start, plan.steps)
    back = operations(
        grouped.plan_return(replace(end, faults=frozenset(), restored=frozenset(), outage=frozenset(end.dark_since)))
    )
    assert back[-1] == "group 1 line.brk_b"
    assert "open line.tie" in back


def test_a_group_that_would_trip_on_the_present_load_is_not_put_back_and_the_plan_says_why(tmp_path):
    table = devices(brk_a={"phase_amps": amps_for(600), "groups": {"2": {"phase_amps": amps_for(1200)}}})
    planner = Feeder().chain("a", 500).planner(tmp_path, protection=table)
    zones, raised = range(len(planner.network.zones)), {"line.brk_a": 2}
    assert operations(planner.plan_return(Snapshot(groups=raised))) == ["group 1 line.brk_a"]
    plan = planner.plan_return(Snapshot(groups=raised, load_scale=dict.fromkeys(zones, 1.3)))
    (warning,) = plan.warnings
    assert plan.steps == ()
    assert "does not go back to setting group 1" in warning
    assert "load above the phase pickup of line.brk_a by 8." in warning


def test_a_relay_that_is_out_of_use_keeps_its_group(grouped):
    start = replace(just_tripped(grouped.network, ["line.a1"]), blocked={"line.brk_b": "is in local control"})
    assert commands(grouped.plan(start)) == CUT_BACK


def test_an_unknown_group_counts_as_the_worst_until_it_is_set(grouped):
    start = replace(just_tripped(grouped.network, ["line.a1"]), groups={"line.brk_b": UNKNOWN_GROUP})
    assert operations(grouped.plan(start))[1:] == ["group 2 line.brk_b", "close line.tie"]
    assert commands(grouped.plan(replace(start, blocked={"line.brk_b": "is in local control"}))) == CUT_BACK


def test_a_pickup_that_an_unknown_group_may_have_is_no_licence_to_choose_it(tmp_path):
    table = devices(brk_b={"phase_amps": 400, "groups": {"2": {"phase_amps": 2}}})
    planner = long_way_round().planner(tmp_path, protection=table)
    start = replace(just_tripped(planner.network, ["line.a1"]), groups={"line.brk_b": UNKNOWN_GROUP})
    assert (
        "load above the phase pickup"
        in planner.check(start, [Step(at_s=2, device="line.brk_b", action="group", value=2)])[0]
    )
    assert operations(planner.plan(start))[:2] == ["open line.sw_a2", "group 1 line.brk_b"]


def test_a_higher_group_spares_the_wait_for_cold_load(tmp_path):
    table = devices(brk_b={"phase_amps": amps_for(900), "groups": {"2": {"phase_amps": 100}}})
    plan = plan_for(
        long_way_round().planner(tmp_path, protection=table, cold_load={"peak": 2, "full_after_s": 0}), "line.a1"
    )
    assert operations(plan) == ["open line.sw_a2", "group 2 line.brk_b", "close line.tie"]


def test_load_moves_away_so_that_the_sensitive_group_can_carry_the_rest(tmp_path):
    feeder = long_way_round().switch("sw_b2", "b1_in", "b2").load("b2", 900).chain("c", 100).tie("tie_bc", "b2", "c1")
    table = devices(brk_b={"phase_amps": 400, "groups": {"2": {"phase_amps": amps_for(800)}}})
    plan = plan_for(feeder.planner(tmp_path, protection=table), "line.a1")
    assert operations(plan)[1:] == ["open line.sw_b2", "close line.tie_bc", "group 2 line.brk_b", "close line.tie"]


def test_a_tie_that_needs_no_change_of_group_is_preferred(tmp_path):
    feeder = long_way_round().chain("c", 100, amps=amps_for(620)).tie("tie_c", "a2", "c1")
    table = devices(brk_b={"phase_amps": 400, "groups": {"2": {"phase_amps": 250}}})
    assert commands(plan_for(feeder.planner(tmp_path, protection=table), "line.a1"))[1:] == ["close line.tie_c"]
