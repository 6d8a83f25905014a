from dataclasses import replace

import pytest

from gridmend.grid.transitions import just_tripped
from tests.support.feeders import Feeder, after, amps_for, commands, plan_for

GENERATOR = "new generator.g bus1=a3 kv=12.47 kw=500 enabled=no"


def unit(name="generator.g", p_max_kw=600, q_max_kvar=300):
    return {name: {"grid_forming": True, "p_max_kw": p_max_kw, "q_max_kvar": q_max_kvar}}


def radial():
    return Feeder().chain("a", 100, 200, 300)


@pytest.mark.parametrize(("p_max_kw", "restored_kw"), [(600, 500), (400, 300), (250, 0)])
def test_an_island_is_sized_to_its_unit(tmp_path, p_max_kw, restored_kw):
    plan = plan_for(radial().add(GENERATOR).planner(tmp_path, der=unit(p_max_kw=p_max_kw)), "line.a1")
    assert plan.restored_kw == restored_kw
    assert (commands(plan)[-1] == "start generator.g") == bool(restored_kw)


def test_an_island_is_sized_to_its_reactive_rating(tmp_path):
    feeder = radial().add(GENERATOR, "load.a2.kvar=150")
    assert plan_for(feeder.planner(tmp_path, der=unit(q_max_kvar=100)), "line.a1").restored_kw == 300


def test_a_reported_derating_binds(tmp_path):
    planner = radial().add(GENERATOR).planner(tmp_path, der=unit())
    state = replace(just_tripped(planner.network, ["line.a1"]), p_max_kw={"generator.g": 350})
    assert planner.plan(state).restored_kw == 300


def test_islanding_is_opt_in_and_a_tie_is_preferred(tmp_path):
    assert plan_for(radial().add(GENERATOR).planner(tmp_path), "line.a1").restored_kw == 0
    planner = radial().add(GENERATOR).chain("b", 100).tie("tie", "a2", "b1").planner(tmp_path, der=unit())
    assert commands(plan_for(planner, "line.a1")) == ["open line.sw_a2", "close line.tie"]


@pytest.mark.parametrize(("energy_kwh", "restored_kw"), [(None, 500), (1100, 500), (900, 300), (500, 0)])
def test_a_storage_island_must_last_on_its_energy(tmp_path, energy_kwh, restored_kw):
    feeder = radial().add("new storage.s bus1=a3 kv=12.47 kwrated=600 kva=700 kwhrated=2000 %stored=100 %reserve=20")
    planner = feeder.planner(tmp_path, der=unit("storage.s"), policy={"island_hours": 2})
    reported = {} if energy_kwh is None else {"storage.s": energy_kwh}
    state = replace(just_tripped(planner.network, ["line.a1"]), energy_kwh=reported)
    assert planner.plan(state).restored_kw == restored_kw


def test_an_island_is_stopped_before_its_load_returns_to_the_grid(tmp_path):
    planner = radial().add(GENERATOR).planner(tmp_path, der=unit())
    state = after(planner.network, just_tripped(planner.network, ["line.a1"]), "open line.sw_a2", "start generator.g")
    plan = planner.plan_return(replace(state, faults=frozenset(), restored=frozenset()))
    assert commands(plan) == ["close line.brk_a", "stop generator.g", "close line.sw_a2"]


def test_load_hidden_behind_pv_comes_back_without_it(tmp_path):
    feeder = radial().add("new pvsystem.pv bus1=a2 kv=12.47 kva=200 pmpp=200")
    planner = feeder.chain("b", 100, amps=amps_for(500)).tie("tie", "a3", "b1").planner(tmp_path)
    assert plan_for(planner, "line.a1").restored_kw == 300


@pytest.mark.parametrize(("room_kw", "restored_kw"), [(550, 600), (300, 0)])
def test_moved_load_loses_its_pv_too(tmp_path, room_kw, restored_kw):
    feeder = (
        Feeder()
        .chain("a", 100, 600)
        .chain("b", 400, 500, amps=amps_for(1050))
        .chain("c", 100, amps=amps_for(100 + room_kw))
    )
    feeder.add("new pvsystem.pv bus1=b2 kv=12.47 kva=300 pmpp=300").tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1")
    assert plan_for(feeder.planner(tmp_path), "line.a1").restored_kw == restored_kw


def test_a_limit_that_returning_generation_would_break_is_a_warning(tmp_path):
    feeder = radial().add("new pvsystem.pv bus1=a3 kv=12.47 kva=2000 pmpp=2000").chain("b", 100)
    plan = plan_for(feeder.tie("tie", "a3", "b1", amps=amps_for(1000)).planner(tmp_path), "line.a1")
    assert plan.restored_kw == 500
    assert plan.warnings == ("once the tripped generation returns: overload of line.tie by 50.0%",)
