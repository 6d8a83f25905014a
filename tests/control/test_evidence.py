"""Rule 9: flags and locations belong to one trip."""

import pytest

from tests.support.bench import Bench


def flags(bench, ago_s=0, **seen):
    for device, value in seen.items():
        bench.say(f"fault-indicator/line.{device}", seen=value, ago_s=ago_s)


def reclose(bench, device="line.brk_a"):
    bench.trip(device, lockout=False)
    bench.wait(2)
    bench.status(device, "closed")


@pytest.mark.parametrize(("held_s", "faults"), [(29, ("line.a3",)), (31, ())])
def test_flags_are_spent_once_a_close_has_held(town, held_s, faults):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    flags(bench, sw_a2=True, sw_a3=True, sw_a4=False)
    bench.status("line.brk_a", "closed")
    bench.wait(held_s)
    bench.trip("line.brk_a")
    assert bench.state.faults == faults


def test_flags_are_spent_once_the_agent_has_closed_on_them(town):
    bench = Bench(town)
    bench.trip("line.brk_a")
    flags(bench, sw_a2=True, sw_a3=True, sw_a4=True)
    assert bench.settle(3) == ["open line.sw_a4", "close line.brk_a"]
    bench.trip("line.brk_a")
    assert (bench.settle(), bench.reasons("a1")) == ([], ["not-located"])


@pytest.mark.parametrize(("before_s", "explains"), [(9, True), (11, False)])
def test_a_location_may_come_up_to_the_ack_timeout_before_its_trip(town, before_s, explains):
    bench = Bench(town)
    bench.say("fault-location/line.a2")
    bench.wait(before_s)
    bench.trip("line.brk_a")
    assert bool(bench.commands()) == explains


def test_a_latched_flag_that_a_gateway_keeps_repeating_is_no_new_evidence(town):
    bench = Bench(town)
    for _ in range(3):
        flags(bench, sw_a2=True, sw_a3=True, sw_a4=False)
        bench.wait(20)
    bench.trip("line.brk_a")
    flags(bench, sw_a2=True, sw_a3=True, sw_a4=False)
    bench.settle()
    assert bench.state.dark_zones == ("a1_in", "a2_in", "a3_in")


def test_a_standing_location_that_is_repeated_explains_no_later_trip(town):
    bench = Bench(town)
    for _ in range(3):
        bench.say("fault-location/line.a4")
        bench.wait(20)
    bench.trip("line.brk_a")
    bench.say("fault-location/line.a4")
    assert (bench.settle(), bench.alarms) == ([], ["fault-without-trip", "trip-not-located"])


def test_flags_that_arrive_late_from_an_earlier_reclose_are_not_this_trips(town):
    bench = Bench(town)
    reclose(bench)
    bench.wait(60)
    bench.trip("line.brk_a")
    flags(bench, ago_s=61.5, sw_a2=True, sw_a3=True, sw_a4=True)
    assert bench.settle() == []


@pytest.mark.parametrize(("cause", "faults"), [(None, ()), ("fault", ("line.a1",))])
def test_lowered_flags_locate_only_with_a_sign_of_fault_current(town, cause, faults):
    bench = Bench(town)
    bench.status("line.brk_a", "open", lockout=True, cause=cause)
    flags(bench, sw_a2=False)
    assert bench.state.faults == faults


def test_nothing_is_closed_if_the_tripped_devices_own_flag_saw_nothing_though_it_comes_last(town):
    bench = Bench(town)
    bench.trip("line.brk_a")
    flags(bench, sw_a2=False)
    bench.obey_all()
    bench.wait(1.5)
    flags(bench, brk_a=False)
    assert (bench.settle(), bench.state.faults, bench.state.dark_kw) == ([], (), 1000)


def test_a_sectionaliser_shares_the_sequence_and_the_flags_of_its_recloser(town):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    flags(bench, sw_a2=True, sw_a3=False)
    bench.status("line.brk_a", "closed")
    bench.wait(0.3)
    bench.trip("line.brk_a", lockout=False)
    bench.wait(14)
    bench.trip("line.sw_a2")
    assert bench.commands() == []
    bench.status("line.brk_a", "closed")
    assert bench.settle() == ["open line.sw_a3", "close line.tie"]


@pytest.mark.parametrize("is_reclose_heard", [True, False])
@pytest.mark.parametrize("evidence", ["location", "flags"])
def test_a_fault_beyond_an_open_sectionaliser_does_not_explain_a_later_shot(town, is_reclose_heard, evidence):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    if evidence == "flags":
        flags(bench, sw_a2=True, sw_a3=True, sw_a4=False)
    else:
        bench.say("fault-location/line.a3")
    bench.trip("line.sw_a3")
    bench.wait(2)
    if is_reclose_heard:
        bench.status("line.brk_a", "closed")
    bench.wait(0.1)
    bench.trip("line.brk_a")
    commands = bench.settle()
    assert "close line.brk_a" not in commands
    assert "close line.tie" in commands  # for a4, beyond the first fault
    assert bench.reasons("a1") == ["not-located"]


def test_a_fault_that_an_opening_in_the_dead_time_cut_off_is_never_fed_from_a_tie(town):
    bench = Bench(town)
    bench.trip("line.brk_a", lockout=False)
    bench.status("line.sw_a3", "open")
    bench.status("line.brk_a", "closed")
    bench.wait(200)
    assert bench.reasons("a4") == ["not-located", "opened"]
    assert "trial close" in bench.ask("release", device="line.sw_a3")
    assert bench.settle() == ["close line.sw_a3"]


def test_a_withdrawn_location_permits_nothing_until_the_right_one_comes(town):
    bench = Bench(town)
    bench.status("line.tie", remote=False)
    bench.strike("line.a1", "line.brk_a")
    bench.obey_all()
    bench.say("fault-location/line.a1", state="cleared")
    bench.status("line.tie", remote=True)
    assert bench.settle() == []
    bench.say("fault-location/line.a3")
    bench.settle()
    assert bench.state.dark_zones == ("a1_in", "a2_in", "a3_in")
    bench.ask("return-to-normal")
    bench.settle()
    assert bench.state.dark_zones == ("a3_in",)
