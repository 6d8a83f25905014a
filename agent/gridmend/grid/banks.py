"""Banks of single-pole switches. Each pole takes a command of its own, and the others must follow at once."""

from gridmend.grid.network import Network, Switch
from gridmend.grid.snapshot import Snapshot


def is_split(network: Network, snapshot: Snapshot, device: str) -> bool:
    """Whether it is a pole of a bank that is open on some phases and closed on others."""
    switch = network.switches.get(device)
    return switch is not None and {snapshot.position(network, pole) for pole in switch.bank} >= {"open", "closed"}


def split_banks(network: Network, snapshot: Snapshot) -> list[Switch]:
    """The first pole of each."""
    firsts = {network.switches[name].bank[0] for name in snapshot.positions if is_split(network, snapshot, name)}
    return [network.switches[name] for name in sorted(firsts)]


def poles_of(network: Network, device: str) -> tuple[str, ...]:
    """The devices that move with this one, itself included."""
    switch = network.switches.get(device)
    return switch.poles if switch else (device,)
