"""Which switches are breakers or reclosers."""

from collections.abc import Iterator

from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import WOUND_KINDS, Survey, kind_of
from gridmend.dss.loading.zoning import matching
from gridmend.grid.network import Branch, Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds

PRIMARY_KV = 1.0
SUBTRANSMISSION_KV = 30.0
SUBSTATION_KVA = 2500.0  # a smaller bank between distribution voltages stands out on a feeder, with no breaker
_ANOTHER_LEVEL = 1.25  # more than any regulator's ratio


def protective_switches(engine: Engine, network: Network, survey: Survey) -> frozenset[str]:
    switches = {name: switch for name, switch in network.switches.items() if not switch.fuse}
    relayed = survey.protection.relayed.intersection(switches)
    named_otherwise = survey.drawn_switches | network.remote
    if (patterns := network.site.devices.protective) is not None:
        return matching(switches, patterns) | (relayed - named_otherwise)
    # A recloser on a tie or on a plain line does not show that the model has its breakers too.
    if any(switches[name].normally_closed for name in relayed & named_otherwise):
        return relayed
    return relayed.union(first_switches(network, dict(_substations(engine, network))))


def first_switches(network: Network, substations: dict[str, float]) -> Iterator[str]:
    """The first below each source, and below each of these buses at its own voltage. Fuses do not count."""
    supply = feeds(network, Snapshot())
    starts = [(source.zone, float("inf")) for source in network.sources.values()]
    starts += [(network.buses[bus].zone, kv * _ANOTHER_LEVEL) for bus, kv in substations.items()]
    for zone, below_kv in starts:  # it grows as it is walked
        for switch in (network.switches[name] for name in network.zones[zone].switches if zone in supply):
            beyond, feeder = switch.across(zone), supply[zone].switch
            is_feed = feeder is not None and network.switches[feeder].across(zone) == beyond
            if not switch.normally_closed or is_feed or beyond == zone:
                continue
            if switch.fuse:
                starts += [(beyond, below_kv)] * (supply[beyond].switch == switch.name)
            elif network.buses[switch.buses[0]].kv < below_kv:
                yield switch.name


def _substations(engine: Engine, network: Network) -> Iterator[tuple[str, float]]:
    """The lower buses of each substation transformer, with their bases."""
    for name, branch in network.branches.items():
        if kind_of(name) in WOUND_KINDS and branch.normally_closed:
            high_kv = max(network.buses[bus].kv for bus in branch.buses)
            for bus in (network.buses[name] for name in branch.buses):
                if PRIMARY_KV <= bus.kv < high_kv / _ANOTHER_LEVEL and len(bus.phases) == 3:
                    entry_kv = network.buses[network.zones[bus.zone].name].kv
                    steps_down = name in network.switches or entry_kv > bus.kv * _ANOTHER_LEVEL
                    if steps_down and (high_kv >= SUBTRANSMISSION_KV or _is_large(engine, branch)):
                        yield bus.name, bus.kv


def _is_large(engine: Engine, transformer: Branch) -> bool:
    engine.Circuit.SetActiveElement(transformer.name)
    bank_kva = float(engine.Properties.Value("kva")) * 3 / transformer.phase_count
    is_marked = kind_of(transformer.name) == "transformer" and engine.Properties.Value("sub").lower().startswith(
        ("y", "t")
    )
    return bank_kva >= SUBSTATION_KVA or is_marked
