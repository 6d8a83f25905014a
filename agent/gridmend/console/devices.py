"""Finds a device by part of its name, and gathers what the console knows of it."""

from dataclasses import dataclass

from gridmend.console.watch import View
from gridmend.grid.laterals import laterals
from gridmend.grid.manual import is_manual
from gridmend.grid.names import short_name
from gridmend.grid.network import Network
from gridmend.grid.prepared import Exposure
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.messages.outbound import DeviceReport, OperatorTag, State

MOST_MATCHES = 8
_KINDS = {"pvsystem": "PV system", "vsource": "Source", "storage": "Storage unit"}


def search(network: Network, typed: str) -> list[str]:
    """Whole names first, then devices that can be operated, then the shortest."""
    wanted = typed.strip().lower()
    exact = network.elements_called(wanted)
    found = (name for name in network.elements if wanted in name or wanted in network.names.get(name, "").lower())

    def rank(name: str) -> tuple[bool, bool, int, str]:
        return (
            name not in exact,
            name not in network.switches and name not in network.remote,
            len(short_name(name)),
            name,
        )

    return sorted(found, key=rank)[:MOST_MATCHES] if wanted else []


@dataclass(frozen=True)
class ZoneDetails:
    name: str
    kw: float
    customers: int
    supply: str  # in words
    exposure: Exposure | None


@dataclass(frozen=True)
class Details:
    name: str
    kind: str
    position: str | None  # None for what has no contacts
    is_abnormal: bool
    is_manual: bool
    feeder_mode: str | None  # None unless it heads a feeder
    is_faulted: bool
    is_releasable: bool
    tags: tuple[OperatorTag, ...]
    has_field_tag: bool
    report: DeviceReport | None
    zones: tuple[ZoneDetails, ...]


def details(network: Network, view: View, state: State, snapshot: Snapshot, name: str) -> Details:
    switch, position = network.switches.get(name), _position(network, snapshot, name)
    tags = tuple(tag for tag in state.operator_tags if tag.device == name)
    heads_a_feeder = switch is not None and switch.protective and switch.normally_closed
    return Details(
        name=name,
        kind=_kind(network, name),
        position=position,
        is_abnormal=position != _position(network, Snapshot(), name),
        is_manual=is_manual(network, name),
        feeder_mode=state.feeder_modes.get(switch.poles[0], "automatic") if switch and heads_a_feeder else None,
        is_faulted=name in state.faults,
        is_releasable=any(reason.device == name and reason.releasable for reason in state.dark_reasons),
        tags=tags,
        has_field_tag=name in state.tagged and not tags,
        report=view.telemetry.devices.get(name) if view.telemetry else None,
        zones=tuple(_zone(network, view, state, snapshot, zone) for zone in sorted(network.sides_of(name))),
    )


def _position(network: Network, snapshot: Snapshot, name: str) -> str | None:
    if name in network.formers:
        return "running" if name in snapshot.running else "stopped"
    has_contacts = (
        name in network.switches or name in network.capacitors or (name in network.loads and name in network.remote)
    )
    return snapshot.position(network, name) if has_contacts else None


def _kind(network: Network, name: str) -> str:
    if switch := network.switches.get(name):
        kind = "breaker or recloser" if switch.protective else "switch" if switch.normally_closed else "tie"
        return "Fuse" if switch.fuse else f"{'Remote' if switch.remote else 'Manual'} {kind}"
    if load := network.loads.get(name):
        return f"Load of {load.kw:,.0f} kW" + f", priority {load.weight:g}" * (load.weight != 1)
    if name in network.formers or name in network.regulators:
        return "Grid-forming unit" if name in network.formers else "Regulator"
    return _KINDS.get(kind := name.partition(".")[0], kind.capitalize())


def _zone(network: Network, view: View, state: State, snapshot: Snapshot, number: int) -> ZoneDetails:
    zone = network.zones[number]
    loads = [load for it in (number, *laterals(network).of_host.get(number, ())) for load in network.zones[it].loads]
    holds = (reason.text for reason in state.dark_reasons if zone.name in reason.zones and reason.kind == "hold")
    supply = "live" if number in feeds(network, snapshot) else "; ".join(["dark", *holds]).replace(";", ":", 1)
    exposures = (it for it in (view.readiness.faults if view.readiness else ()) if it.zone == zone.name)
    return ZoneDetails(
        zone.name, snapshot.total_kw(network, loads), network.customers(loads), supply, next(exposures, None)
    )
