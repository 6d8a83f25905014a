"""The networks that seeds run on: a bounded pool of random ones, and the fixed ones."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from gridmend.dss.loading.reader import load_site
from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.planner import Planner
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.failures.fittings import fittings

RANDOM_NETWORKS = 14
FITTED_EVERY = 5  # of the seeds of a random network, so many have protection settings and all that goes with them
HAMLET_SITE = Path(__file__).parent / "hamlet" / "site.toml"
AMPS_PER_KW = 0.048  # at 12.47 kV and a power factor of 0.97


class Ground(NamedTuple):
    """A loaded site. The field has a circuit of its own, since the planner's forgets its history."""

    network: Network
    flow: PowerFlow
    planner: Planner

    def forget(self) -> None:
        """A solution's last digits depend on the loads at which the engine last built its matrix: build it anew."""
        for flow in (self.flow, self.planner.power_flow):
            for snapshot in (Snapshot(positions=dict.fromkeys(self.network.switches, "open")), Snapshot()):
                flow.reset()
                flow.solve(snapshot)


@cache
def ground_of(site: Path) -> Ground:
    return Ground(*load_site(site), Planner.open(site))


def ground_for(seed: int) -> Ground:
    turn, number = divmod(seed, RANDOM_NETWORKS + 2)
    if number < RANDOM_NETWORKS:
        return _random_ground(number, is_fitted=turn % FITTED_EVERY == FITTED_EVERY - 1)
    return ground_of(DEMO_SITE if number == RANDOM_NETWORKS else HAMLET_SITE)


@cache
def _random_ground(number: int, *, is_fitted: bool) -> Ground:
    draft = _Draft(number, is_fitted=is_fitted)
    with TemporaryDirectory(prefix="gridmend-network-") as folder:
        site = Path(folder) / "site.toml"
        site.with_name("Master.dss").write_text("\n".join(draft.model()), encoding="utf-8")
        site.write_text("\n".join(draft.site()), encoding="utf-8")
        return Ground(*load_site(site), Planner.open(site))


class _Draft:
    """Two or three radial feeders with ties. Zone `a1` runs from bus `a1` to bus `a1e`, where its load is."""

    def __init__(self, number: int, *, is_fitted: bool) -> None:
        self._number, self._random = number, Random(f"{'fitted ' * is_fitted}network {number}")
        self._is_fitted = is_fitted
        self._relays_above: dict[str, list[str]] = {}  # by zone
        self._km: dict[str, float] = {}  # from the substation to the end of each zone
        self._kw: dict[str, float] = {}
        self._lines: list[str] = []
        self._pickups_amps: dict[str, float] = {}
        self._has_two_sources = number % 2 == 1
        feeders = [self._feeder(name) for name in "abc"[: self._random.choice([2, 2, 3])]]
        self._ties = [self._tie(*pair) for pair in pairwise(feeders)]
        if self._random.random() < 0.6:
            self._ties.append(self._tie(feeders[-1], feeders[0]))
        self._has_diesel = number % 3 == 0
        self._add_generation([zone for zones in feeders for zone in zones[1:]])

    def _feeder(self, name: str) -> list[str]:
        random, total_kw = self._random, 0
        zones = [f"{name}{at}" for at in range(1, random.randint(3, 4) + 1 - (name != "a"))]
        for at, zone in enumerate(zones):
            kind = "brk" if not at else random.choice(["rec", "sw", "sw", "sw", "man"] if at > 1 else ["rec", "sw"])
            substation = "east" if self._has_two_sources and name == "b" else "west"
            above = f"{random.choice(zones[max(0, at - 2) : at])}e" if at else substation
            total_kw += (kw := random.randrange(150, 600, 10))
            km = round(random.uniform(0.5, 2), 1)
            self._km[zone], self._kw[zone] = self._km.get(above[:-1], 0.0) + km, kw
            self._relays_above[zone] = self._relays_above.get(above[:-1], []) + [f"line.{kind}_{zone}"] * (
                kind in ("brk", "rec")
            )
            self._lines += [
                f"New Line.{kind}_{zone} bus1={above} bus2={zone} switch=yes",
                f"New Line.{zone} bus1={zone} bus2={zone}e linecode=wire length={km} units=km",
                f"New Load.{zone} bus1={zone}e kv=12.47 kw={kw} pf=0.97",
            ]
        self._pickups_amps[f"line.brk_{zones[0]}"] = total_kw * AMPS_PER_KW * random.uniform(2.1, 2.9)
        return zones

    def _tie(self, near: list[str], far: list[str]) -> str:
        one, other = self._random.choice(near[1:]), self._random.choice(far)
        kind = "man" if self._is_fitted and self._random.random() < 0.3 else "tie"
        self._lines.append(f"New Line.{kind}_{one}{other} bus1={one}e bus2={other}e switch=yes")
        return f"Line.{kind}_{one}{other}"

    def _add_generation(self, zones: list[str]) -> None:
        for line in (
            "PVSystem.roofs bus1={}e kv=12.47 kva=110 pmpp=100 irradiance=1 pf=1",
            "Generator.mill bus1={}e kv=12.47 kw=80 pf=1",
            "Capacitor.bank bus1={}e kv=12.47 kvar=100",
        ):
            if self._random.random() < 0.5:
                self._lines.append("New " + line.format(self._random.choice(zones)))
        if self._has_diesel:
            self._lines.append(f"New Generator.diesel bus1={self._random.choice(zones)}e kv=12.47 kw=900 enabled=no")

    def model(self) -> Iterator[str]:
        source = "basekv=12.47 pu=1.02 mvasc3=200 mvasc1=200"
        yield f"Clear\nNew Circuit.random{self._number} bus1=west {source}"
        if self._has_two_sources:
            yield f"New Vsource.east bus1=east {source}"
        yield "New LineCode.wire nphases=3 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2 normamps=300 emergamps=300"
        yield from self._lines
        yield "Set VoltageBases=[12.47]\nCalcVoltageBases"
        yield from (f"Open {tie} 1" for tie in self._ties)

    def site(self) -> Iterator[str]:
        def present(*kinds: str) -> list[str]:
            return [f"line.{kind}_*" for kind in kinds if any(f"Line.{kind}_" in line for line in self._lines)]

        yield 'model = "Master.dss"\n[limits.amps]'
        yield from (f'"{breaker}" = {amps:.0f}' for breaker, amps in self._pickups_amps.items())
        yield f"[devices]\nremote = {present('brk', 'rec', 'sw', 'tie')}\nprotective = {present('brk', 'rec')}"
        yield f"[cold_load]\npeak = 1.5\nhold_s = 30\ndecay_s = 40\nfull_after_s = {self._random.choice([0, 0, 600])}"
        if self._has_diesel:
            yield '[der."generator.diesel"]\ngrid_forming = true\np_max_kw = 900\nq_max_kvar = 450'
        if self._is_fitted:
            below: dict[str, list[str]] = defaultdict(list)
            for zone, relays in self._relays_above.items():
                for relay in relays:
                    below[relay].append(zone)
            reaches_km = {relay: max(self._km[zone] for zone in zones) for relay, zones in below.items()}
            load_amps = {relay: sum(self._kw[zone] for zone in zones) * AMPS_PER_KW for relay, zones in below.items()}
            yield from fittings(self._random, reaches_km, load_amps, has_diesel=self._has_diesel)
