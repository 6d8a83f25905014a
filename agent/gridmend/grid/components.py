"""Which buses hang together."""

from collections.abc import Iterable, Sequence

import networkx as nx


def components(buses: Iterable[str], wires: Iterable[Sequence[str]]) -> dict[str, int]:
    """The number of each bus's part. Parts are numbered, and buses listed, in the order of their names."""
    graph = nx.Graph()
    graph.add_nodes_from(buses)
    graph.add_edges_from((wire[0], bus) for wire in wires for bus in wire[1:])
    parts = sorted(sorted(part) for part in nx.connected_components(graph))
    return {bus: number for number, part in enumerate(parts) for bus in part}
