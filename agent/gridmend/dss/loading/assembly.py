"""Puts a `Network` together from a solved model and the site file."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import networkx as nx
from opendssdirect import DSSException

from gridmend.dss.loading.breakers import protective_switches
from gridmend.dss.loading.buses import floating_nodes, read_buses
from gridmend.dss.loading.earthing import three_wire_buses
from gridmend.dss.loading.equipment import EquipmentReader
from gridmend.dss.loading.load_shapes import read_profile
from gridmend.dss.loading.meshes import find_meshes
from gridmend.dss.loading.normal_state import NormalState
from gridmend.dss.loading.phasing import out_of_phase
from gridmend.dss.loading.protection import build_relays, fault_ratings
from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.standby import standby_zones
from gridmend.dss.loading.survey import DER_KINDS, Element, Survey
from gridmend.dss.loading.switchgear import build_switches, paralleling_switches, remote_devices, switch_names
from gridmend.dss.loading.zoning import build_zones, matching, zone_numbers
from gridmend.grid.network import Branch, Network, Switch
from gridmend.grid.site import DerSettings, Site


def assemble_network(engine: Engine, normal: NormalState, site: Site) -> Network:
    network = _as_drawn(engine, normal, site)
    network = replace(
        network,
        three_wire=three_wire_buses(network),
        standby_zones=standby_zones(network),
        meshes=tuple(find_meshes(network)),
    )
    bars = {name: "lies on a loop through a meshed secondary network" for it in network.meshes for name in it.switches}
    bars |= {name: f"is barred, as it {why}" for name, why in out_of_phase(network, normal.volts)}
    switches = dict(network.switches)
    for name in protective_switches(engine, network, normal.survey):
        switches[name] = replace(switches[name], protective=True)
    for name, bar in bars.items():
        switches[name] = replace(switches[name], bar=bar)
    network = replace(network, switches=switches)
    return replace(
        network,
        relays=build_relays(network, normal.survey),
        fault_ratings=fault_ratings(site),
        paralleling=paralleling_switches(network),
        profile=read_profile(engine, network),
    )


def _as_drawn(engine: Engine, normal: NormalState, site: Site) -> Network:
    survey = normal.survey
    remote = remote_devices(survey, site)
    names = switch_names(survey, remote)
    zone_of = zone_numbers(survey, names)
    switches = build_switches(survey, names, zone_of, remote)
    of_kind: dict[str, dict[str, Element]] = defaultdict(dict)
    for name, element in survey.elements.items():
        if not (element.kind == "capacitor" and element.is_series):
            of_kind["der" if element.kind in DER_KINDS else element.kind][name] = element
    live = _live_zones(switches, {zone_of[it.buses[0]] for it in of_kind["vsource"].values() if it.closed})
    buses = read_buses(engine, survey, zone_of, live)
    watched = [bus for bus in buses.values() if normal.volts and bus.zone in live and bus.kv >= site.limits.min_kv]
    reader = EquipmentReader(engine, buses, remote)
    control_of = {target: control for control, target in survey.controls.items()}
    weights = {load: weight for glob, weight in site.priority.items() for load in matching(of_kind["load"], [glob])}
    loads = {name: reader.load(load, weights.get(name, 1.0)) for name, load in of_kind["load"].items()}
    regulators = {
        name: reader.regulator(transformer, control_of.get(name))
        for name, transformer in of_kind["transformer"].items()
        if transformer.closed and (name in control_of or name in remote or name in normal.frozen)
    }
    return Network(
        site=site,
        name=site.name or engine.Circuit.Name().lower(),
        buses=buses,
        switches=switches,
        loads=loads,
        capacitors={
            name: reader.capacitor(capacitor, has_control=name in control_of)
            for name, capacitor in of_kind["capacitor"].items()
        },
        regulators=regulators,
        ders={name: reader.der(der, site.der.get(name, DerSettings())) for name, der in of_kind["der"].items()},
        sources={name: reader.source(source) for name, source in of_kind["vsource"].items()},
        zones=build_zones(survey, switches, zone_of, {name: load.kw for name, load in loads.items()}),
        branches=_read_branches(engine, reader, survey, site, frozenset(switches), frozenset(regulators)),
        floating=floating_nodes(survey, watched, normal.volts),
        drawn_switches=survey.drawn_switches,
    )


def _live_zones(switches: Mapping[str, Switch], fed: set[int]) -> set[int]:
    graph = nx.Graph(switch.zones for switch in switches.values() if switch.normally_closed)
    graph.add_nodes_from(fed)
    return {zone for layer in nx.bfs_layers(graph, sorted(fed)) for zone in layer}


def _read_branches(
    engine: Engine,
    reader: EquipmentReader,
    survey: Survey,
    site: Site,
    switches: frozenset[str],
    regulators: frozenset[str],
) -> dict[str, Branch]:
    """Read last, since it leaves every switch closed and the solution stale. `PowerFlow` opens them again."""
    series = {name: element for name, element in survey.elements.items() if element.is_series}
    losses = reader.losses_kva()
    for switch in (series[name] for name in switches):
        if switch.open_contacts or not switch.enabled:
            engine.Circuit.SetActiveElement(switch.name)
            engine.CktElement.Enabled(True)
            for terminal, conductor in switch.open_contacts:
                engine.CktElement.Close(terminal + 1, conductor + 1)
    with suppress(DSSException):  # then `PowerFlow` fails too, and says so
        engine.Solution.SolveDirect()
    return {
        name: reader.branch(
            element, site.limits, losses[name] if element.closed else 0j, is_regulator=name in regulators
        )
        for name, element in series.items()
    }
