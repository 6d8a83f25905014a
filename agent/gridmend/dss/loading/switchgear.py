"""Which elements are switches or fuses, which of them are remote, and which are poles of one bank."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from gridmend.dss.loading.survey import WOUND_KINDS, Element, Survey
from gridmend.dss.loading.zoning import matching
from gridmend.files.problems import Problem, warning
from gridmend.grid.network import Network, Nodes, Switch
from gridmend.grid.site import Site

OPERABLE_KINDS = ("line", "load", "capacitor", "transformer")


def fuses_of(survey: Survey) -> frozenset[str]:
    """The fused lines and transformers. A fuse on equipment at one bus has nothing to part."""
    fused = (survey.elements[name] for name in survey.protection.fused if name in survey.elements)
    return frozenset(it.name for it in fused if it.is_series and it.poles and len(set(it.buses)) == 2)


def remote_devices(survey: Survey, site: Site) -> frozenset[str]:
    named = survey.drawn_switches
    if site.devices.remote is not None:
        operable = (name for name, element in survey.elements.items() if element.kind in OPERABLE_KINDS)
        named = matching(operable, site.devices.remote)
    lines = {name for name in named if name.startswith("line.")}
    return named - (lines & fuses_of(survey)) - {name for name in lines if not survey.elements[name].poles}


def switch_names(survey: Survey, remote: Collection[str]) -> frozenset[str]:
    """What bounds zones. A line that carries no phase from end to end never does."""
    named = survey.drawn_switches.union(remote, survey.protection.relayed) & survey.elements.keys()
    lines = (survey.elements[name] for name in named if name.startswith("line."))
    return fuses_of(survey).union(line.name for line in lines if line.poles)


def build_switches(
    survey: Survey, names: Collection[str], zone_of: Mapping[str, int], remote: Collection[str]
) -> dict[str, Switch]:
    """None is protective yet."""
    fuses, switches = fuses_of(survey), {}
    for element in (survey.elements[name] for name in sorted(names)):
        name, near = element.name, element.buses[0]
        far = next((bus for bus in element.buses if bus != near), near)
        is_fuse, has_open_pole = name in fuses, element.closed and bool(element.open_poles)
        behind_fuse = far if is_fuse and survey.protection.fused[name] == 0 else near
        switches[name] = Switch(
            name=name,
            buses=(near, far),
            zones=(zone_of[near], zone_of[far]),
            phases=_phases(element),
            normally_closed=element.closed,
            remote=name in remote and not is_fuse,
            protective=False,
            fuse=is_fuse,
            lies_in=zone_of[behind_fuse] if is_fuse and name not in survey.drawn_switches else None,
            open_contacts=element.open_contacts if element.enabled else (),
            bar="has only some of its poles open in the model" if has_open_pole else None,
        )
    for bank in _banks(switches.values(), survey):
        switches |= {pole: replace(switches[pole], bank=bank) for pole in bank}
    return switches


def _phases(element: Element) -> tuple[Nodes, Nodes]:
    if element.kind in WOUND_KINDS:  # on both sides, the phases that supply it
        primary = tuple(node for node in element.nodes[0] if 1 <= node <= 3)
        return primary, primary
    poles = [pole for pole in element.poles if not (element.closed and pole in element.open_poles)]
    return tuple(element.nodes[0][pole] for pole in poles), tuple(element.nodes[1][pole] for pole in poles)


def _banks(switches: Collection[Switch], survey: Survey) -> Iterator[tuple[str, ...]]:
    """Switches side by side between two zones, in the same position and each on phases of its own."""
    around: dict[str, set[str]] = defaultdict(set)  # converters give each pole buses and leads of its own
    for element in survey.elements.values() if any(len(it.phases[0]) < 3 and not it.fuse for it in switches) else ():
        for bus in element.buses if element.kind == "line" else ():
            around[bus].update(element.buses)
    between: dict[tuple[frozenset[int], bool, bool], list[list[Switch]]] = defaultdict(list)
    for switch in switches:
        if len(switch.phases[0]) < 3 and switch.zones[0] != switch.zones[1]:
            banks = between[frozenset(switch.zones), switch.normally_closed, switch.fuse]
            if bank := next((bank for bank in banks if _belongs(switch, bank, around)), None):
                bank.append(switch)
            else:
                banks.append([switch])
    return (tuple(pole.name for pole in bank) for banks in between.values() for bank in banks if len(bank) > 1)


def _belongs(switch: Switch, bank: list[Switch], around: Mapping[str, set[str]]) -> bool:
    zone = switch.zones[0]
    taken = {phase for pole in bank for phase in pole.phases_at(zone)}
    here, there = (set(it.buses).union(*(around.get(bus, ()) for bus in it.buses)) for it in (switch, bank[0]))
    return taken.isdisjoint(switch.phases_at(zone)) and not here.isdisjoint(there)


def paralleling_switches(network: Network) -> frozenset[str]:
    """Those listed for closed transitions that are remote and move all three phases together."""
    fit = (name for name, it in network.switches.items() if it.remote and len(it.phases[0]) == 3)
    return matching(fit, network.site.closed_transition.switches)


def open_pole_problems(survey: Survey) -> Iterator[Problem]:
    for name, element in survey.elements.items():
        if element.open_contacts and element.closed and (poles := element.open_poles):
            nodes = " and ".join(f"{element.buses[0]}.{element.nodes[0][pole]}" for pole in poles)
            text = f"it is open only at {nodes} and conducts on its other phases, so it counts as closed"
            cure = f"To open every pole, write `Open {name} 1` with no conductor after it."
            yield warning("open-pole", name, f"{text} and is never operated.", cure)
