import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.field import Field
from tests.support.millbrook import NOW_S, command
from tests.support.protection import long_way_round


@pytest.fixture
def field():
    return Field(*load_site(DEMO_SITE))


def gist(messages):
    telling = ("result", "state", "seen", "cause", "running")
    return [
        (m.topic, m.device, next(value for name in telling if (value := getattr(m, name, None)) is not None))
        for m in messages
    ]


def power_kw(field, device, now_s=NOW_S):
    return next(m.p_kw for m in field.measurements(now_s) if m.device == device)


def test_the_nearest_protective_device_clears_a_fault(field):
    assert gist(field.strike("Line.Farm_Road", NOW_S)) == [
        ("switch-trip", "line.rec_orchard", "fault"),
        ("switch-status", "line.rec_orchard", "open"),
        ("fault-location", "line.farm_road", "located"),
    ]
    assert power_kw(field, "line.brk_orchard") == pytest.approx(700, rel=0.02)


def test_a_faulted_tie_trips_both_of_its_feeders(field):
    field.strike("line.tie_docks", NOW_S)
    assert field.snapshot.tripped == {"line.brk_harbour", "line.brk_college"}


def test_indicators_show_the_path_of_the_fault_current(field):
    said = field.strike("line.market_street", NOW_S, "indicators")
    assert {m.device: m.seen for m in said[2:]} == {
        "line.brk_mill": True,
        "line.man_bridge": True,
        "line.sw_market": True,
        "line.sw_hospital": False,
        "line.sw_hill": False,
    }


def test_a_lost_source_opens_its_breakers(field):
    trips = [line for line in gist(field.strike("vsource.east", NOW_S)) if line[0] == "switch-trip"]
    assert sorted(trips) == [("switch-trip", f"line.brk_{name}", "loss-of-source") for name in ("college", "harbour")]


def test_restored_load_is_cold_and_then_settles(field):
    before_kw = power_kw(field, "line.brk_harbour")
    field.strike("line.mill_road", NOW_S)
    field.execute(command("open", "line.sw_hospital"), NOW_S)
    field.execute(command("close", "line.tie_hospital"), NOW_S)
    assert power_kw(field, "line.brk_harbour") - before_kw == pytest.approx(1600, rel=0.05)
    assert power_kw(field, "line.brk_harbour", NOW_S + 3600) - before_kw == pytest.approx(800, rel=0.05)


def test_closing_onto_a_fault_trips_the_healthy_feeder(field):
    field.strike("line.mill_road", NOW_S)
    said = field.execute(command("close", "line.tie_hospital"), NOW_S)
    assert gist(said)[-2:] == [
        ("switch-trip", "line.brk_harbour", "fault"),
        ("switch-status", "line.brk_harbour", "open"),
    ]


def test_a_repaired_feeder_can_be_reclosed(field):
    field.strike("line.mill_road", NOW_S)
    assert gist(field.repair("line.mill_road", NOW_S)) == [("fault-location", "line.mill_road", "cleared")]
    assert gist(field.execute(command("close", "line.brk_mill"), NOW_S))[-1][2] == "closed"


def test_a_command_is_started_once(field):
    opening = command("open", "line.sw_hill")
    assert field.accept(opening, NOW_S).result == "accepted"
    assert field.accept(opening, NOW_S) is None
    field.finish(opening, NOW_S)
    field.execute(command("close", "line.sw_hill"), NOW_S)
    assert gist(field.execute(opening, NOW_S)) == [("ack", "line.sw_hill", "done")]
    assert field.status("line.sw_hill", NOW_S).state == "closed"


@pytest.mark.parametrize(
    ("order", "reason"),
    [
        (command("open", "line.sw_quay", now_s=NOW_S - 11), "expired"),
        (command("open", "line.nowhere"), "no remote control"),
        (command("open", "line.sw_hill"), "tagged"),
        (command("open", "line.sw_docks"), "local control"),
        (command("start", "line.sw_quay"), "cannot"),
        (command("close", "generator.hill_diesel"), "cannot"),
    ],
)
def test_a_rejected_command_moves_nothing(field, order, reason):
    field.tagged.add("line.sw_hill")
    field.local.add("line.sw_docks")
    (ack,) = field.execute(order, NOW_S)
    assert ack.result == "rejected" and reason in ack.reason
    assert not field.snapshot.positions


def test_a_stuck_switch_fails_and_stays(field):
    field.stuck.add("line.sw_hill")
    assert [line[2] for line in gist(field.execute(command("open", "line.sw_hill"), NOW_S))] == [
        "accepted",
        "failed",
        "closed",
    ]


def test_statuses_of_one_instant_have_rising_stamps(field):
    first, second = (field.execute(command(action, "line.sw_hill"), NOW_S)[-1] for action in ("open", "close"))
    assert first.ts < second.ts


def test_bad_faults_are_refused_and_change_nothing(field):
    with pytest.raises(InputError, match=r"Did you mean 'line\.mill_road'"):
        field.strike("line.mil_road", NOW_S)
    with pytest.raises(InputError, match="no protective device"):
        field.strike("line.brk_mill", NOW_S)
    with pytest.raises(InputError, match="no fault to repair"):
        field.repair("line.mill_road", NOW_S)
    assert not field.snapshot.faults and not field.snapshot.tripped


def test_a_fault_beyond_the_reach_of_the_sites_settings_trips_nothing(tmp_path):
    settings = {"devices": {"line.brk_a": {"phase_amps": 400}, "line.brk_b": {"phase_amps": 720}}}
    site = long_way_round().write(tmp_path, protection=settings)
    for fault, tripped in [("line.a2", {"line.brk_b"}), ("load.a3", set())]:
        field = Field(*load_site(site))
        field.move_by_hand("line.sw_a2", False, NOW_S)
        field.move_by_hand("line.tie", True, NOW_S)
        field.strike(fault, NOW_S)
        assert field.snapshot.tripped == tripped


def test_a_close_that_loads_a_relay_beyond_its_pickup_trips_it(tmp_path):
    field = Field(
        *load_site(long_way_round().write(tmp_path, protection={"devices": {"line.brk_b": {"phase_amps": 20}}}))
    )
    field.execute(command("open", "line.sw_a2"), NOW_S)
    field.execute(command("close", "line.tie"), NOW_S)
    field.advance(NOW_S + 60)
    assert not field.is_closed("line.brk_b")
