"""The network as a `state` message shows it, for those who only listen to the agent."""

from collections.abc import Iterable

from gridmend.grid.laterals import laterals
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.messages.outbound import State


def strangers_in(network: Network, state: State) -> list[str]:
    """The devices that it names and this model lacks."""
    groups = (state.positions, state.running, state.lost_sources, state.faults, state.tagged, state.blocked, state.taps)
    return sorted({name for group in groups for name in group} - network.elements.keys())


def snapshot_of(network: Network, state: State) -> Snapshot:
    """As much as this model can show. It has no history: no load is cold, and what is dark is not to be restored."""

    def known(names: Iterable[str]) -> frozenset[str]:
        return frozenset(network.elements.keys() & names)

    hosts = (network.zones[laterals(network).host(zone)].name for zone in range(len(network.zones)))
    scales = {zone: state.loading[host] for zone, host in enumerate(hosts) if host in state.loading}
    taps = {name: tap for name, tap in state.taps.items() if name in network.regulators}
    return Snapshot(
        epoch_s=state.ts_s,
        positions={name: position for name, position in state.positions.items() if name in network.elements},
        taps=taps,
        commanded=frozenset(taps),
        groups={name: group for name, group in state.groups.items() if name in network.grouped},
        running=frozenset(network.formers.keys() & state.running),
        lost_sources=known(state.lost_sources),
        load_scale=scales,
        loading_basis="as measured" if scales else "model",
        faults=known(state.faults),
        tagged=known(state.tagged),
        blocked={name: why for name, why in state.blocked.items() if name in network.elements},
    )
