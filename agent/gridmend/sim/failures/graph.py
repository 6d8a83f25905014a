"""The judge's own picture of the network, so that a mistake in the agent's topology cannot hide itself."""

from collections.abc import Callable, Iterable, Mapping

from gridmend.grid.network import Network

Closed = Mapping[str, bool]  # for a grid-forming unit: running; for a source: it has voltage


class Graph:
    def __init__(self, network: Network) -> None:
        self._ends = {name: switch.zones for name, switch in network.switches.items()}
        self._supplies = {name: supply.zone for name, supply in (*network.sources.items(), *network.formers.items())}
        self.zones = frozenset(range(len(network.zones)))
        self._edges: dict[int, list[tuple[str, int]]] = {zone: [] for zone in self.zones}
        for name, (near, far) in self._ends.items():
            self._edges[near].append((name, far))
            self._edges[far].append((name, near))

    def reach(self, zones: Iterable[int], through: Callable[[str], bool]) -> dict[int, str | None]:
        """Each zone that is reached, with the switch that leads to it."""
        reached: dict[int, str | None] = dict.fromkeys(sorted(zones))
        frontier = list(reached)
        for zone in frontier:
            for name, beyond in self._edges[zone]:
                if beyond not in reached and through(name):
                    reached[beyond] = name
                    frontier.append(beyond)
        return reached

    def fed(self, closed: Closed) -> dict[int, str | None]:
        return self.reach((zone for name, zone in self._supplies.items() if closed[name]), closed.__getitem__)

    def below(self, device: str, closed: Closed) -> set[int]:
        return self.fed(closed).keys() - self.fed({**closed, device: False}).keys()

    def edge(self, zones: Iterable[int]) -> set[str]:
        """The switches that touch these zones."""
        return {name for zone in zones for name, _ in self._edges[zone]}

    def loops(self, closed: Closed) -> int:
        """Live loops, those through two sources included."""
        live = self.fed(closed)
        switches = sum(closed[name] and near in live for name, (near, _) in self._ends.items())
        return switches + sum(closed[name] for name in self._supplies) - len(live)
