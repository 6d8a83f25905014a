"""What every load draws in a snapshot, as one array."""

import numpy as np

from gridmend.grid.limits import Floats
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot


class Demand:
    def __init__(self, network: Network) -> None:
        self._network = network
        self.number = {name: number for number, name in enumerate(network.loads)}
        self._zones = np.array([load.zone for load in network.loads.values()], dtype=np.intp)
        self._normal = np.array([float(load.normally_closed) for load in network.loads.values()])

    def zone_scales(self, snapshot: Snapshot) -> Floats:
        by_zone = np.ones(len(self._network.zones))
        by_zone[list(snapshot.load_scale)] = list(snapshot.load_scale.values())
        return by_zone

    def scales(self, snapshot: Snapshot) -> Floats:
        """Each load's measured size, as a multiple of the model's."""
        return self.zone_scales(snapshot)[self._zones]

    def factors(self, snapshot: Snapshot, *, unknown: bool = False) -> Floats:
        """The multiple of its model demand that each load draws if its zone is live."""
        factors = self._normal.copy()
        for name, state in snapshot.positions.items():
            if name in self.number:
                factors[self.number[name]] = state == "closed" or (unknown and state == "unknown")
        curve, pickups = self._network.site.cold_load, snapshot.pickups
        cold = {it: curve.factor(it.dark_s, snapshot.now_s - it.at_s) for it in set(pickups.values())}
        loads = np.fromiter(map(self.number.__getitem__, pickups), np.intp, len(pickups))
        factors[loads] *= np.fromiter(map(cold.__getitem__, pickups.values()), float, len(pickups))
        factors *= self.scales(snapshot)
        return factors
