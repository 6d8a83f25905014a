import pytest

from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped
from gridmend.reports.diagram.scene import Diagram
from gridmend.reports.study_report import write_study_report
from gridmend.study.contingencies import contingencies
from gridmend.study.results import Study, worst_first
from gridmend.study.worker import plan_case
from tests.support.wiring import town

LATERALS = 300


@pytest.fixture(scope="module")
def planner(tmp_path_factory):
    feeder = town()
    for number in range(LATERALS):
        bus = f"s{number}.{number % 3 + 1}"
        feeder.line(f"s{number}", f"a2.{number % 3 + 1}", bus, phases=1).load(bus, 9 if number == 7 else 1)
        feeder.add(f"new fuse.s{number} monitoredobj=line.s{number} ratedcurrent=40")
    return feeder.planner(tmp_path_factory.mktemp("laterals"))


def test_the_largest_lateral_of_a_zone_stands_for_all(planner, tmp_path):
    cases = {it.name: plan_case(planner, it) for it in contingencies(planner.network)}
    assert sorted(cases) == ["a1_in", "a2_in", "b1_in", "s7", "src"]
    assert (cases["s7"].plan.tripped, cases["s7"].dark_kw, len(cases["s7"].alike)) == (("line.s7",), 9, LATERALS - 1)
    assert cases["a1_in"].carried_kw == {"line.tie": 808}
    study = Study(site="tiny", depth=1, load_level=1, cases=worst_first(cases.values()), resources=())
    write_study_report(tmp_path / "study.html", planner.network, study)
    page = (tmp_path / "study.html").read_text(encoding="utf-8")
    assert "s7 (and 299 more fused laterals)" in page
    assert "line.sw_a2, line.tie, 300 fuses" in page


def test_one_lateral_can_be_studied_by_its_name(planner):
    assert [(it.faults, it.alike) for it in contingencies(planner.network, patterns=["s12"])] == [(("line.s12",), ())]


def test_a_diagram_shows_a_fuse_only_once_it_has_blown(planner, tmp_path):
    diagram, bare = Diagram.best(planner.network), Diagram.best(town().planner(tmp_path).network)
    assert (diagram.layout.width, diagram.layout.height) == (bare.layout.width, bare.layout.height)
    marks = diagram.scene(Snapshot()).marks
    assert len(marks) == len(bare.scene(Snapshot()).marks)
    assert "808 kW" in [mark.label for mark in marks]
    blown = diagram.scene(just_tripped(planner.network, ["load.s12"])).marks
    assert [mark.symbol for mark in blown if mark.element == "line.s12"] == ["open"]
