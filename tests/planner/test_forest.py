import random

import networkx as nx
import numpy as np
import pytest

from gridmend.planner.linear.forest import Forest
from gridmend.planner.linear.wiring import Wiring


@pytest.mark.parametrize("seed", range(25))
def test_a_forest_spans_what_its_roots_reach_and_each_edge_carries_what_lies_beyond(seed):
    draw = random.Random(seed)
    count = draw.randint(1, 30)
    ends = [(draw.randrange(count), draw.randrange(count)) for _ in range(draw.randint(0, 35))]
    is_fixed = [draw.random() < 0.4 for _ in ends]
    closed = [edge for edge, fixed in enumerate(is_fixed) if not fixed and draw.random() < 0.7]
    roots = [draw.randrange(count) for _ in range(draw.randint(0, 3))]
    forest = Forest(Wiring(count, ends, is_fixed), closed, roots)

    graph = nx.MultiGraph(pair for edge, pair in enumerate(ends) if is_fixed[edge] or edge in closed)
    graph.add_nodes_from(range(count))
    reached = {bus for root in roots for bus in nx.node_connected_component(graph, root)}
    assert sorted(forest.buses.tolist()) == sorted(reached)
    expected = np.zeros(len(ends))
    for bus in reached:
        top = bus
        for edge, sign in forest.path(bus):
            assert (is_fixed[edge] or edge in closed) and ends[edge][sign > 0] == top
            top = ends[edge][sign < 0]
            expected[edge] += sign * (bus + 1)
        assert top == next(root for root in roots if nx.has_path(graph, root, bus))
    demand = np.outer(np.arange(1, count + 1), [1, 0, 0]).astype(complex)
    assert forest.flows(demand)[:, 0].tolist() == expected.tolist()
