"""Reading mapped points."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmend.grid.site import Policy
from tests.support.dialects import NOW_MS, NOW_S, Edge, network_with, status

SW, BRK, UNIT = "line.sw_hill", "line.brk_mill", "generator.hill_diesel"
BARE = 'dialect = "points"\n[channels.rtu]\ntopic = "rtu/{point}"\nwill_topic = "lwt"\nwill_payload = "gone"\n'
BATCH = """
dialect = "points"
[channels.kepware]
topic = "iot/+"
items = "values"
id = "id"
value = "v"
quality = "q"
good = true
time = "t"
time_unit = "ms"
"""
BREAKER = f"pos {BRK} position double-point\nlo {BRK} lockout single-point\n"


def batch(*reports):
    return {"timestamp": NOW_MS, "values": [{"id": i, "v": v, "q": True, "t": NOW_MS + dt} for i, v, dt in reports]}


@pytest.mark.parametrize(
    ("preset", "payload", "state"),
    [
        ("single-point", "1", "closed"),
        ("double-point", "1", "open"),
        ("single-point-inverted", "1", "open"),
        ("single-point", "0", "open"),
        ("single-point", "TRUE", "closed"),
        ("single-point", "2", "unknown"),
        ("double-point", " 2.0\r\n", "closed"),
        ("double-point", '"2"', "closed"),
        ("double-point", "0", "unknown"),
        ("double-point", "3", "unknown"),
        ("double-point", "true", "unknown"),
        ("double-point", "NaN", "unknown"),
        ("double-point", "9" * 400, "unknown"),
        ("double-point", "", "unknown"),
        ("double-point", "[1]", "unknown"),
        ("double-point", b"\xff\x01", "unknown"),
    ],
)
def test_a_bare_value_means_what_its_map_says(preset, payload, state):
    edge = Edge(network_with(BARE, f"sw {SW} position {preset}"))
    assert edge.hear("rtu/sw", payload) == [status(SW, state=state)]


def test_a_map_of_ones_own_and_one_notice_for_a_value_outside_it():
    edge = Edge(network_with(BARE + '[maps.words]\nopen = ["TRIP", "off"]\nclosed = "on"', f"sw {SW} position words"))
    assert edge.hear("rtu/sw", "trip") == [status(SW, state="open")]
    assert (edge.hear("rtu/sw", "1"), edge.codes) == ([status(SW, state="unknown")], ["gateway-unmapped-value"])
    assert (edge.hear("rtu/sw", "1"), edge.codes) == ([status(SW, state="unknown")], [])


def test_paths_lead_into_json_and_a_key_that_is_left_out_has_not_changed():
    points = f"sw {SW} position single-point path=io.0.pos\nsw {SW} remote single-point-inverted path=local"
    edge = Edge(network_with(BARE, points))
    assert edge.hear("rtu/sw", {"io": [{"pos": 1}], "local": False}) == [status(SW, state="closed", remote=True)]
    assert edge.hear("rtu/sw", {"local": True}) == [status(SW, remote=False)]


def test_a_name_with_dots_is_one_key_of_a_path():
    table = 'dialect = "points"\n[channels.flat]\ntopic = "telemetry"\nvalue = "values.{point}"'
    edge = Edge(network_with(table, f"a.b {SW} position single-point"))
    assert edge.hear("telemetry", {"values": {"a": {"b": 1}}}) == []
    assert edge.hear("telemetry", {"values": {"a.b": 1}}) == [status(SW, state="closed")]


def test_a_batch_carries_time_and_quality_and_other_peoples_points():
    edge = Edge(network_with(BATCH, f"A.Pos {SW} position double-point\nA.kW {SW} p-kw scale=0.001"))
    heard = edge.hear("iot/1", batch(("Other", 5, 0), ("A.Pos", 2, -1500), ("A.kW", 250_000, 0)))
    assert heard == [status(SW, state="closed"), ("measurement", SW, {"p_kw": 250.0, "q_kvar": 0.0})]
    assert edge.messages[0].ts_s == NOW_S - 1.5
    for quality in ({"q": False}, {"q": 1}, {}):
        report = {"id": "A.Pos", "v": 2, "t": NOW_MS, **quality}
        assert edge.hear("iot/1", {"values": [report]}) == [status(SW, state="unknown")]


@pytest.mark.parametrize(
    ("unit", "time", "is_usable"),
    [
        ("s", NOW_S - 5, True),
        ("us", (NOW_MS - 5000) * 1000, True),
        ("ns", str((NOW_MS - 5000) * 10**6), True),
        ("rfc3339", "2027-01-15T08:59:55+01:00", True),
        ("rfc3339", "2027-01-15T07:59:55", False),
        ("rfc3339", NOW_S, False),
        ("ms", NOW_S, False),
        ("s", NOW_MS, False),
        ("s", 1e300, False),
    ],
)
def test_time_is_read_in_the_stated_unit_and_never_guessed(unit, time, is_usable):
    edge = Edge(network_with(BARE + f'value = "v"\ntime = "t"\ntime_unit = "{unit}"', f"sw {SW} position single-point"))
    assert edge.hear("rtu/sw", {"v": 0, "t": time}) == [status(SW, state="open" if is_usable else "unknown")]
    assert (edge.messages[0].ts_s, edge.codes) == ((NOW_S - 5, []) if is_usable else (NOW_S, ["gateway-clock"]))


def test_a_buffered_report_does_not_undo_a_newer_one_but_a_late_tag_still_counts():
    edge = Edge(network_with(BATCH, f"pos {SW} position double-point\ntag {SW} tagged single-point"))
    edge.hear("iot/1", batch(("pos", 2, 0), ("tag", 0, -9000)))
    first = edge.messages[0].ts
    assert edge.hear("iot/1", batch(("pos", 1, -5000))) == []
    assert edge.hear("iot/1", batch(("tag", 1, -5000))) == [status(SW, tagged=True)]
    assert edge.messages[0].ts > first


def test_a_position_from_a_clock_that_was_set_back_is_unknown_until_a_report_agrees():
    edge = Edge(network_with(BATCH, f"pos {SW} position double-point"))
    edge.hear("iot/1", batch(("pos", 2, 0)))
    assert edge.hear("iot/1", batch(("pos", 2, -3_600_000))) == []
    assert edge.hear("iot/1", batch(("pos", 1, -3_599_000))) == [status(SW, state="unknown")]
    assert edge.hear("iot/1", batch(("pos", 2, -3_598_000))) == [status(SW, state="closed")]


def test_an_interlock_that_is_unknown_or_silent_blocks():
    points = f"pos {SW} position single-point\ntag {SW} tagged single-point\nrem {SW} remote single-point"
    edge = Edge(network_with(BARE, points))
    assert edge.hear("rtu/pos", "1") == [status(SW, state="closed", remote=False, tagged=True)]
    edge.hear("rtu/rem", "1")
    assert edge.hear("rtu/tag", "0") == [status(SW, remote=True, tagged=False)]
    assert edge.hear("rtu/tag", "?") == [status(SW, remote=True, tagged=True)]


@pytest.mark.parametrize("order", [("pos", "lo"), ("lo", "pos")])
def test_a_lockout_counts_only_with_the_breaker_open(order):
    edge = Edge(network_with(BARE, BREAKER))
    edge.hear("rtu/pos", "2")
    assert not any(fields.get("lockout") for _, _, fields in edge.hear(f"rtu/{order[0]}", "1"))
    assert edge.hear(f"rtu/{order[1]}", "1") == [status(BRK, state="open", lockout=True)]


def test_a_lockout_flag_that_rises_on_a_closed_breaker_is_passed_on():
    edge = Edge(network_with(BATCH, BREAKER))
    edge.hear("iot/1", batch(("pos", 2, 0), ("lo", 0, 0)))
    assert edge.hear("iot/1", batch(("lo", 1, 1))) == [status(BRK, lockout=True)]


def test_side_voltages_and_single_poles():
    points = f"v1 {BRK} side1-live single-point\nv2 {BRK} side2-live single-point\nsp {BRK} single-pole single-point"
    edge = Edge(network_with(BARE, points))
    assert edge.hear("rtu/v1", "1") == [("voltage-status", BRK, {"side1": "live", "side2": "unknown"})]
    assert edge.hear("rtu/v2", "0") == [("voltage-status", BRK, {"side1": "live", "side2": "dead"})]
    assert edge.hear("rtu/sp", "1") == [status(BRK, single_pole=True)]


def test_the_first_value_of_a_tag_is_dated_by_its_arrival_so_that_it_can_lift_one():
    edge = Edge(network_with(BATCH, f"tag {SW} tagged single-point"))
    edge.hear("iot/1", batch(("tag", 0, -3_600_000)))
    assert [(message.tagged, message.ts_s) for message in edge.messages] == [(False, NOW_S)]


def test_a_lockout_flag_left_latched_does_not_make_the_next_opening_a_trip():
    edge = Edge(network_with(BATCH, BREAKER))
    edge.hear("iot/1", batch(("pos", 2, 0), ("pos", 1, 0), ("lo", 1, 0), ("pos", 2, 1)))
    assert edge.hear("iot/1", batch(("pos", 1, 2), ("lo", 1, 2))) == [status(BRK, state="open")]


@pytest.mark.parametrize(
    ("flag", "cause"), [(0, {}), (1, {"cause": "underfrequency"}), (7, {"cause": "underfrequency"})]
)
def test_the_cause_of_a_trip_errs_towards_starting_nothing(flag, cause):
    edge = Edge(network_with(BATCH, BREAKER + f"uf {BRK} underfrequency single-point"))
    edge.hear("iot/1", batch(("pos", 2, 0)))
    heard = edge.hear("iot/1", batch(("lo", 1, 0), ("pos", 1, 0), ("uf", flag, 0)))
    assert heard == [status(BRK, state="open", lockout=True, **cause)]


def test_a_lockout_that_already_stands_is_no_trip_however_new_its_time():
    edge = Edge(network_with(BATCH, BREAKER))
    for _ in range(2):
        assert edge.hear("iot/1", batch(("pos", 1, 0), ("lo", 1, 0))) == [status(BRK, state="open")]


@pytest.mark.parametrize(("gap_s", "is_trip"), [(60, True), (3600, False)])
def test_a_lockout_found_after_a_broker_outage_is_a_trip_only_if_that_was_short(gap_s, is_trip):
    edge = Edge(network_with(BARE, BREAKER))
    edge.hear("rtu/pos", "2")
    edge.wait(86_400)
    edge.now_s += gap_s
    edge.connect()
    edge.hear("rtu/lo", "1", retain=True)
    assert edge.hear("rtu/pos", "1", retain=True)[0][2].get("lockout", False) is is_trip


@pytest.mark.parametrize(("silent_s", "is_trip"), [(60, True), (3600, False)])
def test_with_a_limit_on_a_statuss_age_silence_counts_as_absence(silent_s, is_trip):
    network = network_with(BARE, BREAKER)
    edge = Edge(replace(network, site=network.site.model_copy(update={"policy": Policy(max_status_age_s=30)})))
    edge.hear("rtu/pos", "2")
    edge.wait(silent_s)
    edge.hear("rtu/pos", "1")
    assert bool(edge.hear("rtu/lo", "1")) is is_trip


def test_retained_flags_of_unknown_age_are_neither_a_trip_nor_an_indication():
    edge = Edge(network_with(BARE, BREAKER + f"fi {BRK} fault-seen single-point"))
    assert edge.hear("rtu/lo", "1", retain=True) + edge.hear("rtu/fi", "1", retain=True) == []
    assert edge.hear("rtu/pos", "1", retain=True) == [status(BRK, state="open")]
    assert edge.native[0].retain
    assert edge.hear("rtu/fi", "1") == [("fault-indicator", BRK, {"seen": True})]


def test_only_a_new_repair_flag_clears_a_fault():
    road = "line.mill_road"
    edge = Edge(network_with(BARE, f"f {road} fault-located single-point\nok {road} fault-cleared single-point"))
    assert edge.hear("rtu/ok", "1") == []
    assert edge.hear("rtu/f", "1") == [("fault-location", road, {"state": "located"})]
    assert edge.hear("rtu/f", "0") + edge.hear("rtu/ok", "1") + edge.hear("rtu/ok", "0") == []
    assert edge.hear("rtu/ok", "1") == [("fault-location", road, {"state": "cleared"})]


def test_a_unit_is_available_only_while_all_that_sizes_it_is_known():
    points = f"run {UNIT} running single-point\nmax {UNIT} p-max-kw scale=1000\nlo {UNIT} lockout single-point"
    edge = Edge(network_with(BARE, points))
    assert edge.hear("rtu/run", "0") == [("der-status", UNIT, {"available": False, "running": False})]
    assert edge.hear("rtu/max", "0.8") == [("der-status", UNIT, {"available": True, "p_max_kw": 800})]
    assert edge.hear("rtu/max", "-1") == [("der-status", UNIT, {"available": False})]
    assert edge.hear("rtu/lo", "1") + edge.hear("rtu/lo", "0") == []
    assert edge.hear("rtu/lo", "1") == [("switch-trip", UNIT, {"lockout": True, "cause": "fault"})]
    assert edge.hear("rtu/lo", "1") == []


@pytest.mark.parametrize(("raw", "fields"), [("20", {"tap": 3, "remote": True}), ("40", {}), ("17.5", {})])
def test_a_tap_is_counted_from_neutral_and_an_impossible_one_blocks(raw, fields):
    edge = Edge(network_with(BARE, "t transformer.orchard_reg tap offset=-17"))
    assert edge.hear("rtu/t", raw) == [("tap-status", "transformer.orchard_reg", {"remote": False, **fields})]


def test_a_gateways_will_makes_its_points_unknown_until_it_reports_live():
    edge = Edge(network_with(BARE, f"sw {SW} position single-point"))
    assert edge.dialect.subscriptions == ("lwt", "rtu/sw")
    assert (edge.hear("lwt", "gone", retain=True), edge.codes) == ([status(SW, state="unknown")], ["gateway-offline"])
    assert edge.hear("rtu/sw", "0", retain=True) == []
    assert edge.hear("rtu/sw", "0") == [status(SW, state="open")]


@pytest.mark.parametrize("payload", ['{"values": [', "[" * 100_000, '{"values": 3}', "hello"])
def test_an_unreadable_batch_is_dropped_with_a_notice(payload):
    edge = Edge(network_with(BATCH, BREAKER))
    assert (edge.hear("iot/1", payload), edge.codes) == ([], ["gateway-unreadable"])


LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["pos", "kw", "x", NOW_MS, [], {}])


@given(st.lists(st.dictionaries(st.sampled_from(["id", "v", "q", "t"]), LEAVES) | LEAVES, max_size=4))
def test_no_batch_raises_or_gives_a_position_without_good_quality(reports):
    edge = Edge(network_with(BATCH, f"pos {SW} position double-point\nkw {SW} p-kw"))
    heard = edge.hear("iot/1", {"values": reports})
    if not any(isinstance(report, dict) and report.get("q") is True for report in reports):
        assert all(message == status(SW, state="unknown") for message in heard)


@pytest.mark.parametrize("signal", ["fault-located", "fault-seen"])
def test_a_flag_that_is_repeated_with_the_time_of_its_change_is_passed_on_once(signal):
    edge = Edge(network_with(BATCH, f"f {SW} {signal} single-point"))
    assert [len(edge.hear("iot/1", batch(("f", 1, at_ms)))) for at_ms in (-9000, -9000, 0, 0)] == [1, 0, 1, 0]
