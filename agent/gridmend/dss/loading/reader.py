"""Loads a site and its OpenDSS model into a `Network`, with AC power flow behind it."""

import math
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

from opendssdirect import DSSException

from gridmend.dss.loading.equipment import EquipmentReader
from gridmend.dss.loading.script import Engine, compile_model
from gridmend.dss.loading.survey import DER_KINDS, Element, Survey, survey_normal_state
from gridmend.dss.loading.zoning import build_switches, build_zones, remote_devices, zone_numbers
from gridmend.dss.power_flow import PowerFlow
from gridmend.files.errors import InputError, suggestion
from gridmend.grid.network import Branch, Bus, Network
from gridmend.grid.site import DerSettings, Site
from gridmend.grid.site_file import read_site


def load_site(path: Path | str) -> tuple[Network, PowerFlow]:
    return load_model(read_site(Path(path)))


def load_model(site: Site) -> tuple[Network, PowerFlow]:
    engine = compile_model(site.model)
    try:
        survey = survey_normal_state(engine)
        if not engine.Solution.Converged():
            raise InputError(f"{site.model}: the power flow of the normal state does not converge.")
        _check_names(site, survey)
        network = _build_network(engine, survey, site)
        power_flow = PowerFlow(engine, network, survey.controls)
        if not power_flow.normal_reading.converged:
            raise InputError(f"{site.model}: the normal state has no solution with its switches open at both ends.")
        return network, power_flow
    except DSSException as error:
        raise InputError(f"{site.model}: OpenDSS cannot solve the normal state: {error}") from error


def _check_names(site: Site, survey: Survey) -> None:
    ders = {name for name, element in survey.elements.items() if element.kind in DER_KINDS}
    series = {name for name, element in survey.elements.items() if element.is_series}
    problems = [
        f"the site file's [{table}] names {name!r}, but the model has no such {what}.{suggestion(name, known)}"
        for table, names, known, what in (
            ("der", site.der, ders, "Generator, Storage or PVSystem"),
            ("limits.amps", site.limits.amps, series, "line or transformer"),
        )
        for name in names
        if name not in known
    ]
    if problems:
        raise InputError("\n".join(problems))


def _build_network(engine: Engine, survey: Survey, site: Site) -> Network:
    remote = remote_devices(survey, site)
    switch_names = survey.flagged_switches | {name for name in remote if survey.elements[name].kind == "line"}
    zone_of = zone_numbers(survey, switch_names)
    buses = _read_buses(engine, survey, zone_of)
    reader = EquipmentReader(engine, buses, remote)
    control_of = {target: control for control, target in survey.controls.items()}
    of_kind: dict[str, dict[str, Element]] = defaultdict(dict)
    for name, element in survey.elements.items():
        if not (element.kind == "capacitor" and element.is_series):
            of_kind["der" if element.kind in DER_KINDS else element.kind][name] = element
    loads = {name: reader.load(load, _weight(site, name)) for name, load in of_kind["load"].items()}
    ders = {name: reader.der(der, site.der.get(name, DerSettings())) for name, der in of_kind["der"].items()}
    regulators = {
        name: reader.regulator(transformer, control_of.get(name))
        for name, transformer in of_kind["transformer"].items()
        if transformer.closed and (name in control_of or name in remote)
    }
    switches = build_switches(survey, site, switch_names, zone_of, remote)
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
        ders=ders,
        sources={name: reader.source(source) for name, source in of_kind["vsource"].items()},
        zones=build_zones(survey, switches, zone_of, {name: load.kw for name, load in loads.items()}),
        branches=_read_branches(engine, reader, survey, site, switch_names, frozenset(regulators)),
    )


def _weight(site: Site, load: str) -> float:
    weights = [weight for glob, weight in site.priority.items() if load == glob or fnmatchcase(load, glob)]
    return weights[-1] if weights else 1.0


def _read_buses(engine: Engine, survey: Survey, zone_of: dict[str, int]) -> dict[str, Bus]:
    """A bus that only disabled elements touch is unknown to the engine, and has no base."""
    phases: dict[str, set[int]] = defaultdict(set)
    for element in survey.elements.values():
        if element.enabled:
            for bus, nodes in zip(element.buses, element.nodes, strict=True):
                phases[bus].update(node for node in nodes if 1 <= node <= 3)
    buses = {}
    for name, zone in zone_of.items():
        known = name in phases and engine.Circuit.SetActiveBus(name) >= 0
        buses[name] = Bus(
            name=name,
            zone=zone,
            kv=engine.Bus.kVBase() * math.sqrt(3) if known else 0.0,
            phases=tuple(sorted(phases[name])),
            xy=(engine.Bus.X(), engine.Bus.Y()) if known and engine.Bus.Coorddefined() else None,
        )
    return buses


def _read_branches(
    engine: Engine,
    reader: EquipmentReader,
    survey: Survey,
    site: Site,
    switch_names: frozenset[str],
    regulators: frozenset[str],
) -> dict[str, Branch]:
    """Read last, since it leaves every switch closed and the solution stale. `PowerFlow` opens them again."""
    series = {name: element for name, element in survey.elements.items() if element.is_series}
    losses = {name: reader.loss_kva(element) for name, element in series.items()}
    for name in switch_names:
        engine.Circuit.SetActiveElement(name)
        engine.CktElement.Enabled(True)
        for terminal in (1, 2):
            engine.CktElement.Close(terminal, 0)
    engine.Solution.SolveDirect()
    return {
        name: reader.branch(element, site.limits, losses[name], is_regulator=name in regulators)
        for name, element in series.items()
    }
