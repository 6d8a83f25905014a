"""Settings of a site file that do nothing on its model."""

from collections.abc import Collection, Iterable, Iterator

from gridmend.dss.zoning import matching
from gridmend.grid.errors import suggestion
from gridmend.grid.network import Network
from gridmend.grid.problems import Problem, warning


def settings_problems(network: Network) -> Iterator[Problem]:
    site = network.site
    yield from _unmatched(network, "devices.remote", site.devices.remote or (), network.remote, "operable device")
    yield from _unmatched(network, "devices.protective", site.devices.protective or (), network.switches, "switch")
    yield from _unmatched(network, "priority", site.priority, network.loads, "load")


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
