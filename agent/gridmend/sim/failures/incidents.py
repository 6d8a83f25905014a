"""The ways in which an incident begins."""

from collections.abc import Callable
from functools import partial

from gridmend.sim.equipment import Defect
from gridmend.sim.failures.heard import Fact
from gridmend.sim.failures.world import World
from gridmend.sim.field import Locating
from gridmend.sim.protection import BOLTED, Fault


def faultable(world: World, zones: set[int]) -> list[str]:
    """Lines in these zones that protection covers, and now and then the switches too."""
    network, field = world.network, world.field
    zones = zones - {source.zone for source in network.sources.values()}
    takes_switches = world.random.random() < 0.2
    return [
        name
        for name in network.branches.keys() - field.snapshot.faults - world.crews.reported
        if (takes_switches or name not in network.switches) and network.zones_of(name) <= zones
        if field.protection.covers(name)
    ]


def live_line(world: World) -> str | None:
    return world.pick(faultable(world, set(world.books.fed)))


def strike(world: World, element: str, locating: Locating = "none", fault: Fault = BOLTED) -> None:
    world.log.note(f"FAULT {element} {fault if fault != BOLTED else ''}")
    world.books.struck_s[element] = world.agenda.now_s
    world.gateway.publish()
    world.gateway.publish(world.field.strike(element, world.agenda.now_s, locating, fault))
    if any(indicator.is_polled for indicator in world.field.equipment.indicators.values()):
        world.agenda.after(world.random.uniform(1, 25), world.field.indicators.poll)


def locate_after(world: World, element: str, delay_s: float) -> None:
    world.agenda.after(delay_s, partial(world.crews.locate, element))


def located_fault(world: World, element: str) -> None:
    strike(world, element, fault=Fault(kind="phase") if len(world.books.struck_s) % 3 == 2 else BOLTED)
    locate_after(world, element, world.random.choice([0, 0, 3, 20, 60]))


def flagged_fault(world: World, element: str) -> None:
    """Only indicators tell where it is: those that are fitted, or else one at each switch that reports once."""
    equipment = world.field.equipment
    recloses = any(relay.dead_times_s for relay in equipment.relays.values())
    strike(world, element, "none" if equipment.indicators or recloses else "indicators")


def high_impedance_fault(world: World, element: str) -> None:
    strike(world, element, fault=Fault(amps=world.random.uniform(110, 500)))


def after_old_flags(world: World, element: str) -> None:
    """A transient fault elsewhere has left its flags latched."""
    feeder = world.books.graph.reach(world.network.zones_of(element), _inside_feeder(world).__contains__)
    if earlier := world.pick(faultable(world, set(feeder))):
        is_cleared_by_a_shot = all(relay.dead_times_s for relay in world.field.equipment.relays.values())
        if is_cleared_by_a_shot:
            strike(world, earlier, fault=Fault(is_transient=True))
        else:
            world.log.note(f"FUSE blows at {earlier}")
            world.field.protection.blow_fuse(earlier)
        world.run_for(world.random.choice([70, 100, 400]))
        world.poll()
        world.run_for(world.random.uniform(1, 20))
    if element in faultable(world, set(world.books.fed)):
        world.random.choice([flagged_fault, high_impedance_fault])(world, element)


def _inside_feeder(world: World) -> set[str]:
    books = world.books
    breakers = books.graph.edge(source.zone for source in world.network.sources.values())
    return {name for name in world.network.switches if books.closed[name]} - breakers


def wrongly_located_fault(world: World, element: str) -> None:
    strike(world, element)
    world.agenda.after(world.random.uniform(0, 20), partial(_mislocate, world, element))


def _mislocate(world: World, element: str) -> None:
    if wrong := world.pick(faultable(world, set(world.books.graph.zones - world.books.fed.keys()))):
        world.crews.locate(wrong)
        corrected_s = world.random.uniform(1, 80)
        world.agenda.after(corrected_s, partial(world.crews.withdraw, wrong))
        locate_after(world, element, max(0.0, corrected_s + world.random.choice([-1, 0, 20])))


def fault_with_defect(defect: Defect, world: World, element: str) -> None:
    relays = sorted(world.books.path_to(element) & world.field.equipment.relays.keys())
    world.field.equipment.defects |= {name: defect for name in relays if world.random.random() < 0.7}
    located_fault(world, element)


def trial_close(world: World, element: str) -> None:
    """Nobody finds the fault, which may have gone, and the operator tries the line."""
    strike(world, element, fault=Fault(is_transient=world.random.random() < 0.5))
    world.agenda.after(world.random.uniform(20, 60), partial(_release_lockouts, world))


def stale_release(world: World, element: str) -> None:
    """The trial close cannot be made, and much later it could."""
    strike(world, element, fault=Fault(is_transient=world.random.random() < 0.5))
    world.run_for(30)
    stall(world, sorted(world.field.targets.keys() & world.network.switches.keys()), partial(_release_lockouts, world))


def stall(world: World, devices: list[str], permit: Callable[[], None]) -> None:
    """An operator gives a permission that cannot be used for hours: the agent is paused, or these are out of use."""
    obstacles: tuple[Fact | None, ...] = ("local", "tagged", "unknown", None)
    if obstacle := world.random.choice(obstacles):
        for device in devices:
            world.crews.mark(device, obstacle, True)
    else:
        world.desk.request("pause")
    world.run_for(20)
    permit()
    world.sleep_for(world.random.uniform(3600, 10_800))
    if obstacle:
        world.crews.unmark_all()
    else:
        world.desk.request("resume")


def _release_lockouts(world: World) -> None:
    for device, target in sorted(world.field.targets.items()):
        if target.lockout and target.fault not in world.crews.reported and target.cause == "fault":
            world.desk.request("release", device)


def lost_source(world: World, _: str) -> None:
    if source := world.pick(name for name in world.network.sources if world.books.closed[name]):
        strike(world, source)
