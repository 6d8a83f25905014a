"""A change of setting group is a command like any other, and is undone on return."""

import pytest

from gridmend.control.switching.run import Run, Transfer
from gridmend.control.switching.sequence import undoing
from gridmend.grid.plan import Plan, Step
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import after_steps
from gridmend.messages.outbound import Command
from tests.support.bench import Bench
from tests.support.protection import long_way_round


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    groups = {"2": {"phase_amps": 250}, "3": {"phase_amps": 450}}
    table = {"devices": {"line.brk_b": {"phase_amps": 400, "groups": groups}}}
    return long_way_round().planner(tmp_path_factory.mktemp("groups"), protection=table)


def up_to_the_change(site, group=1, **policy):
    bench = Bench(site, **policy)
    bench.status("line.brk_b", group=group)
    bench.strike("line.a1", "line.brk_a")
    bench.obey()
    assert bench.commands() == ["open line.sw_a2", "group line.brk_b"]
    assert bench.all(Command)[-1].value == 2
    return bench


@pytest.mark.parametrize("group", [1, 3])
def test_the_close_waits_for_the_group_and_the_return_puts_back_the_one_that_was_found(site, group):
    bench = up_to_the_change(site, group)
    bench.ack("accepted")
    bench.status("line.brk_b", "closed", group=group)
    bench.wait(30)
    assert bench.commands() == []
    assert bench.obey_all() == ["close line.tie"]
    assert bench.state.groups == {"line.brk_b": 2}

    bench.say("fault-location/line.a1", state="cleared")
    bench.ask("return-to-normal")
    assert bench.settle()[-1] == "group line.brk_b"
    assert (bench.all(Command)[-1].value, bench.state.phase) == (group, "normal")


def test_a_status_alone_confirms_it_and_can_be_required(site):
    bench = up_to_the_change(site, require_status=True)
    bench.ack("done")
    assert bench.commands() == []
    bench.status("line.brk_b", group=2)
    assert bench.commands() == ["close line.tie"]


def test_if_it_is_rejected_only_what_the_old_group_sees_is_restored(site):
    bench = up_to_the_change(site)
    bench.ack("rejected")
    assert bench.settle() == ["open line.sw_a3", "close line.tie"]


def test_after_a_failure_the_group_is_unknown_and_the_position_is_not(site):
    bench = up_to_the_change(site)
    bench.ack("failed")
    assert (bench.settle(), bench.state.groups) == (["open line.sw_a3", "close line.tie"], {"line.brk_b": 0})
    assert "line.brk_b" not in bench.state.positions and "group-unknown" in bench.alarms
    bench.status("line.brk_b", group=1)
    assert (bench.state.groups, "group-unknown" in bench.alarms) == ({}, False)


def test_a_group_that_others_change_before_the_close_stops_it(site):
    bench = up_to_the_change(site)
    bench.status("line.brk_b", group=3)
    bench.ack("done", ago_s=1)
    assert bench.commands() == ["group line.brk_b"]


def test_a_group_that_was_never_reported_is_unknown_unless_the_site_assumes_normal(site):
    assert Bench(site, silent=["line.brk_b"]).state.groups == {"line.brk_b": 0}
    assert Bench(site, silent=["line.brk_b"], assume_normal=True).state.groups == {}


def test_the_return_puts_back_a_group_although_others_have_put_back_the_switches(site):
    bench = up_to_the_change(site)
    bench.obey_all()
    bench.say("fault-location/line.a1", state="cleared")
    for device, state in [("line.brk_a", "closed"), ("line.sw_a2", "closed"), ("line.tie", "open")]:
        bench.status(device, state)
    bench.wait(60)
    assert bench.state.phase != "normal"
    bench.ask("return-to-normal")
    assert (bench.settle(), bench.state.phase) == (["group line.brk_b"], "normal")


def test_a_transfer_that_is_undone_puts_its_group_back_too(site):
    network, steps = site.network, [("line.sw_a2", "open", None), ("line.brk_b", "group", 2)]
    plan = Plan(steps=tuple(Step(at_s=0, device=device, action=action, value=value) for device, action, value in steps))
    transfer = Transfer(Run("p1", plan, "executing", "", 0, "", sent=2), 0, {"load.a2", "load.a3"}, "")
    back, after = undoing(network, after_steps(network, Snapshot(), plan.steps), transfer)
    assert [f"{step.operation} {step.device}" for step in back] == ["group 1 line.brk_b", "close line.sw_a2"]
    assert not after.dark_since
