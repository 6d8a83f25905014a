"""What can go wrong around an incident. Each function is one kind of trouble."""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import get_args

from gridmend.control.events import InhibitCode, Inhibited, Permitted
from gridmend.messages.inbound import Cause, FaultLocation, Operator
from gridmend.sim.failures import incidents
from gridmend.sim.failures.heard import Fact
from gridmend.sim.failures.setting import LONGEST_BATCH_S
from gridmend.sim.failures.standby import Standby
from gridmend.sim.failures.world import World
from gridmend.sim.plant import Target
from gridmend.sim.protection import Fault

_SHEDDING: tuple[Cause, ...] = ("underfrequency", "load-shed")

# The network


def second_fault(world: World) -> None:
    if element := incidents.live_line(world):
        incidents.located_fault(world, element)


def hidden_fault(world: World) -> None:
    if element := world.pick(incidents.faultable(world, set(world.books.graph.zones - world.books.fed.keys()))):
        incidents.strike(world, element)


def transient_fault(world: World) -> None:
    if element := incidents.live_line(world):
        incidents.strike(world, element, fault=Fault(is_transient=True))


def blown_fuse(world: World) -> None:
    """The location names the load, since the model has nothing else behind the fuse."""
    if load := world.pick(world.books.lit - world.crews.reported):
        world.log.note(f"FUSE blows at {load}")
        world.field.protection.blow_fuse(load)
        world.crews.locate(load)


def shed_load(world: World) -> None:
    if device := world.pick(name for name in world.field.equipment.relays if world.books.closed[name]):
        world.field.protection.shed(device, world.random.choice(_SHEDDING))


def open_by_hand(world: World) -> None:
    if device := world.pick(name for name in world.network.switches if world.books.closed[name]):
        world.crews.open(device)
        if world.random.random() < 0.4:
            world.later(partial(world.crews.close_if_safe, device))


def open_in_a_gap(world: World) -> None:
    """The link fails just after one of the agent's closes, and a crew opens that switch again."""
    deadline_s = world.agenda.now_s + 60

    def watch() -> None:
        moving = min(world.gateway.moving & world.network.switches.keys(), default=None)
        if moving and not world.books.closed[moving]:
            _interrupt(world, world.link.disconnect, world.link.connect, shortest_s=8)
            world.agenda.after(world.policy.step_s + 2, partial(world.crews.open, moving))
        elif world.agenda.now_s < deadline_s:
            world.agenda.after(0.5, watch)

    watch()


def open_after_an_ignored_open(world: World) -> None:
    told = world.judge.excuses.last_commands
    ignored = [name for name in world.network.switches if name in told and told[name].action == "open"]
    if device := world.pick(name for name in ignored if world.books.closed[name]):
        world.crews.open(device)
    else:
        world.gateway.mishaps = 0.3


def mark_for_a_while(fact: Fact, world: World) -> None:
    network = world.network
    reporting = [*network.formers, *world.field.equipment.run_on_s]
    devices = {
        "tagged": [*network.switches, *network.regulators, *network.capacitors, *reporting],
        "local": network.remote,
        "unknown": network.switches,
    }[fact]
    if device := world.pick(devices):
        world.crews.mark(device, fact, True)
        if world.random.random() < 0.5:
            world.later(partial(world.crews.mark, device, fact, False))


def fall_silent(world: World) -> None:
    if device := world.pick(world.network.remote):
        world.gateway.unpolled.add(device)


def lose_a_unit(world: World) -> None:
    if unit := world.pick(world.field.snapshot.running):
        world.field.open_with(unit, Target("loss-of-source"))
        world.crews.mark(unit, "local", True)
        world.field.telemetry.report(unit)
        world.field.telemetry.report_voltages()


def derate_a_unit(world: World) -> None:
    field = world.field
    if unit := world.pick(world.network.formers.keys() - field.snapshot.p_max_kw.keys()):
        halved = {**field.snapshot.p_max_kw, unit: world.network.formers[unit].p_max_kw / 2}
        field.snapshot = replace(field.snapshot, p_max_kw=halved)
        world.books.marked_s[unit, "derated"] = world.books.disturbed_s = world.agenda.now_s
        world.books.as_others_left_it = dict(world.books.closed)
        field.telemetry.report(unit)


# Clocks and messages


def step_clocks(world: World) -> None:
    offset_s = world.random.choice([-3600, -400, -30, -5, 5, 30, 400])
    devices = [name for name in world.network.switches if world.random.random() < 0.4]
    world.log.note(f"CLOCKS of {devices} are {offset_s:+} s out")
    world.field.equipment.clock_offset_s |= dict.fromkeys(devices, offset_s)


def skew_relays(world: World) -> None:
    offset_s = world.random.choice([-20, -3, -3, 3])
    world.log.note(f"CLOCKS of the relays are {offset_s:+} s from their gateways'")
    world.field.equipment.relay_offset_s |= dict.fromkeys(world.field.equipment.relays, offset_s)


def slow_link(world: World) -> None:
    world.link.delay_s, world.link.repeats = world.random.choice([0.3, 3]), world.random.choice([0, 0.3])


def batch(world: World) -> None:
    world.link.batch_s = world.random.choice([1, LONGEST_BATCH_S])


def bungle_commands(world: World) -> None:
    world.gateway.mishaps = world.random.choice([0.1, 0.3])


def fail_to_plan(world: World) -> None:
    world.shell.planner_failures = 0.3


def stale_news(world: World) -> None:
    now, device = world.field.telemetry.stamp(), world.pick(world.network.switches)
    world.link.repeat_old_messages()
    world.link.publish_natively(Operator(ts=now - timedelta(hours=1), action="release", device=device, by="nobody"))
    world.link.publish_natively(FaultLocation(ts=now, device="line.nowhere"))


# The agent


def pause(world: World) -> None:
    world.disturb()
    world.desk.request("pause" if world.random.random() < 0.5 else "abort")
    world.later(partial(world.desk.request, "resume"))


def _interrupt(world: World, begin: Callable[[], None], end: Callable[[], None], shortest_s: float = 0.2) -> None:
    def come_back() -> None:
        world.log.note("BACK")
        world.disturb()
        end()
        world.later(partial(world.poll, measures=False), 15)

    if world.link.is_connected and not world.shell.is_inhibited:
        world.log.note("GAP")
        world.disturb()
        begin()
        world.agenda.after(world.random.uniform(shortest_s, 40), come_back)


def crash(world: World) -> None:
    def die() -> None:
        world.shell.crash()
        world.link.disconnect()

    def start() -> None:
        world.shell.start()
        world.link.connect(is_new_process=True)

    if standby := world.shell.standby:
        _fail_over(world, standby)
    else:
        _interrupt(world, die, start)


def _fail_over(world: World, standby: Standby) -> None:
    """To the field, an active agent that is killed, frozen or cut off is the same: the broker has fenced it."""
    shell = world.shell

    def fail() -> None:
        standby.lose_the_active_agent()
        shell.crash()
        world.link.disconnect()

    def resume() -> None:
        if shell.is_inhibited:
            shell.is_inhibited = False
            world.disturb()
            world.desk.request("resume")

    def take_over() -> None:
        lacks = "it cannot tell that its replica is the last" if world.random.random() < 0.2 else None
        world.log.note(f"TAKEOVER{', held' * bool(lacks)}")
        for message, sent_s in standby.heard_alone:
            world.link.on_delivery(message, sent_s)
        shell.take_over(standby, lacks)
        world.link.connect(is_new_process=True)
        if lacks:
            shell.is_inhibited = True
            world.later(resume, 30)

    _interrupt(world, fail, take_over)


def cut_the_link(world: World) -> None:
    if (standby := world.shell.standby) and world.random.random() < 0.7:
        _fail_over(world, standby)
    else:
        _interrupt(world, world.link.disconnect, world.link.connect)


def restart_the_broker(world: World) -> None:
    _interrupt(world, partial(world.link.disconnect, loses_retained=True), world.link.connect)


def inhibit(world: World) -> None:
    code: InhibitCode = world.random.choice(get_args(InhibitCode))

    def tell(is_inhibited: bool) -> None:
        world.shell.is_inhibited = is_inhibited
        world.shell.feed(Inhibited(code, "it is simulated") if is_inhibited else Permitted(code))

    _interrupt(world, partial(tell, True), partial(tell, False))


# The way back


def early_return(world: World) -> None:
    """It is asked for hours before the repair."""
    world.desk.request("return-to-normal")
    world.come_to_rest()


def stalled_return(world: World) -> None:
    books = world.books
    if device := world.pick(name for name in world.network.switches if books.closed[name] != books.resting[name]):
        incidents.stall(world, [device], partial(world.desk.request, "return-to-normal"))
        world.come_to_rest()


def aborted_return(world: World) -> None:
    world.desk.request("return-to-normal")
    world.run_for(world.random.uniform(1, 12))
    world.disturb()
    world.desk.request("abort")
    world.run_for(120)
    world.desk.request("resume")
    world.come_to_rest()


Trouble = Callable[[World], None]

OF_EQUIPMENT = ("sectionaliser", "loss-of-voltage-timers", "run-on")  # `setting` installs these
BEGINNINGS: dict[str, Callable[[World, str], None]] = {
    "old-flags": incidents.after_old_flags,
    "high-impedance": incidents.high_impedance_fault,
    "wrong-location": incidents.wrongly_located_fault,
    "never-recloses": partial(incidents.fault_with_defect, "never-recloses"),
    "two-in-series": partial(incidents.fault_with_defect, "overreaches"),
    "single-pole": partial(incidents.fault_with_defect, "single-pole"),
    "stuck-closed": partial(incidents.fault_with_defect, "stuck-closed"),
    "trial-close": incidents.trial_close,
    "stale-release": incidents.stale_release,
    "lost-source": incidents.lost_source,
}
BEFORE: dict[str, Trouble] = {
    "skewed-clocks": step_clocks,
    "skewed-relays": skew_relays,
    "slow-link": slow_link,
    "batches": batch,
    "mishaps": bungle_commands,
    "planner-failures": fail_to_plan,
    "fuse": blown_fuse,
    "tag": partial(mark_for_a_while, "tagged"),
    "silence": fall_silent,
}
DURING: dict[str, Trouble] = {
    "second-fault": second_fault,
    "hidden-fault": hidden_fault,
    "transient-fault": transient_fault,
    "load-shed": shed_load,
    "open-by-hand": open_by_hand,
    "open-in-a-gap": open_in_a_gap,
    "open-after-ignored-open": open_after_an_ignored_open,
    "tag": partial(mark_for_a_while, "tagged"),
    "local": partial(mark_for_a_while, "local"),
    "unknown-position": partial(mark_for_a_while, "unknown"),
    "lost-unit": lose_a_unit,
    "derated-unit": derate_a_unit,
    "clock-step": step_clocks,
    "stale-news": stale_news,
    "pause": pause,
    "crash": crash,
    "cut-link": cut_the_link,
    "broker-restart": restart_the_broker,
    "inhibit": inhibit,
}
BEFORE_REPAIR: dict[str, Trouble] = {"early-return": early_return}
AFTER_REPAIR: dict[str, Trouble] = {"stalled-return": stalled_return, "aborted-return": aborted_return}
# Trouble with commands and the link combines with everything, so it is drawn more often.
KINDS = (
    *sorted({*OF_EQUIPMENT, *BEGINNINGS, *BEFORE, *DURING, *BEFORE_REPAIR, *AFTER_REPAIR}),
    *("mishaps", "slow-link") * 3,
)
