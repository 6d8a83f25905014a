"""Fused laterals: dead ends with nothing to switch. There may be thousands, so most work treats them as one load."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from gridmend.grid.network import Network, Switch


@dataclass(frozen=True)
class Laterals:
    fuse_of: Mapping[int, str]  # each lateral's zone, parents first, with the fuse that feeds it
    host_of: Mapping[int, int]  # the zone that it hangs from, through however many fuses
    of_host: Mapping[int, tuple[int, ...]]  # the reverse, parents first
    fuses: frozenset[str]  # every pole of those fuses
    trunk_switches: tuple[tuple[Switch, ...], ...]  # by zone: all its other switches

    def host(self, zone: int) -> int:
        return self.host_of.get(zone, zone)


@lru_cache(maxsize=8)
def laterals(network: Network) -> Laterals:
    supplied = {unit.zone for unit in (*network.sources.values(), *network.formers.values())}
    left = [{name: network.switches[name] for name in zone.switches} for zone in network.zones]
    peeled: list[tuple[int, int, str]] = []
    fuses: set[str] = set()
    pending = list(range(len(left)))
    for zone in pending:  # it grows as dead ends are peeled off
        switches = list(left[zone].values())
        if switches and zone not in supplied and all(it.fuse and it.normally_closed for it in switches):
            above, *others = {switch.across(zone) for switch in switches}
            if not others and above != zone:
                peeled.append((zone, above, switches[0].name))
                for switch in switches:
                    fuses.add(switch.name)
                    del left[zone][switch.name], left[above][switch.name]
                if len(left[above]) <= 3:
                    pending.append(above)
    host_of: dict[int, int] = {}
    of_host: dict[int, list[int]] = {}
    for zone, above, _ in reversed(peeled):
        host_of[zone] = host_of.get(above, above)
        of_host.setdefault(host_of[zone], []).append(zone)
    return Laterals(
        fuse_of={zone: fuse for zone, _, fuse in reversed(peeled)},
        host_of=host_of,
        of_host={host: tuple(zones) for host, zones in of_host.items()},
        fuses=frozenset(fuses),
        trunk_switches=tuple(tuple(switches.values()) for switches in left),
    )


def fused_kw(network: Network) -> dict[int, float]:
    """For each lateral's zone, the load that its fuse carries."""
    fused = laterals(network)
    kw = {zone: network.zones[zone].kw for zone in fused.fuse_of}
    for zone in reversed(kw):
        if (above := network.switches[fused.fuse_of[zone]].across(zone)) in kw:
            kw[above] += kw[zone]
    return kw
