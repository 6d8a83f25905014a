import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from gridmend.dss import power_flow
from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.grid.snapshot import Pickup, Snapshot
from tests.support.engines import compile_model
from tests.support.feeders import Feeder, after, amps_for

REGULATOR = (
    "new transformer.reg phases=3 windings=2 buses=[a1 r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 ppm=0",
    "new regcontrol.reg transformer=reg winding=2 vreg=123 band=1 ptratio=60",
)


def two_feeders():
    return Feeder().chain("a", 1000, 500, amps=amps_for(2000)).chain("b", 300).tie("tie", "a2", "b1")


def stress(flow, reading, limit):
    return reading.stress[[str(known) for known in flow.table.limits].index(limit)]


@pytest.mark.parametrize(
    "opening",
    [
        "open line.tie 2",
        "line.tie.enabled=no",
        "new swtcontrol.t switchedobj=line.tie switchedterm=1 state=open action=open",
    ],
)
def test_every_way_to_write_an_open_point_gives_a_tie_that_can_close(tmp_path, opening):
    feeder = two_feeders()
    feeder.opened = [opening]
    network, flow = load_site(feeder.write(tmp_path))
    assert not network.switches["line.tie"].normally_closed
    flow.solve(after(network, Snapshot(), "open line.sw_a2", "close line.tie"))
    assert flow.through("line.brk_b").real == pytest.approx(800, abs=1)


def test_it_agrees_with_a_circuit_that_has_no_dark_equipment(tmp_path):
    def build(*, with_dark_end):
        feeder = Feeder().chain("a", 1000).add(*REGULATOR).line("far", "r", "far", km=8).load("far.2", 700, kvar=200)
        if with_dark_end:
            feeder.switch("sw", "far", "end").load("end", 900).add("new pvsystem.pv bus1=end kv=12.47 kva=500 pmpp=500")
        return feeder.write(tmp_path)

    _, flow = load_site(build(with_dark_end=True))
    reading = flow.solve(Snapshot(positions={"line.sw": "open"}, taps={"transformer.reg": 4}))
    build(with_dark_end=False)
    plain = compile_model(tmp_path / "model.dss")
    plain.Text.Command("transformer.reg.taps=[1 1.025]")
    plain.Solution.Solve()
    volts_pu = plain.Circuit.AllBusMagPu()
    assert (reading.voltage_min_pu, reading.voltage_max_pu) == pytest.approx((min(volts_pu), max(volts_pu)), abs=1e-4)


def test_cold_load_and_measured_load_scale_the_demand(tmp_path):
    network, flow = load_site(two_feeders().write(tmp_path, cold_load={"peak": 3.0, "full_after_s": 0}))
    state = Snapshot(pickups={"load.a2": Pickup(0, 0)}, load_scale={network.loads["load.a1"].zone: 0.5})
    assert stress(flow, flow.solve(state), "overload of line.brk_a") == pytest.approx(0, abs=0.002)
    assert flow.solve(replace(state, now_s=1e7)).loading == pytest.approx(0.5, abs=0.002)


def test_a_load_alone_on_its_bus_does_not_leave_a_stale_solution(tmp_path):
    feeder = two_feeders().add("new load.spare bus1=nowhere enabled=no")
    _, flow = load_site(feeder.write(tmp_path))
    assert flow.normal_reading.loading == pytest.approx(0.75, abs=0.002)


def test_a_singular_matrix_is_never_taken_for_a_solution(tmp_path, monkeypatch):
    monkeypatch.setattr(power_flow, "_OPEN_LOAD", 0.0)
    with pytest.raises(InputError, match="no solution"):
        load_site(two_feeders().add("new load.spare bus1=nowhere enabled=no").write(tmp_path))


def test_a_failed_solution_does_not_spoil_the_next(tmp_path):
    feeder = Feeder().chain("a", 100).line("far", "a1", "far", km=30)
    network, flow = load_site(feeder.add("new load.far bus1=far kv=12.47 kw=1000 vminpu=0 vlowpu=0").write(tmp_path))
    assert not flow.solve(Snapshot(load_scale={network.loads["load.far"].zone: 50})).converged
    np.testing.assert_allclose(flow.solve(Snapshot()).stress, flow.normal_reading.stress, atol=2e-4)


def test_controls_that_hunt_have_no_solution(tmp_path):
    feeder = Feeder().chain("a", 100).line("far", "a1", "far", km=20).switch("sw", "far", "end", closed=False)
    feeder.line("end", "end", "bank").add(
        "new capacitor.big bus1=bank kv=12.47 kvar=1500 states=[0]",
        "new capcontrol.big capacitor=big element=line.end type=voltage ptratio=60 onsetting=121 offsetting=122",
    )
    _, flow = load_site(feeder.write(tmp_path))
    assert not flow.solve(Snapshot(positions={"line.sw": "closed"})).converged


def test_a_regulator_that_reversed_in_a_trial_faces_forward_again(tmp_path):
    """With little power flowing it keeps its direction, and facing backwards it would run to its last tap."""
    feeder = Feeder().chain("a", 600).add(*REGULATOR, "regcontrol.reg.reversible=yes revvreg=123 revthreshold=100")
    feeder.load("r", 30).chain("b", 100).tie("tie", "r", "b1")
    network, flow = load_site(feeder.write(tmp_path))
    before = flow.control_state()
    flow.solve(after(network, Snapshot(), "open line.brk_a", "close line.tie"))
    assert flow.control_state().reversed == {"regcontrol.reg"}
    flow.restore(before)
    flow.solve(Snapshot())
    assert flow.control_state() == before


def test_a_capacitor_that_is_put_back_still_follows_its_control(tmp_path):
    feeder = Feeder(source_pu=1.04).chain("a", 100).line("far", "a1", "far", km=10).load("far", 100)
    feeder.add(
        "new capacitor.bank bus1=far kv=12.47 kvar=300",
        "new capcontrol.bank capacitor=bank element=line.far terminal=2 type=voltage ptratio=60",
        "~ onsetting=120 offsetting=124",
    )
    network, flow = load_site(feeder.write(tmp_path))
    heavy = Snapshot(load_scale={network.loads["load.far"].zone: 25})
    for _ in range(2):
        flow.reset()
        assert flow.control_state().capacitors == {"capacitor.bank": False}
        flow.solve(heavy)
        assert flow.control_state().capacitors == {"capacitor.bank": True}


def test_a_regulator_without_taps_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"transformer\.reg is a regulator with no taps"):
        load_site(Feeder().chain("a", 100).add(*REGULATOR, "transformer.reg.numtaps=1").write(tmp_path))


def test_a_new_thread_can_solve_after_the_environment_has_grown(tmp_path):
    script = f"""
import os, threading
os.environ["BEFORE"] = "1"
from gridmend.dss.loading.reader import load_site
from gridmend.grid.snapshot import Snapshot
_, flow = load_site({str(two_feeders().write(tmp_path))!r})
os.environ.update({{f"AFTER_{{number}}": "1" for number in range(200)}})
threading.Thread(target=lambda: print(flow.solve(Snapshot()).converged)).start()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "True\n"
