"""Each kind of equipment, by the messages that it gives rise to."""

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.equipment import DAY_S, EVENING_PEAK_S, Equipment, Indicator, LoadCurve, Relay, Sectionaliser
from gridmend.sim.field import Field
from gridmend.sim.protection import Fault
from tests.support.millbrook import NOW_S, command

MILL, ORCHARD, RECLOSER = "line.brk_mill", "line.brk_orchard", "line.rec_orchard"
TWO_SHOTS = {MILL: Relay(dead_times_s=(1.0, 5.0), reclaim_s=20.0)}
TRANSIENT = Fault(is_transient=True)


def field_with(**equipment):
    return Field(*load_site(DEMO_SITE), Equipment(**equipment))


def story(field, element, span_s=100, at_s=0, **fault):
    return field.strike(element, NOW_S + at_s, "none", **fault) + field.advance(NOW_S + at_s + span_s)


def told(messages, topic, *names):
    return [
        (round(message.ts_s - NOW_S, 1), message.device, *(getattr(message, name) for name in names))
        for message in messages
        if message.topic == topic
    ]


def test_a_permanent_fault_uses_every_shot_and_locks_out():
    said = story(field_with(relays=TWO_SHOTS), "line.mill_road")
    assert told(said, "switch-trip", "lockout") == [(0, MILL, False), (1, MILL, False), (6, MILL, True)]
    assert [state for *_, state in told(said, "switch-status", "state")] == ["open", "closed", "open", "closed", "open"]


@pytest.mark.parametrize(("again_s", "dead_s"), [(15, 5), (25, 1)])
def test_a_transient_fault_goes_and_the_shot_is_reclaimed(again_s, dead_s):
    field = field_with(relays=TWO_SHOTS)
    story(field, "line.mill_road", 10, fault=TRANSIENT)
    said = story(field, "line.mill_road", at_s=again_s, fault=TRANSIENT)
    assert told(said, "switch-status", "state") == [(again_s, MILL, "open"), (again_s + dead_s, MILL, "closed")]
    assert not field.snapshot.faults


def test_a_close_onto_a_fault_locks_out_at_once():
    field = field_with(relays=TWO_SHOTS)
    story(field, "line.mill_road")
    said = field.execute(command("close", MILL, now_s=NOW_S + 100), NOW_S + 100)
    assert told(said, "switch-trip", "lockout") == [(100, MILL, True)]


def test_a_sectionaliser_opens_in_the_second_dead_time_and_the_breaker_holds():
    field = field_with(relays=TWO_SHOTS, sectionalisers={"line.sw_market": Sectionaliser(counts=2)})
    statuses = told(story(field, "line.market_street"), "switch-status", "state")
    assert statuses[-3:] == [(1, MILL, "open"), (1, "line.sw_market", "open"), (6, MILL, "closed")]


@pytest.mark.parametrize(
    ("defect", "trips", "opened"),
    [
        ({ORCHARD: "overreaches"}, [(ORCHARD, None), (RECLOSER, None)], {ORCHARD, RECLOSER}),
        ({RECLOSER: "stuck-closed"}, [(RECLOSER, None), (ORCHARD, None)], {ORCHARD}),
        ({RECLOSER: "single-pole"}, [(RECLOSER, True)], set()),
    ],
)
def test_defects_of_a_relay(defect, trips, opened):
    field = field_with(defects=defect)
    assert [line[1:] for line in told(story(field, "line.farm_road"), "switch-trip", "single_pole")] == trips
    assert set(field.snapshot.positions) == opened


def test_a_recloser_may_never_come_back():
    said = story(field_with(relays=TWO_SHOTS, defects={MILL: "never-recloses"}), "line.mill_road", DAY_S)
    assert told(said, "switch-trip", "lockout") == [(0, MILL, False)]
    assert told(said, "switch-status", "state") == [(0, MILL, "open")]


def test_a_current_under_the_pickup_is_left_to_the_next_relay():
    said = story(field_with(relays={RECLOSER: Relay(pickup_amps=300)}), "line.farm_road", fault=Fault(amps=200))
    assert told(said, "switch-trip") == [(0, ORCHARD)]


def test_a_relay_may_lock_out_when_opened_by_hand():
    field = field_with(relays={MILL: Relay(reports_target=True, locks_out_by_hand=True)})
    said = field.move_by_hand(MILL, False, NOW_S)
    assert told(said, "switch-status", "state", "lockout", "cause") == [(0, MILL, "open", True, None)]


def test_indicators_latch_above_their_threshold_and_reset_by_time():
    fitted = {MILL: Indicator(300, 600), "line.sw_market": Indicator(500), "line.sw_hill": Indicator(300)}
    said = story(field_with(indicators=fitted), "line.market_street", 700, fault=Fault(amps=400))
    assert told(said, "fault-indicator", "seen") == [(0, MILL, True), (600, MILL, False)]


def test_an_indicator_may_reset_once_the_supply_is_back():
    field = field_with(relays=TWO_SHOTS, indicators={MILL: Indicator(resets_on_restoration=True)})
    raised, reset = told(story(field, "line.mill_road", fault=TRANSIENT), "fault-indicator", "seen")
    assert raised == (0, MILL, True) and reset == (31, MILL, False)


def test_a_polled_indicator_repeats_the_flag_that_a_blown_fuse_raised():
    field = field_with(indicators={MILL: Indicator(is_polled=True)})
    field.advance(NOW_S)
    field.protection.blow_fuse("load.sawmill")
    assert field.advance(NOW_S + 60) == []
    assert told(field.statuses(NOW_S + 60), "fault-indicator", "seen") == [(60, MILL, True)]


@pytest.mark.parametrize(("fault", "trips"), [(Fault(), [(36, "line.sw_hill", "loss-of-source")]), (TRANSIENT, [])])
def test_a_loss_of_voltage_timer_starts_anew_with_each_shot(fault, trips):
    field = field_with(relays=TWO_SHOTS, loss_of_voltage_s={"line.sw_hill": 30})
    said = told(story(field, "line.mill_road", fault=fault), "switch-trip", "cause")
    assert [line for line in said if line[1] != MILL] == trips


def test_generation_holds_the_voltage_up_until_it_stops_and_reconnects_later():
    unit = "pvsystem.market_roofs"
    field = field_with(run_on_s={unit: 8}, voltage_sensors={MILL})
    said = story(field, "line.mill_road")
    assert told(said, "voltage-status", "side1", "side2") == [(0, MILL, "live", "live"), (8, MILL, "live", "dead")]
    assert told(said, "der-status", "running") == [(8, unit, False)]
    field.repair("line.mill_road", NOW_S + 100)
    field.move_by_hand(MILL, True, NOW_S + 100)
    assert told(field.advance(NOW_S + 500), "der-status", "running") == [(400, unit, True)]


def test_a_relay_and_its_gateway_each_have_a_clock():
    said = story(field_with(clock_offset_s={MILL: 40}, relay_offset_s={MILL: -3}), "line.mill_road")
    assert [round(message.ts_s - NOW_S) for message in said] == [37, 40]


def test_measurements_follow_the_load_curve():
    field, evening_s = field_with(load_curve=LoadCurve(night=0.5, evening=1.2)), 20_000 * DAY_S + EVENING_PEAK_S
    for at_s, scale in [(evening_s, 1.2), (evening_s + DAY_S / 2, 0.5)]:
        powers_kw = {message.device: message.p_kw for message in field.measurements(at_s)}
        assert powers_kw["line.brk_harbour"] == pytest.approx(3100 * scale, rel=0.03)
