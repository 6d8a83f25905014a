"""What must be so once the agent is at rest: `state` is true, load is back, and at last all is as it was."""

from collections.abc import Iterator

from gridmend.messages.outbound import State
from gridmend.sim.failures.books import LATE_S, Outage
from gridmend.sim.failures.world import World

WORTH_OPERATIONS = 8  # a zone must be worth this many operations before leaving it dark is a failure


def expect_truth(world: World, state: State) -> None:
    books, fail = world.books, world.log.fail
    dark = {world.network.zones[zone].name for zone in books.graph.zones - books.fed.keys()}
    # A source that is lost behind open breakers has no way to say so.
    supplied = books.graph.fed(books.closed | {name: books.normal[name] for name in world.network.sources})
    dark -= (unsure := {world.network.zones[zone].name for zone in supplied.keys() - books.fed.keys()})
    if dark != set(state.dark_zones) - unsure:
        fail("state-dark-zones", f"it shows {sorted(state.dark_zones)} as dark, and {sorted(dark)} are")
    is_load_dark = bool(books.loads_lit(books.normal) - books.lit)
    if is_load_dark != (state.dark_kw > 0) and not unsure:
        fail("state-dark-kw", f"it shows {state.dark_kw} kW as dark, in {sorted(dark)}")
    if unexplained := dark.difference(*(reason.zones for reason in state.dark_reasons)):
        fail("state-dark-reasons", f"it gives no reason why {sorted(unexplained)} are dark")
    faults = world.field.snapshot.faults.difference(world.network.sources)
    trips = [outage.device for outage in books.holding if outage.reason in ("fault", "cycling")]
    if state.phase == "normal" and (standing := sorted({*faults, *trips})):
        fail("state-phase", f"it is normal while {standing[0]} stands")
    if state.phase == "restored" and books.cold and not books.brought_back and not unsure:
        fail("state-phase", "it is restored while nothing is")
    if silent := world.link.skewed - world.shell.alarmed:
        fail("rule-10-no-clock-alarm", f"no alarm has named {min(silent)}, whose clock is minutes out")


def expect_openings_to_count(world: World) -> None:
    """Rule 10, while clocks are still wrong: an opening that was delivered counts, whatever its `ts`."""
    books, heard, state = world.books, world.judge.heard, world.shell.state
    for outage in books.holding:
        is_delivered = heard.arrival_s(outage.device, "open", outage.at_s) < world.agenda.now_s - LATE_S
        if outage.was_dark or not is_delivered or books.closed.get(outage.device, True):
            continue
        usual = "closed" if books.normal[outage.device] else "open"
        if outage.device in world.network.switches and state.positions.get(outage.device, usual) == "closed":
            world.log.fail("rule-10-opening-ignored", f"it shows {outage.device} as closed")


def expect_restoration(world: World, kind: str) -> None:
    """Limits may keep load dark, but not if one close would bring it back and is well within them."""
    books, network = world.books, world.network
    least_kw = WORTH_OPERATIONS * world.policy.operation_cost_kw
    for device, zones in _pickups(world):
        cuts = books.graph.edge(zones) - {name for name in books.graph.edge(zones) if network.zones_of(name) <= zones}
        after = books.closed | dict.fromkeys(cuts, False) | {device: True}
        gained_kw = sum(network.loads[load].kw for load in books.loads_lit(after) - books.lit)
        if gained_kw >= least_kw and world.judge.loading.has_room_for(after) and world.judge.reach.has_room_for(after):
            names = sorted(network.zones[zone].name for zone in zones)
            world.log.fail(kind, f"{names} stay dark, although closing {device} would bring back {gained_kw:.0f} kW")
            return


def _pickups(world: World) -> Iterator[tuple[str, set[int]]]:
    """Each open remote switch with the grid on one side, and the least that closing it must energise."""
    books, network, graph = world.books, world.network, world.books.graph

    def is_fixed(name: str) -> bool:
        return books.closed[name] and (name not in network.remote or world.policy.isolation == "observe")

    # A location that was taken back looks like a repair, and its zone stays dark until the return.
    suspects = world.field.snapshot.faults | world.judge.heard.arrived("located", books.afresh_s, world.agenda.now_s)
    faulted = {zone for fault in suspects for zone in network.zones_of(fault)}
    barred = set(graph.reach(faulted, is_fixed)) | _unproved(world)
    allowed: set[int] = set()
    for outage in books.holding:
        if not _is_moot(world, outage):
            (allowed if _permits(world, outage) else barred).update(outage.zones)
    on_grid = graph.fed(books.closed | dict.fromkeys(network.formers, False))
    planned = world.crews.planned or ()
    for name, switch in network.switches.items():
        if books.closed[name] or not switch.remote or name in planned or name in world.crews.opened:
            continue
        for zone in switch.zones:
            if zone not in books.fed and switch.across(zone) in on_grid:
                zones = set(graph.reach([zone], is_fixed))
                if zones <= allowed - barred and switch.phases[0] == (1, 2, 3):
                    yield name, zones


def _unproved(world: World) -> set[int]:
    """Zones whose recloser tripped for a fault of their own, and whose supply another trip took before it had held."""
    books = world.books
    return {
        zone
        for holder in books.holding
        for trip in books.outages
        if trip.fault and trip.fault != holder.fault and trip.device != holder.device
        if abs(holder.began_s - trip.at_s) <= world.policy.reclaim_s
        for zone in holder.zones & trip.extent
    }


def _permits(world: World, outage: Outage) -> bool:
    """A lost source, or a lockout that was heard and located, with nothing in it reported as cleared since."""
    if outage.device in world.network.sources:
        return True
    excuses = world.judge.excuses
    excuses.sent_s = world.agenda.now_s
    is_lockout = outage.reason == "fault" and not outage.by_hand and excuses.knew(outage.device, "lockout", outage.at_s)
    is_standing = outage.fault in world.field.snapshot.faults and not excuses.evidence(outage, "cleared")
    if not (is_lockout and is_standing and outage.fault and world.network.zones_of(outage.fault) & outage.zones):
        return False
    if excuses.flags_mislead(outage):  # the wider area counts
        return False
    return (
        outage.fault in excuses.locations(outage)
        if outage.fault in world.crews.reported
        else excuses.is_located(outage)
    )


def _is_moot(world: World, outage: Outage) -> bool:
    """The breakers of a lost source, and the isolation that the agent waits for, add nothing to their cause."""
    if outage.reason == "loss-of-source":
        return outage.device in world.network.switches and outage.device not in world.field.equipment.loss_of_voltage_s
    is_isolation = outage.reason == "opening" and outage.was_dark and world.policy.isolation == "observe"
    return is_isolation and not world.judge.heard.has(outage.device, "lockout", outage.at_s)


def astray(world: World) -> list[str]:
    books = world.books
    switched = {name for name, closed in books.closed.items() if closed != books.resting[name]}
    switched.update(
        name
        for name, it in world.network.grouped.items()
        if world.field.snapshot.group(world.network, name) != it.normal_group
    )
    return sorted(switched.difference(world.network.capacitors) | world.field.snapshot.commanded)


def leftover_alarms(world: World, state: State) -> list[str]:
    """An evening peak may truly overload the normal state."""
    alarms = [
        alarm
        for alarm in state.alarms
        if alarm.code != "overload" or world.judge.loading.has_room_for(world.books.closed)
        if alarm.code != "overload-foreseen" or world.judge.loading.has_room_all_day()
    ]
    return [f"{alarm.code} {alarm.device or ''}" for alarm in alarms]


def expect_normal(world: World, state: State) -> None:
    left, fail = astray(world), world.log.fail
    if undone := [name for name in world.crews.planned or () if name in left]:
        fail("rule-11-scope", f"{undone[0]} is not where planned switching left it")
    elif left:
        fail("no-return", f"{left} are not back, in phase {state.phase}: {state.waiting}")
    elif (codes := leftover_alarms(world, state)) or state.phase != "normal":
        fail("not-normal-at-the-end", f"all is back, but the phase is {state.phase} and the alarms are {codes}")
