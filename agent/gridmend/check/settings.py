"""Settings of a site file that do nothing on its model."""

from collections.abc import Collection, Iterable, Iterator

from gridmend.dss.loading.inventory import Inventory
from gridmend.dss.loading.survey import SERIES_KINDS, kind_of
from gridmend.dss.loading.zoning import matching
from gridmend.files.errors import suggestion
from gridmend.files.problems import Problem, error, note, warning
from gridmend.grid.network import Network
from gridmend.grid.site import Site


def without_unknown_names(site: Site, inventory: Inventory) -> tuple[Site, list[Problem]]:
    """The site without the entries that would stop it from loading, and an error for each."""
    branches = {name for name in inventory.defined if kind_of(name) in (*SERIES_KINDS, "capacitor")}
    problems = [
        error("unknown-device", name, f"[{table}] names it, but the model has no such {what}.", cure)
        for table, names, known, what in (
            ("der", site.der, inventory.nameplates.keys(), "Generator, Storage or PVSystem"),
            ("limits.amps", site.limits.amps, branches, "line or transformer"),
            ("protection.devices", site.protection.devices, branches, "line or transformer"),
            ("protection.units", site.protection.units, inventory.nameplates.keys(), "Generator, Storage or PVSystem"),
        )
        for name in names
        if name not in known and (cure := suggestion(name, known).strip() or "Correct it or remove it.")
    ]
    der = {name: settings for name, settings in site.der.items() if name in inventory.nameplates}
    limits = site.limits.model_copy(update={"amps": {n: amps for n, amps in site.limits.amps.items() if n in branches}})
    devices = {name: it for name, it in site.protection.devices.items() if name in branches}
    units = {name: it for name, it in site.protection.units.items() if name in inventory.nameplates}
    protection = site.protection.model_copy(update={"devices": devices, "units": units})
    return site.model_copy(update={"der": der, "limits": limits, "protection": protection}), problems


def settings_problems(network: Network, relayed: Collection[str]) -> Iterator[Problem]:
    """`relayed` is what the model's Relays and Reclosers operate."""
    site = network.site
    guessed = [name for name, switch in network.switches.items() if switch.protective and name not in relayed]
    if guessed and site.devices.protective is None:
        listed = ", ".join(guessed[:8]) + f" and {len(guessed) - 8} more" * (len(guessed) > 8)
        text = f"the first switch below each source and substation is taken to be a breaker: {listed}."
        yield note("assumed-protection", "devices.protective", text, "List the breakers and reclosers.")
    yield from _unmatched(network, "devices.remote", site.devices.remote or (), network.remote, "operable device")
    yield from _unmatched(network, "devices.protective", site.devices.protective or (), network.switches, "switch")
    dead = [name for name in network.elements if not network.standby_zones.isdisjoint(network.sides_of(name))]
    yield from _unmatched(network, "devices.may_energise", site.devices.may_energise or (), dead, "part of a dead zone")
    yield from _unmatched(network, "priority", site.priority, network.loads, "load")
    rates = site.reliability.faults_per_year if site.reliability else ()
    yield from _unmatched(network, "reliability.faults_per_year", rates, network.elements, "element")
    fit = site.closed_transition.switches
    yield from _unmatched(network, "closed_transition.switches", fit, network.paralleling, "remote three-phase switch")
    if site.policy.hold_hours and not network.profile:
        text = "no load has a shape, so the hours ahead are taken to be like the present."
        yield warning(
            "no-load-profile", "policy.hold_hours", text, "Give loads a `daily` shape, or add [load_profile]."
        )
    if site.load_profile and not site.policy.hold_hours:
        yield warning("no-load-profile", "load_profile", "nothing looks at it.", "Set [policy] hold_hours.")


def _unmatched(
    network: Network, key: str, patterns: Iterable[str], names: Collection[str], what: str
) -> Iterator[Problem]:
    for pattern in patterns:
        if matching(names, [pattern]):
            continue
        if others := sorted(matching(network.elements, [pattern])):
            cure = f"It fits {others[0]}, which is no {what}."
            cure += " A line becomes a switch with switch=yes or under [devices] remote." * (what == "switch")
        elif fits := sorted(matching(network.elements, [f"*.{pattern}"])):
            cure = f"A name begins with its class. Did you mean '{fits[0].partition('.')[0]}.{pattern}'?"
        else:
            cure = f"Correct it or remove it.{suggestion(pattern, network.elements)}"
        yield warning("unmatched-pattern", pattern, f"this pattern in {key} matches no {what}.", cure)
