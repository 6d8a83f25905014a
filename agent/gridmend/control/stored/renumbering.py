"""Puts a checkpoint of release 0.1.0 in terms of today's zones, which fuses and reclosers bound too."""

from collections.abc import Iterable, Mapping
from typing import Any

from gridmend.grid.network import Network
from gridmend.grid.released_zones import ReleasedZone, released_remote, released_zones
from gridmend.grid.topology import spread
from gridmend.grid.wiring import digest

Json = dict[str, Any]


def renumbered(network: Network, old: Json, layout: str) -> Json:
    """With the new `layout`, if it was made for this very model. Otherwise it is left as it is."""
    zones = released_zones(network)
    outline = [(zone.name, zone.switches, zone.loads) for zone in zones]
    if old["layout"] != digest(outline, sorted(network.elements), sorted(released_remote(network))):
        return old

    def parts(numbers: Iterable[int]) -> list[int]:
        return [part for number in numbers for part in zones[number].parts]

    likely = old["outages"]["likely"]
    scales = {part: scale for number, scale in likely["load_scale"].items() for part in parts([int(number)])}
    openings = {
        device: opening | {"zones": parts(opening["zones"]), "area": _area(network, zones, opening["area"])}
        for device, opening in old["outages"]["openings"].items()
    }
    likely = likely | {"restorable": parts(likely["restorable"]), "load_scale": scales}
    return old | {"layout": layout, "outages": old["outages"] | {"likely": likely, "openings": openings}}


def _area(network: Network, zones: list[ReleasedZone], old: Mapping[str, str | None]) -> dict[int, str | None]:
    """Each part with the switch or fuse that fed it."""
    area: dict[int, str | None] = {}
    for number, feeder in old.items():
        parts = set(zones[int(number)].parts)
        units = (unit.zone for unit in (*network.sources.values(), *network.formers.values()))
        entry = min(parts.intersection(network.sides_of(feeder) if feeder else units) or parts)
        inside = {name for part in parts for name in network.zones[part].switches if network.sides_of(name) <= parts}
        area |= spread(network, [entry], lambda switch: switch.normally_closed and switch.name in inside)  # noqa: B023
        area[entry] = feeder
    return area
