"""Tells whether two states are the same circuit."""

import hashlib

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot


def digest(*parts: object) -> str:
    return hashlib.blake2b(repr(parts).encode(), digest_size=8).hexdigest()


def wiring(network: Network, snapshot: Snapshot) -> str:
    """A digest of what a power flow depends on, but for time, loading and what local controls do."""

    def is_decided(name: str) -> bool:
        capacitor = network.capacitors.get(name)
        return not (capacitor and capacitor.has_control) or name in snapshot.commanded

    normal = Snapshot()
    positions = [(name, position) for name, position in snapshot.positions.items() if is_decided(name)]
    return digest(
        sorted(item for item in positions if item[1] != normal.position(network, item[0])),
        sorted((name, snapshot.taps.get(name)) for name in snapshot.commanded),
        sorted(snapshot.running),
        sorted(snapshot.generation_off),
        sorted(snapshot.lost_sources),
        sorted(snapshot.p_max_kw.items()),
        sorted(snapshot.energy_kwh.items()),
        *sorted(item for item in snapshot.groups.items() if item[1] != normal.group(network, item[0])),
    )
