"""The holds that outweigh every permit, whatever made a zone dark: faults, tags, and signs of life (rules 1, 4, 7)."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

from gridmend.control.incidents import RETURNING
from gridmend.control.memory import Memory
from gridmend.control.reasons.reason import Reason
from gridmend.control.trips.areas import area_below
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.isolation import guarded_zones
from gridmend.grid.snapshot import Snapshot


class Mismatch(NamedTuple):
    """A side of a switch whose voltage is not what the wiring says."""

    switch: str
    zone: int
    is_live: bool
    until_s: float  # the sensor, or the news of a trip, has this long to catch up


def hazards(turn: Turn, memory: Memory, observed: Snapshot, dark: frozenset[int]) -> Iterator[Reason]:
    for reason in (*_faults(turn, memory), *_tags(turn, memory, observed), *_units(turn, memory, dark)):
        if zones := reason.zones & dark:
            yield replace(reason, zones=zones)


def _faults(turn: Turn, memory: Memory) -> Iterator[Reason]:
    network = turn.network
    for element in memory.standing_faults():
        yield Reason("faulted", element, f"{element} is faulted", network.zones_of(element))
    for incident in memory.incidents:
        for element in sorted(incident.repaired(network, memory.openings, memory.faults)):
            if incident.state in RETURNING and element in incident.returnable:
                yield Reason("returning", element, f"{element} is repaired", network.zones_of(element))
            else:
                text = f"{element} is repaired, and waits for `return-to-normal`"
                yield Reason("repaired", element, text, network.zones_of(element))


def _tags(turn: Turn, memory: Memory, observed: Snapshot) -> Iterator[Reason]:
    network = turn.network
    for device in sorted(observed.tagged):
        zones = set(guarded_zones(network, Snapshot(tagged=frozenset([device]))))
        if device in network.switches and network.switches[device].clears_faults:
            zones |= memory.history.last_fed_through(network, device)
        yield Reason("tagged", device, f"{device} is tagged", frozenset(zones))


def _units(turn: Turn, memory: Memory, dark: frozenset[int]) -> Iterator[Reason]:
    """An inverter stops by itself in the dark. A machine, or a unit that can form a grid, must say that it has."""
    for name, unit in turn.network.ders.items():
        device, can_run_on = memory.devices[name], unit.grid_forming or name.startswith("generator.")
        if not device.runs.is_set or unit.zone not in dark or memory.commands.is_unsettled(name):
            continue
        if can_run_on or memory.history.ran_in_the_dark(unit.zone, device):
            text, until_s = f"{name} has not reported that it has stopped", _grace_ends_s(turn, memory, unit.zone)
            yield Reason(
                "unit-running", name, text, frozenset([unit.zone]), releasable=True, until_s=_ahead(turn, until_s)
            )


def mismatches(turn: Turn, memory: Memory, live: Collection[int], dark: Collection[int]) -> list[Mismatch]:
    found = []
    for name, device in memory.devices.known.items():
        for end, side in device.sides.items():
            zone = turn.network.switches[name].zones[end]
            if (side.voltage == "live" and zone in dark) or (side.voltage == "dead" and zone in live):
                until_s = max(_grace_ends_s(turn, memory, zone), side.since_s + turn.news_timeout_s)
                found.append(Mismatch(name, zone, side.voltage == "live", until_s))
    return sorted(found)


def signs_of_voltage(turn: Turn, found: list[Mismatch]) -> Iterator[Reason]:
    for switch, zone, is_live, until_s in found:
        if is_live:
            text = f"{switch} measures voltage where there should be none"
            yield Reason("live", switch, text, frozenset([zone]), releasable=True, until_s=_ahead(turn, until_s))


def unknown_extents(turn: Turn, memory: Memory) -> dict[str, frozenset[int]]:
    """The devices whose protection has acted with no telling to what effect, each with all the zones below it."""
    return {
        name: frozenset(area_below(turn.network, memory.history, name)).union(
            *(it.zones for it in memory.openings.open_at(name))
        )
        for name, device in sorted(memory.devices.known.items())
        if device.contacts.is_extent_unknown
    }


def _grace_ends_s(turn: Turn, memory: Memory, zone: int) -> float:
    """A transfer waits for as long as it may, since it could be undone no sooner."""
    policy, history = turn.policy, memory.history
    grace_s = max(turn.news_timeout_s, policy.max_transfer_s if zone in history.cut_off else 0.0)
    return history.changed_s.get(zone, NEVER_S) + grace_s


def _ahead(turn: Turn, time_s: float) -> float | None:
    return time_s if turn.before(time_s) else None
