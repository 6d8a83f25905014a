import json

import pytest

from gridmend.check.examine import check_site
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.millbrook import gridmend
from tests.support.protection import fault_amps, long_way_round, plain_engine
from tests.support.two_feeders import BASES, CIRCUIT, LINES, LOADS, MASTER, OPEN_TIE, write_site

RATED = "normamps=600 emergamps=900"
NO_TIE = "".join(line for line in LINES.splitlines(True) if "Line.tie" not in line)
STUB = f"New Line.tie bus1=a4 bus2=b2_OPEN switch=yes {RATED}\n"


def with_equipment(text, lines=LINES, ending=OPEN_TIE):
    return f"{CIRCUIT}{lines}{LOADS}{text}\n{BASES}{ending}"


def found(folder, master=MASTER, settings="", severity="warning"):
    problems = check_site(write_site(folder, master, settings)).problems
    return {(problem.code, problem.object): problem for problem in problems if problem.severity == severity}


def test_a_sound_site_has_no_warning(tmp_path):
    checkup = check_site(write_site(tmp_path))
    assert checkup.usable
    assert [problem.code for problem in checkup.problems] == [
        "assumed-protection",
        "no-coordinates",
        "no-protection-settings",
    ]
    assert (checkup.contents.zones, checkup.contents.ties, checkup.contents.load_kw) == (4, 1, 1500)
    at_normal, at_heavy = checkup.linear_error
    assert at_normal.voltage_pu < 0.001
    assert (at_normal.load_level, at_heavy.load_level) == (1, 1.5)
    assert 0 < at_heavy.flow < 0.02


def test_the_demo_site_has_no_warning():
    assert [problem for problem in check_site(DEMO_SITE).problems if problem.severity != "note"] == []


@pytest.mark.parametrize(
    ("master", "expected"),
    [
        (with_equipment("", NO_TIE, ""), {("no-ties", "two")}),
        (with_equipment("", NO_TIE.replace(" switch=yes", ""), ""), {("no-ties", "two"), ("no-switches", "two")}),
        (with_equipment("", ending=""), {("loop", "line.tie"), ("no-ties", "two")}),
        (with_equipment("New Line.twin bus1=a1 bus2=a2 linecode=main"), {("loop", "line.twin")}),
        (with_equipment("New Load.lost bus1=nowhere kv=12.47"), {("no-source", "load.lost")}),
        (with_equipment("New Line.new bus1=a2 bus2=c normamps=100"), {("default-rating", "line.new")}),
        (with_equipment("New Line.new bus1=a2 bus2=c emergamps=600"), set()),
        (MASTER.replace(" normamps=300 emergamps=450", ""), {("default-rating", "linecode.main")}),
        (MASTER + "New Line.late bus1=a2 bus2=c linecode=main", {("no-voltage-bases", "c")}),
        (MASTER + "Edit Line.a34 emergamps=20", {("limit-broken", "line.a34")}),
        (with_equipment("New Isource.i bus1=a2 amps=0.1"), {("unsupported-element", "isource.i")}),
        (with_equipment("New Line.spare bus1=a2 bus2=b1 linecode=main enabled=no"), {("open-line", "line.spare")}),
        (with_equipment("New Load.station bus1=sub kv=12.47"), {("unprotected", "sub")}),
    ],
    ids=lambda value: "" if isinstance(value, str) else "+".join(sorted(code for code, _ in value)),
)
def test_a_problem_in_the_model_is_found_with_its_object(tmp_path, master, expected):
    problems = found(tmp_path, master)
    assert {key for key in problems if key[0] != "linear-error"} == expected
    assert all(problem.cure for problem in problems.values())


def test_a_bank_of_single_phase_units_is_no_loop_but_two_sources_are(tmp_path):
    bank = "".join(f"New Transformer.r{n} phases=1 buses=[a4.{n} r.{n}] kvs=[7.2 7.2] kvas=[500 500]\n" for n in "123")
    problems = found(tmp_path, with_equipment(f"{bank}New Vsource.far bus1=b2 basekv=12.47 pu=1.02"))
    (loop,) = (problem for problem in problems.values() if problem.code == "loop")
    assert (loop.object, "vsource.far" in loop.text, "vsource.source" in loop.text) == ("line.brk_b", True, True)


def test_a_load_on_a_phase_that_its_lateral_lacks(tmp_path):
    lateral = f"New Line.lateral phases=1 bus1=a2.1 bus2=c.1 {RATED}\nNew Load.c phases=1 bus1=c.2 kv=7.2"
    assert "nothing feeds c.2" in found(tmp_path, with_equipment(lateral))["no-source", "load.c"].text


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        (("pu=1.02", "pu=1.07"), "limit-broken", "high voltage in the normal state, 1.0"),
        (("Bases=[12.47]", "Bases=[24.9]"), "wrong-voltage-base", "24.9 kV"),
        ((BASES, ""), "no-voltage-bases", "Set VoltageBases=[12.47]"),
    ],
)
def test_voltages_and_their_bases(tmp_path, change, code, words):
    (problem,) = found(tmp_path, MASTER.replace(*change)).values()
    assert problem.code == code
    assert words in str(problem)


def test_the_cure_for_a_stub_tie_makes_it_a_tie(tmp_path):
    cure = found(tmp_path, with_equipment(STUB, NO_TIE, ""))["stub-tie", "line.tie"].cure
    assert "bus2=b2.1.2.3" in cure
    assert "`Open line.tie 2`" in cure
    assert found(tmp_path, with_equipment(STUB.replace("b2_OPEN", "b2.1.2.3"), NO_TIE, "Open line.tie 2")) == {}


@pytest.mark.parametrize(
    ("settings", "key", "cure"),
    [
        ("[devices]\nremote = []", ("no-remote-switches", "devices.remote"), "SCADA"),
        ('[devices]\nremote = ["line.brk*"]', ("no-remote-ties", "devices.remote"), "line.tie"),
        ('[devices]\nremote = ["line.tie"]', ("manual-protection", "line.brk_a"), "remote"),
        ('[devices]\nremote = ["line.tei"]', ("unmatched-pattern", "line.tei"), "Did you mean 'line.tie'"),
        ('[devices]\nremote = ["brk*"]', ("unmatched-pattern", "brk*"), "Did you mean 'line.brk*'"),
        ('[devices]\nprotective = ["line.a12"]', ("unmatched-pattern", "line.a12"), "switch=yes"),
        ('[priority]\n"load.hospital" = 5', ("unmatched-pattern", "load.hospital"), "Correct it"),
        ("[limits]\nmin_kv = 20", ("no-limits", "limits.min_kv"), "below 12.5"),
    ],
)
def test_a_setting_that_does_not_fit_the_model(tmp_path, settings, key, cure):
    assert cure in found(tmp_path, settings=settings)[key].cure


def test_what_is_approximated_is_noted(tmp_path):
    equipment = "Edit Load.a2 model=2\nNew Fuse.f monitoredobj=load.a4 ratedcurrent=100"
    notes = found(tmp_path, with_equipment(equipment), severity="note")
    assert {subject for code, subject in notes if code == "approximated"} == {"load.a2", "fuse.f"}


def test_a_linear_model_far_from_ac_is_reported(tmp_path):
    problems = found(tmp_path, MASTER + "Edit Load.a4 model=2 kv=7.2")
    assert [code for code, _ in problems] == ["linear-error"]


def test_the_gateways_points_are_checked(tmp_path):
    (tmp_path / "points.csv").write_text("point,device,signal,map\nT1,line.tei,position,single-point\n")
    settings = (
        '[gateway]\ndialect = "points"\npoint_list = ".\\Points.csv"\n[gateway.channels.rtu]\ntopic = "rtu/{point}"'
    )
    checkup = check_site(write_site(tmp_path, settings=settings))
    assert "line.tei" in str(checkup.problems[0])
    assert ("device-without-points", "line.tie") in {(problem.code, problem.object) for problem in checkup.problems}


def test_problems_of_every_stage_come_together(tmp_path):
    settings = '[policy]\nstep = 1\n[der."generator.none"]\n[priority]\n"x*" = 2\n'
    done = gridmend("check", write_site(tmp_path, with_equipment("", ending="BusCoords gone"), settings), "--json")
    checkup = json.loads(done.stdout)
    assert (done.returncode, checkup["usable"]) == (2, False)
    codes = [problem["code"] for problem in checkup["problems"]]
    assert codes[:6] == ["site-setting", "unknown-device", "coordinates", "unmatched-pattern", "no-ties", "loop"]
    assert "Did you mean 'step_s'" in done.stderr


def test_errors_of_the_site_file_and_the_model_come_together(tmp_path):
    problems = found(tmp_path, MASTER + "Slove", "nme = 1", severity="error")
    assert [code for code, _ in problems] == ["site-setting", "model-line"]


def test_warnings_fail_only_a_strict_check(tmp_path):
    lost = "".join(f"New Load.lost{n} bus1=nowhere kv=12.47\n" for n in range(10))
    site = write_site(tmp_path, with_equipment(lost))
    plain, strict = gridmend("check", site), gridmend("check", site, "--strict", "--all")
    assert (plain.returncode, strict.returncode) == (0, 1)
    assert ("load.lost9" in plain.stdout, "load.lost9" in strict.stdout) == (False, True)
    assert "and 2 more" in plain.stdout
    assert "0 errors, 10 warnings, 3 notes." in plain.stdout


def test_reach_margins_are_those_of_a_real_fault_and_a_short_one_is_a_warning(tmp_path):
    site = long_way_round(brk_a="phasetrip=1200 groundtrip=0 phasecurve=a", brk_b="phasetrip=300 phasecurve=a")
    checkup = check_site(site.write(tmp_path))
    least = checkup.reach[0].least
    drawn_amps = abs(fault_amps(plain_engine(tmp_path / "model.dss"), "a3", (1,))).max()
    assert (least.device, least.bus, least.fault) == ("line.brk_a", "a3", "earth")
    assert least.margin == pytest.approx(drawn_amps / 1200, rel=0.01)
    assert [it.object for it in checkup.problems if it.code == "short-reach"] == ["line.brk_a"]
    assert f"{least.margin:.2f}" in gridmend("check", tmp_path / "site.toml").stdout


def test_a_fault_rating_that_the_normal_state_exceeds_is_a_warning(tmp_path):
    ratings = {"line.brk_a": {"phase_amps": 400, "interrupting_amps": 100}}
    problems = check_site(long_way_round().write(tmp_path, protection={"devices": ratings})).problems
    found = {(it.code, it.object) for it in problems}
    assert {("fault-rating-exceeded", "line.brk_a"), ("protection-unchecked", "line.brk_b")} <= found
