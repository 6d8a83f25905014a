"""Regulators that cannot work backwards. Fed that way they mostly run away, so a failure is first put down to them."""

from gridmend.grid.snapshot import Snapshot
from gridmend.planner.arcs import Arc, Arcs
from gridmend.planner.linear.flow import LinearFlow
from gridmend.planner.linear.network import LinearNetwork


def backfeeding_arcs(linear: LinearNetwork, arcs: Arcs) -> set[Arc]:
    """The arcs that enter a block beyond such a regulator, as the normal state sees it."""
    network, start, block_of = linear.network, arcs.settled, arcs.scope.block_of
    one_way = [
        regulator
        for name, regulator in network.regulators.items()
        if regulator.control and regulator.control.reverse_threshold_kw is None
        if regulator.zone in block_of and name not in start.commanded and start.why_inoperable(network, name)
    ]
    if not one_way:
        return set()
    normal = LinearFlow(linear, Snapshot()).forest
    return {
        arc
        for regulator in one_way
        for arc in arcs.entering[block_of[regulator.zone]]
        if arcs.present.get(arc.child) != arc
        if (linear.edge[regulator.name], 1) in normal.path(linear.ends[linear.edge[arc.device]][arc.end])
    }
