import pytest

from tests.support.feeders import Feeder, amps_for


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """src - brk_a - a1 - sw_a2 - a2 - sw_a3 - a3 - sw_a4 - a4 - tie - b1 - brk_b - src"""
    feeder = Feeder().chain("a", 100, 200, 300, 400).chain("b", 500).tie("tie", "a4", "b1")
    return feeder.planner(tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="session")
def solar(tmp_path_factory):
    """`town`, with PV in a3 and an engine in a4, both of which follow the grid."""
    feeder = Feeder().chain("a", 100, 200, 300, 400).chain("b", 500).tie("tie", "a4", "b1")
    feeder.add("new pvsystem.pv bus1=a3 kv=12.47 kva=60 pmpp=50", "new generator.engine bus1=a4 kv=12.47 kw=50")
    return feeder.planner(tmp_path_factory.mktemp("solar"))


@pytest.fixture(scope="session")
def crowded(tmp_path_factory):
    """Feeder b can take a2 only once b2 has been moved to feeder c."""
    feeder = Feeder().chain("a", 100, 600).chain("b", 200, 500, amps=amps_for(900)).chain("c", 100, amps=amps_for(700))
    feeder.tie("tie_ab", "a2", "b1").tie("tie_bc", "b2", "c1")
    return feeder.planner(tmp_path_factory.mktemp("crowded"))


@pytest.fixture(scope="session")
def island(tmp_path_factory):
    """a2 has two grid-forming units, and no tie."""
    feeder = Feeder().chain("a", 100, 300)
    units = {f"generator.{name}": {"grid_forming": True, "p_max_kw": 500, "q_max_kvar": 300} for name in ("g1", "g2")}
    feeder.add(*(f"new {unit} bus1=a2 kv=12.47 kw=500 enabled=no" for unit in units))
    return feeder.planner(tmp_path_factory.mktemp("island"), der=units)


def cold_feeder(tmp_path_factory, limit_kw, **cold_load):
    feeder = Feeder().chain("a", 100, 300, 200).chain("b", 100, amps=amps_for(limit_kw)).tie("tie", "a2", "b1")
    return feeder.planner(tmp_path_factory.mktemp("cold"), cold_load={"hold_s": 20, "decay_s": 30} | cold_load)


@pytest.fixture(scope="session")
def staged(tmp_path_factory):
    """Feeder b can take a3 only after the cold load of a2 has decayed."""
    return cold_feeder(tmp_path_factory, 900, full_after_s=0)


@pytest.fixture(scope="session")
def cooling(tmp_path_factory):
    """Feeder b can take a2 and a3 together only in the first minutes of an outage."""
    return cold_feeder(tmp_path_factory, 750, full_after_s=600)
