"""Fault currents against real Fault objects."""

import random

import numpy as np
import pytest

from gridmend.dss.admittances import read_admittances
from gridmend.dss.fault_currents import FAULTS, FaultCurrents
from gridmend.dss.loading.reader import load_site
from gridmend.dss.short_circuit import short_circuits
from gridmend.grid.laterals import laterals
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supply_path
from gridmend.grid.transitions import after_steps, just_tripped
from gridmend.planner import Planner
from tests.support.feeders import Feeder, after, public_site
from tests.support.protection import every_fault, fault_amps, plain_engine

SUBSTATION = "new transformer.sub buses=[hv {0}] conns=[delta {1}] kvs=[69 12.47] kvas=[10000 10000] xhl=8"
REGULATOR = "new transformer.reg{0} phases=1 buses=[{1} {2}] kvs=[{3} {3}] kvas=[2000 2000] xhl=0.5"
UNTRANSPOSED = "rmatrix=[.35|.16 .34|.15 .16 .36] xmatrix=[1.02|.5 1.05|.42 .38 1.03] cmatrix=[0|0 0|0 0 0] units=mi"
# Each leads from bus `near` to bus `far`, whose voltage is 12.47 kV unless it says otherwise.
MIDDLES = {
    "a plain line": ["new line.middle bus1=near bus2=far length=2 " + UNTRANSPOSED],
    "crossed phases": ["new line.middle bus1=near.1.2.3 bus2=far.2.3.1 length=2 " + UNTRANSPOSED],
    "a bank of regulators": [REGULATOR.format(n, f"near.{n}", f"far.{n}", 7.2) for n in (1, 2, 3)],
    "an open-delta bank": [
        REGULATOR.format(1, "near.1.2", "far.1.2", 12.47),
        REGULATOR.format(3, "near.3.2", "far.3.2", 12.47),
        "new line.jumper phases=1 bus1=near.2 bus2=far.2 r1=0.001 x1=0 r0=0.001 x0=0 c1=0 c0=0",
    ],
    "a mesh": [
        "new line.left bus1=near bus2=side length=1 " + UNTRANSPOSED,
        "new line.onward bus1=side bus2=far length=2 " + UNTRANSPOSED,
        "new line.right bus1=near bus2=far length=2 " + UNTRANSPOSED,
    ],
    "a series reactor": ["new reactor.limiter bus1=near bus2=far r=0.1 x=2"],
    "a step down": ["new transformer.down buses=[near far] conns=[delta wye] kvs=[12.47 4.16] kvas=[2000 2000] xhl=6"],
    "a step down, drawn backwards": [
        "new transformer.down buses=[far near] conns=[wye wye] kvs=[4.16 12.47] kvas=[2000 2000] xhl=6"
    ],
    "a delta tertiary": [
        "new transformer.down windings=3 buses=[near far third] conns=[delta wye delta] kvs=[12.47 4.16 4.16]"
        " kvas=[2000 2000 500] xhl=6 xht=9 xlt=4"
    ],
    "single-pole switches with leads": [
        f"new line.{name}{n} phases=1 bus1={one.format(n)}.{n} bus2={other.format(n)}.{n} switch={switch}"
        " r1=.1 x1=.1 r0=.1 x0=.1 c1=0 c0=0 length=1"
        for n in (1, 2, 3)
        for name, one, other, switch in [
            ("in", "near", "p{}", "no"),
            ("pole", "p{}", "q{}", "yes"),
            ("out", "q{}", "far", "no"),
        ]
    ],
}
EARTHINGS = {
    "solid": [SUBSTATION.format("bus", "wye")],
    "through a resistor": [
        SUBSTATION.format("bus.1.2.3.4", "wye"),
        "new reactor.earth phases=1 bus1=bus.4 bus2=bus.0 r=12 x=0",
    ],
}


def column(phases):
    return next(at for at, fault in enumerate(FAULTS) if set(np.flatnonzero(fault) + 1) == set(phases))


def computed(network, currents, state, bus):
    """The zone, and the bus's place in it."""
    fed = currents.fed_zones(feeds(network, state))[laterals(network).host(network.buses[bus].zone)]
    return fed, fed.points.tolist().index(currents.buses.index(bus))


@pytest.mark.parametrize("earthing", EARTHINGS)
@pytest.mark.parametrize("middle", MIDDLES)
def test_every_fault_and_what_the_breaker_sees_of_it_agree_with_opendss(tmp_path, middle, earthing):
    feeder = Feeder()
    feeder.lines = ["new circuit.tiny basekv=69 pu=1.02 bus1=hv mvasc3=900 mvasc1=700", *EARTHINGS[earthing]]
    feeder.switch("brk_a", "bus", "head").line("trunk", "head", "near", km=3).add(*MIDDLES[middle])
    feeder.switch("sw", "far", "beyond").line("tail", "beyond", "end", km=2)
    feeder.add("new line.lateral phases=1 bus1=end.2 bus2=farm.2 r1=1 x1=0.8 r0=1 x0=0.8 c1=0 c0=0 length=1")
    feeder.add(
        "new fuse.farm monitoredobj=line.lateral ratedcurrent=25", "new relay.a monitoredobj=line.brk_a phasetrip=300"
    )
    network, flow = load_site(feeder.write(tmp_path))
    currents, plain = FaultCurrents(network, flow.admittances), plain_engine(tmp_path / "model.dss")

    for bus in ("head", "near", "far", "end", "farm"):
        fed, point = computed(network, currents, Snapshot(), bus)
        [row] = [
            at for at, device in enumerate(fed.seen.devices) if (fed.seen.points[at], device) == (point, "line.brk_a")
        ]
        for phases in every_fault(network.buses[bus].phases):
            through = fault_amps(plain, bus, phases, through="line.brk_a")
            assert abs(fed.faults[1][point, column(phases)]) == pytest.approx(
                abs(fault_amps(plain, bus, phases)[0]), rel=0.01
            )
            assert fed.seen.phase_amps[row, column(phases)] == pytest.approx(abs(through).max(), rel=0.01)
            assert fed.seen.earth_amps[row, column(phases)] == pytest.approx(abs(through.sum()), rel=0.01, abs=1)


def test_a_fault_resistance_counts_for_earth_faults_only(tmp_path):
    feeder = (
        Feeder().chain("a", 0).line("far", "a1", "far", km=5).add("new relay.a monitoredobj=line.brk_a phasetrip=300")
    )
    network, flow = load_site(feeder.write(tmp_path, protection={"fault_ohms": 20}))
    fed, point = computed(network, FaultCurrents(network, flow.admittances), Snapshot(), "far")
    plain = plain_engine(tmp_path / "model.dss")
    expected = [fault_amps(plain, "far", (1, 2))[0], fault_amps(plain, "far", (1,), ohms=20)[0]]
    assert abs(fed.faults[1][point, [0, 3]]) == pytest.approx(np.abs(expected), rel=0.001)


def test_the_largest_current_is_that_of_the_worst_bolted_fault(tmp_path):
    feeder = Feeder()
    feeder.lines = ["new circuit.tiny basekv=69 bus1=hv mvasc3=300 mvasc1=300", *EARTHINGS["solid"]]
    feeder.chain("a", 0, start="bus").add("new relay.a monitoredobj=line.brk_a phasetrip=300")
    network, flow = load_site(feeder.write(tmp_path))
    fed, _ = computed(network, FaultCurrents(network, flow.admittances), Snapshot(), "a1_in")
    found = []
    for nodes in ("1", "1.2", "1.2.3"):
        plain = plain_engine(
            tmp_path / "model.dss", f"new fault.f phases={len(nodes.split('.'))} bus1=a1_in.{nodes} r=1e-5"
        )
        plain.Solution.SolveDirect()
        plain.Circuit.SetActiveElement("fault.f")
        found.append(max(plain.CktElement.CurrentsMagAng()[::2]))
    assert found[0] > found[2]  # close to a delta-wye transformer, an earth fault draws more
    assert fed.largest_amps("a1_in") == pytest.approx(max(found), rel=0.001)


def test_an_island_has_the_fault_current_of_its_unit(tmp_path):
    feeder = (
        Feeder().chain("a", 0, 100).line("far", "a2", "far", km=8).add("new generator.g bus1=a2 kv=12.47 enabled=no")
    )
    unit = {"fault_amps": 300, "earthed": True, "earth_fault_amps": 200}
    der = {"generator.g": {"grid_forming": True, "p_max_kw": 500, "q_max_kvar": 300}}
    network, flow = load_site(feeder.write(tmp_path, der=der, protection={"units": {"generator.g": unit}}))
    island = after(network, Snapshot(), "open line.sw_a2", "start generator.g")
    currents = FaultCurrents(network, flow.admittances)
    fed, point = computed(network, currents, island, "a2")
    assert abs(fed.faults[1][point, [0, 3]]) == pytest.approx([300 * 3**0.5 / 2, 200])
    assert worst_error(network, flow, currents, island, ["a2_in", "far"]) < 0.001


def worst_error(network, flow, currents, state, buses):
    errors = []
    with short_circuits(flow, state) as circuit:
        for bus in buses:
            fed, point = computed(network, currents, state, bus)
            for phases in every_fault(network.buses[bus].phases):
                circuit.strike(bus, phases)
                true_amps = abs(amps_in_the_fault(flow))
                errors.append(abs(abs(fed.faults[1][point, column(phases)]) / true_amps - 1))
    return max(errors)


def amps_in_the_fault(flow):
    flow.engine.Circuit.SetActiveElement("fault.gridmend")
    return complex(*flow.engine.CktElement.Currents()[:2])


@pytest.mark.parametrize(
    ("system", "fault"), [("ieee-123", "line.l55"), ("pnnl-1069", "line.d_241_159"), ("ieee-9500", "line.ln5508630-1")]
)
def test_a_public_feeder_agrees_within_one_percent_after_a_restoration(system, fault):
    planner = Planner.open(public_site(system))
    network, flow, start = planner.network, planner.power_flow, just_tripped(planner.network, [fault])
    flow.reset()
    flow.solve(Snapshot())
    currents = FaultCurrents(network, read_admittances(flow.engine, network))
    end = after_steps(network, start, planner.plan(start).steps)
    supply = feeds(network, end)
    on_grid = [
        bus
        for bus in currents.buses
        if (feed := supply.get(network.buses[bus].zone)) and feed.source in network.sources
    ]
    moved = [
        bus
        for bus in on_grid
        if not all(network.switches[it].normally_closed for it in supply_path(network, supply, network.buses[bus].zone))
    ]
    draw = random.Random(1)
    assert worst_error(network, flow, currents, end, draw.sample(moved, 8) + draw.sample(on_grid, 8)) < 0.01
