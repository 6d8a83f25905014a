"""Reads a checkpoint of format 1, which release 0.1.0 wrote."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import TypeAdapter

from gridmend.control.facts.clocks import Latch, Stamp
from gridmend.control.facts.contacts import Contacts, TripReport
from gridmend.control.facts.devices import Device, Devices
from gridmend.control.facts.faults import Fault, Faults
from gridmend.control.incidents import Incident, Incidents, IncidentState
from gridmend.control.link import Link
from gridmend.control.memory import Memory
from gridmend.control.orders import Orders
from gridmend.control.switching.commands import Commands, Sent
from gridmend.control.switching.work import Work
from gridmend.control.trips.areas import area_below, dark_loads
from gridmend.control.trips.history import History
from gridmend.control.trips.loading import Loading, Sample, Scale
from gridmend.control.trips.locating import Evidence
from gridmend.control.trips.openings import Opening, Openings
from gridmend.control.turn import NEVER_S, Ids
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supplied_loads
from gridmend.messages.outbound import Alarm

Json = dict[str, Any]
T = TypeVar("T")


def _read(kind: type[T], fields: object) -> T:
    return TypeAdapter(kind).validate_python(fields)


def from_format_1(network: Network, old: Json, *, fits: bool) -> Memory:
    """`fits` is false if the model has changed since. Then only what does not rest on zones is read."""
    locks = {name: device["lock"] for name, device in old["devices"].items() if device["lock"]}
    devices = {name: _device(device, old["outages"]["openings"].get(name)) for name, device in old["devices"].items()}
    memory = Memory(
        old["layout"],
        _read(Orders, old["orders"]),
        ids=Ids(old["run_id"], old["ids_made"]),
        link=_read(Link, old["link"]),
        devices=Devices(devices, set(old["unreconciled"])),
        faults=Faults({name: _fault(fault) for name, fault in old["faults"]["known"].items()}),
        commands=Commands(_read(dict[str, Sent], old["sent"]), locks),
        last_event_s=old["last_event_s"],
        wake_at_s=old["wake_at_s"],
        alarms=_read(dict[str, Alarm], old["alarms"]),
    )
    if not fits:
        return memory
    likely = _read(Snapshot, old["outages"]["likely"])
    history = _history(network, old, likely)
    openings = list(_openings(network, old, likely, history))
    incidents = Incidents(list(_incidents(network, old, history, openings)))
    # The plan in hand has a scope of the old kind, so it is given up, and its transfer finished or undone.
    kept = {name: old["work"][name] for name in ("run", "transfer", "allowance_s", "gave_up", "last_setback")}
    return replace(
        memory,
        commands=Commands(
            {name: _with_zones(network, history, it) for name, it in memory.commands.sent.items()}, locks
        ),
        history=history,
        openings=Openings(openings, len(openings)),
        incidents=incidents,
        loading=_loading(old, likely),
        work=_read(Work, kept),
    )


def _with_zones(network: Network, history: History, sent: Sent) -> Sent:
    is_closing = sent.is_unsettled and sent.target == "closed"
    return replace(sent, zones=frozenset(area_below(network, history, sent.step.device))) if is_closing else sent


def _device(old: Json, opening: Json | None) -> Device:
    stamps, trip, reported_s = old["stamps"], old["trip"], old["stamps"].get("position", NEVER_S)
    is_open = old["position"] == "open"
    stamp = Stamp(trip["at_s"], trip["at_s"] + (301 if trip["too_old"] else 0)) if trip else None
    contacts = Contacts(
        position=old["position"],
        unsure=old["unsure"],
        opened=Stamp(reported_s, reported_s) if is_open else None,
        reported="unknown" if old["unsure"] else old["position"],
        reported_s=reported_s,
        confirmed_s=reported_s,
        bar_s=reported_s if is_open else NEVER_S,
        told=[trip["cause"], *["lockout"] * trip["lockout"]]
        if trip
        else ["lockout", "loss-of-source"] * old["flags_are_spent"],
        unread=[TripReport(stamp, trip["cause"], trip["lockout"])]
        if stamp and not (opening and opening["trip"])
        else [],
    )
    return Device(
        contacts,
        heard_s=old["heard_s"],
        gap_s=old["gap_s"],
        tag=Latch(old["tagged"], stamps.get("tagged", 0.0)),
        local=Latch(not old["remote"], stamps.get("remote", 0.0)),
        unavailable=Latch(not old["available"], stamps.get("available", 0.0)),
        tap=old["tap"],
        p_max_kw=old["p_max_kw"],
        energy_kwh=old["energy_kwh"],
    )


def _fault(old: Json) -> Fault:
    stamp = Stamp(old["ts_s"], old["seen_s"])
    return Fault(Latch(old["state"] == "located", old["ts_s"]), old["seen_s"], located=stamp)


def _history(network: Network, old: Json, likely: Snapshot) -> History:
    """Format 1 kept the loads that the agent might not restore apart, with the openings that held them."""
    since_s = {load: at_s for it in old["outages"]["openings"].values() for load, at_s in it["loads"].items()}
    long_ago_s = old["last_event_s"] - network.site.cold_load.full_after_s
    held = supplied_loads(network, Snapshot()) - supplied_loads(network, likely) - likely.dark_since.keys()
    dark_since = {load: since_s.get(load, long_ago_s) for load in sorted(held)} | dict(likely.dark_since)
    stranded = likely.dark_since.keys() - likely.outage
    return History(
        replace(
            likely,
            dark_since=dark_since,
            outage=likely.restored | (dark_since.keys() - stranded),
            restorable=frozenset(),
            load_scale={},
            loading_basis="model",
        ),
        fed_by={zone: feed.switch for zone, feed in feeds(network, likely).items()},
        cut_off={network.loads[load].zone for load in stranded} & likely.restorable,
        disturbed_s=old["outages"]["disturbed_s"],
    )


def _openings(network: Network, old: Json, likely: Snapshot, history: History) -> Iterator[Opening]:
    at_s, live = old["last_event_s"], feeds(network, likely).keys()
    in_incident = {name: it["seen_s"] for name, it in old["faults"]["known"].items() if it["in_incident"]}
    gone = {name for name, fault in old["faults"]["known"].items() if fault["state"] == "gone"}
    is_over = not old["work"]["incident_id"]
    number, unspoken = 0, feeds(network, Snapshot()).keys() - live - history.cut_off

    def record(device: str, zones: set[int], when_s: float, *, is_claimed: bool, **fields: Any) -> Opening:
        is_explained = is_claimed and fields.get("cause") == "fault"
        # Format 1 forgot a repaired fault as soon as the return was asked for.
        faults = {name: at_s for name, at_s in in_incident.items() if is_explained and (name not in gone or is_over)}
        if "area" in fields:  # with none of them in its area it was released, which allows only a trial close
            faults = {name: at_s for name, at_s in faults.items() if network.zones_of(name) & fields["area"].keys()}
        evidence = Evidence(NEVER_S, when_s, when_s, located=faults, inside=dict(faults))
        is_released = is_claimed and not faults and fields.get("cause") != "loss-of-source"
        loads = dark_loads(network, history, zones) | ({device} & history.likely.dark_since.keys())
        fields.setdefault("area", {zone: history.last_feed(network, zone) for zone in zones})
        fields |= {"zones": zones, "loads": loads, "released_s": at_s if is_released else None}
        return Opening(number, device, when_s, when_s, when_s, evidence, is_unit=device in network.formers, **fields)

    for device, it in sorted(old["outages"]["openings"].items()):
        trip, number = it["trip"] or {"cause": None, "lockout": False, "too_old": False}, number + 1
        zones = set(it["zones"]) - live
        unspoken -= zones
        yield record(
            device,
            zones,
            it["at_s"],
            is_claimed=it["claimed"],
            area={int(zone): switch for zone, switch in it["area"].items()},
            cause=trip["cause"],
            lockout=trip["lockout"],
            too_old=trip["too_old"] and not it["claimed"],
            was_dark=not it["zones"],
        )
    # Format 1 dropped an opening once its device had closed. What that left dark needs a record again.
    for zones, is_claimed in ((unspoken & likely.restorable, True), (unspoken - likely.restorable, False)):
        has_held_back = is_claimed and bool(likely.dark_since)
        if zones or has_held_back:
            feeder = history.last_feed(network, min(zones)) if zones else None
            device, number = min(likely.tripped) if is_claimed and likely.tripped else feeder, number + 1
            cause = "fault" if is_claimed and in_incident else None
            opening = record(
                device or min(network.sources), set(zones), at_s, is_claimed=is_claimed, cause=cause, closed_s=at_s
            )
            held_back = {load for load in likely.dark_since if is_claimed and load in likely.outage}
            yield replace(opening, loads=opening.loads | held_back)


def _incidents(network: Network, old: Json, history: History, openings: list[Opening]) -> Iterator[Incident]:
    work, likely = old["work"], history.likely
    members = [it for it in openings if it.evidence.explains or it.released_s or it.kind == "lost-source"]
    moved = set(old["sent"])
    switched = (name for name in moved if name not in network.regulators and name not in network.capacitors)
    astray = {name for name in switched if history.is_closed(network, name) != history.is_usually_closed(network, name)}
    astray |= likely.commanded
    if not (work["incident_id"] or members or astray):
        return
    state: IncidentState = "returning" if work["returning"] else "repaired"
    if work["incident_id"]:
        state = "aborted" if old["orders"]["aborted_by"] else "open"
    loads = set(old["outages"]["likely"]["outage"])
    yield Incident(
        work["incident_id"] or f"i0-{old['run_id']}",
        state,
        openings={opening.number for opening in members},
        zones={network.loads[load].zone for load in loads},
        loads=loads,
        causes={name for name, it in old["faults"]["known"].items() if it["in_incident"] and it["state"] == "located"},
        moved=moved if work["incident_id"] else astray,
        returning_openings={opening.number for opening in members} if work["returning"] else set(),
        returnable={name for it in members for name in it.evidence.inside} if work["returning"] else set(),
        progress_s=old["last_event_s"],
        aborted_by=old["orders"]["aborted_by"],
    )


def _loading(old: Json, likely: Snapshot) -> Loading:
    samples = {name: [Sample(ts_s, ts_s, kw) for ts_s, kw in kept] for name, kept in old["meters"]["samples"].items()}
    frozen_s: float = (old["meters"]["before_outage"] or {}).get("now_s") or old["last_event_s"]
    return Loading(
        samples,
        scales={zone: Scale(factor, frozen_s, factor) for zone, factor in likely.load_scale.items()},
        rewired_s=dict.fromkeys(samples, likely.now_s),
        overloads=old["meters"]["overloads"],
    )
