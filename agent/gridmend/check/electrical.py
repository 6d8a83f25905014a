"""Problems with a network's voltage bases, ratings and normal state, and what the planner approximates in it."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gridmend.dss.loading.inventory import DEFAULT_AMPS, DEFAULT_KVA, Inventory
from gridmend.dss.power_flow import PowerFlow
from gridmend.files.problems import Problem, note, warning
from gridmend.grid.limits import WRONG_BASE_PU, Limit
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds

CONSTANT_POWER, HOLDS_VOLTAGE = 1, 3

_AC_ONLY = "Each step is still verified with them in AC power flow, so plans stay safe but may restore less."
_NOT_IN_THE_LINEAR_MODEL = {
    "invcontrol": "inverter controls",
    "expcontrol": "inverter controls",
    "storagecontroller": "storage controllers",
    "gendispatcher": "generator dispatchers",
    "espvlcontrol": "storage and PV controls",
    "indmach012": "induction machines",
}
_NOT_IN_THE_NETWORK = {
    "isource": "injects current whether its bus is live or dark",
    "vccs": "injects current whether its bus is live or dark",
    "fault": "is a short circuit left in the normal state",
    "upfc": "joins buses that gridmend takes to be apart",
    "vsconverter": "joins buses that gridmend takes to be apart",
    "gicline": "joins buses that gridmend takes to be apart",
    "gictransformer": "joins buses that gridmend takes to be apart",
}


def electrical_problems(network: Network, inventory: Inventory) -> Iterator[Problem]:
    """Those that need no power flow."""
    yield from _missing_bases(network)
    yield from _default_ratings(network, inventory)
    yield from _default_windings(network, inventory)
    yield from _unusual_nodes(network)
    yield from _approximations(network, inventory)
    if not any(bus.xy for bus in network.buses.values()):
        text = "no bus has coordinates, so diagrams are drawn as schematics."
        yield note("no-coordinates", network.name, text, "For a map, add a `BusCoords` line to the master.")


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3:,} more" if len(names) > 3 else "")


def _missing_bases(network: Network) -> Iterator[Problem]:
    live = feeds(network, Snapshot())
    buses = [bus for bus in network.buses.values() if bus.zone in live and bus.phases]
    for bus in buses:
        if not bus.kv:
            text = "this bus has no voltage base, so neither its voltage nor the lines at it are limits."
            yield warning("no-voltage-bases", bus.name, text, "Move `CalcVoltageBases` to the end of the master.")
    min_kv, highest_kv = network.site.limits.min_kv, max((bus.kv for bus in buses), default=0.0)
    if 0 < highest_kv < min_kv:
        text = f"no bus has a base of {min_kv:g} kV or more, so nothing is a limit."
        yield warning("no-limits", "limits.min_kv", text, f"Set it below {highest_kv:.3g}.")


def _default_ratings(network: Network, inventory: Inventory) -> Iterator[Problem]:
    limits = network.site.limits
    lines_of: dict[str, list[str]] = defaultdict(list)
    for line, owner in inventory.unrated.items():
        is_watched = all(network.buses[bus].kv >= limits.min_kv for bus in network.branches[line].buses)
        if is_watched and line not in limits.amps:
            lines_of[owner].append(line)
    for owner, lines in lines_of.items():
        used_by = f" It rates {_some(lines)}." if lines != [owner] else ""
        has = (
            f"the default of {DEFAULT_AMPS[limits.rating]:g} A" if network.branches[lines[0]].limit_amps else "no limit"
        )
        text = f"its {limits.rating} rating is not given, so plans work with {has}.{used_by}"
        yield warning("default-rating", owner, text, "Set normamps and emergamps on it.")


def _default_windings(network: Network, inventory: Inventory) -> Iterator[Problem]:
    for name in inventory.unrated_transformers:
        if (amps := network.branches[name].limit_amps) and name not in network.site.limits.amps:
            what = "regulator" if name in network.regulators else "transformer"
            text = f"this {what} has OpenDSS's default of {DEFAULT_KVA:,.0f} kVA, so plans keep it under {amps:.0f} A."
            yield warning("default-rating", name, text, "Set kvas on it to the power that can pass through it.")


def _unusual_nodes(network: Network) -> Iterator[Problem]:
    if floating := [f"{bus}.{phase}" for bus, phase in sorted(network.floating)]:
        text = f"no conductor feeds {_some(floating)}, so the voltage there is no limit."
        yield warning(
            "floating-node", floating[0], text, "Correct the phases of the lines at it, or close their poles."
        )
    if buses := sorted(bus for bus in network.three_wire if network.buses[bus].kv >= network.site.limits.min_kv):
        yield note("three-wire", buses[0], f"voltage is judged between phases at {_some(buses)}.")


def heaviest_load(network: Network) -> Iterator[Problem]:
    """Where to look first when the normal state has no solution."""
    for load in sorted(network.loads.values(), key=lambda load: -abs(complex(load.kw, load.kvar)))[:1]:
        text = (
            f"this is the largest load, with {load.kw:,.0f} kW and {load.kvar:,.0f} kvar. No voltage could be checked."
        )
        yield note("no-solution", load.name, text, "Look for loads in watts, and for lengths in the wrong unit.")


def broken_limits(flow: PowerFlow) -> Iterator[Problem]:
    """One problem for each overloaded branch, and one for the worst node of each kind of voltage limit."""
    flow.reset()
    stress, table = flow.solve(Snapshot()).stress, flow.table
    nodes_of: dict[tuple[str, bool], list[int]] = defaultdict(list)
    for index in sorted(np.flatnonzero(stress > 0).tolist(), key=lambda index: -stress[index]):
        limit = table.limits[index]
        if limit.phase:
            nodes_of[limit.kind, bool(stress[index] > WRONG_BASE_PU)].append(index)
        elif index >= table.pickups.start:
            text = f"in the normal state it has {limit.kind} by {stress[index]:.1%}, so no plan may add to its load."
            yield warning("limit-broken", limit.subject, text, "Correct its pickup or the loads below it.")
        else:
            text = f"in the normal state it is {stress[index]:.1%} over its rating, so no plan may add to its load."
            yield warning("limit-broken", limit.subject, text, "Correct its rating or the loads below it.")
    for (_, is_far_off), indices in nodes_of.items():
        limits = [table.limits[index] for index in indices]
        yield _broken_voltage(flow.network, limits, float(stress[indices[0]]), is_far_off=is_far_off)


def _broken_voltage(network: Network, limits: list[Limit], excess_pu: float, *, is_far_off: bool) -> Problem:
    worst, band = limits[0], network.site.limits
    is_low = worst.kind == "low voltage"
    key, volts_pu = ("min", band.voltage_min_pu - excess_pu) if is_low else ("max", band.voltage_max_pu + excess_pu)
    text = f"{worst.kind} in the normal state, {volts_pu:.4f} pu at worst, at {_some([each.place for each in limits])}."
    if is_far_off:
        cure = f"Check that it is fed and that its base, {network.buses[worst.subject].kv:.4g} kV, is right"
        return warning("wrong-voltage-base", worst.place, text, f"{cure}: `Set VoltageBases` must list every level.")
    cure = f"No plan may make it worse. Correct the model, or set [limits] voltage_{key}_pu to your emergency range."
    return warning("limit-broken", worst.place, text, cure)


def _approximations(network: Network, inventory: Inventory) -> Iterator[Problem]:
    def having(kind: str, wanted: Callable[[int], bool]) -> list[str]:
        return [name for name in inventory.enabled.get(kind, ()) if wanted(inventory.models[name])]

    transformers = [branch for branch in network.branches.values() if branch.name.startswith("transformer.")]
    approximated = {
        "takes voltage-dependent loads as constant power": having("load", lambda model: model != CONSTANT_POWER),
        "takes voltage-holding generators at their normal output": having("generator", lambda m: m == HOLDS_VOLTAGE),
        "takes delta windings as wye": [branch.name for branch in transformers if any(branch.delta)],
        "takes the impedance of two windings only": [branch.name for branch in transformers if len(branch.buses) > 2],
        "leaves out the impedance and ratio of autotransformers": inventory.enabled.get("autotrans", []),
    }
    for kind, what in _NOT_IN_THE_LINEAR_MODEL.items():
        approximated.setdefault(f"leaves out {what}", []).extend(inventory.enabled.get(kind, ()))
    for how, names in approximated.items():
        if names:
            yield note("approximated", names[0], f"the planner's linear model {how} ({_some(names)}).", _AC_ONLY)
    if fuses := [fuse for fuse, target in inventory.fuses.items() if target not in network.switches]:
        text = f"a fuse bounds a zone only on a line or transformer between two buses, so not {_some(fuses)}."
        yield note("approximated", fuses[0], text, "Draw it on a short line of its own.")
    for kind, what in _NOT_IN_THE_NETWORK.items():
        for name in inventory.enabled.get(kind, ()):
            yield warning("unsupported-element", name, f"it {what}.", "Remove it, or use a Line, Load or Generator.")
