"""Unknown positions. A plan is made for the likely one, and must be safe with all of them open or all closed."""

from dataclasses import replace

from gridmend.grid.isolation import faulted_area
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.transitions import follow


def unknown_devices(snapshot: Snapshot) -> list[str]:
    return sorted(device for device, position in snapshot.positions.items() if position == "unknown")


def presumed(network: Network, snapshot: Snapshot) -> Snapshot:
    """Each unknown device in its normal position, except that none joins a fault to the rest."""
    area = faulted_area(network, snapshot)

    def likely(device: str) -> Position:
        crosses = len({zone in area for zone in network.zones_of(device)}) > 1
        return "closed" if network.elements[device].normally_closed and not crosses else "open"

    return _with(network, snapshot, {device: likely(device) for device in unknown_devices(snapshot)})


def extremes(network: Network, snapshot: Snapshot) -> list[Snapshot]:
    """The states with every unknown device open and closed; none if nothing is unknown."""
    devices = unknown_devices(snapshot)
    both: tuple[Position, ...] = ("open", "closed")
    return [_with(network, snapshot, dict.fromkeys(devices, position)) for position in both if devices]


def _with(network: Network, snapshot: Snapshot, positions: dict[str, Position]) -> Snapshot:
    if not positions:
        return snapshot
    blocked = {**snapshot.blocked, **dict.fromkeys(positions, "is in an unknown position")}
    settled = replace(snapshot, positions={**snapshot.positions, **positions}, blocked=blocked)
    # Load that is only perhaps supplied has not been restored, so it may still be cut off.
    return replace(follow(network, snapshot, settled, restorable=True), restored=snapshot.restored)
