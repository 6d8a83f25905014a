import csv
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.grid.site_file import read_site
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.study import workers
from gridmend.study.contingencies import contingencies
from gridmend.study.job import Job
from gridmend.study.ledger import Ledger
from gridmend.study.results import Case, Study
from gridmend.study.runner import StudyRun
from gridmend.study.spreadsheet import write_csv
from tests.support.feeders import Feeder
from tests.support.millbrook import gridmend
from tests.support.two_feeders import BASES, CIRCUIT, LINES, LOADS, MASTER, OPEN_TIE, write_site

TROUBLED_WORKER = Path(__file__).parents[1] / "support" / "troubled_worker.py"
WEAK_TIE = '[limits.amps]\n"line.tie" = 30\n'  # carries load.a4, about 24 A, but not load.b2, about 33 A


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "gridmend"


def study_of(site, *options):
    done = gridmend("study", site, "--json", "--workers", 1, *options)
    assert done.returncode == 0, done.stderr
    return Study.model_validate_json(done.stdout), done.stderr


def loads_of(study):
    return {case.name: (case.plan.outage_kw, case.plan.restored_kw) for case in study.cases}


def test_every_live_zone_gets_a_fault_of_its_own(tmp_path):
    spare = "New Line.sw_spare bus1=b2 bus2=spare switch=yes enabled=no\n"
    network, _ = load_site(write_site(tmp_path, MASTER + spare))
    singles = {case.name: case.faults for case in contingencies(network)}
    assert singles == {"a1": ("line.a12",), "a3": ("line.a34",), "b1": ("line.b12",), "sub": ("vsource.source",)}
    assert len(contingencies(network, depth=2)) == 6
    assert [case.name for case in contingencies(network, 2, ["B?"])] == ["a1 + b1", "a3 + b1", "b1 + sub"]
    with pytest.raises(InputError, match="Did you mean 'sub'"):
        contingencies(network, 1, ["sup"])


def test_a_bare_bus_is_faulted_on_the_switch_that_leads_on(tmp_path):
    lines = LINES.replace("bus1=a2 bus2=a3", "bus1=a2 bus2=bare") + "New Line.sw_on bus1=bare bus2=a3 switch=yes\n"
    network, _ = load_site(write_site(tmp_path, CIRCUIT + lines + LOADS + BASES + OPEN_TIE))
    assert {case.name: case.faults for case in contingencies(network)}["bare"] == ("line.sw_on",)


def test_a_study_in_every_format(tmp_path, cache):
    files = {flag: tmp_path / f"out.{flag}" for flag in ("csv", "report", "orders")}
    study, log = study_of(write_site(tmp_path), *(word for flag, path in files.items() for word in (f"--{flag}", path)))
    assert list(loads_of(study).items()) == [
        ("sub", (1500, 0)),
        ("b1", (700, 0)),
        ("a3", (800, 300)),
        ("a1", (800, 500)),
    ]
    assert [(tie.name, tie.cases, tie.total_kw) for tie in study.resources] == [("line.tie", 1, 500)]
    assert "4 of 4 cases" in log
    assert list(cache.iterdir()) == []

    with files["csv"].open(encoding="utf-8-sig", newline="") as file:
        rows = {row["zones"]: row for row in csv.DictReader(file)}
    assert [rows["zone a1"][key] for key in ("dark_kw", "faulted_kw", "uses")] == ["300.0", "300.0", "line.tie"]
    assert "line.tie" in files["report"].read_text()
    index, *pages = files["orders"].read_text().split("\f")
    assert "line.a34" in index
    assert len(pages) == 4
    assert pages[0].index("line.sw_a") < pages[0].index("line.tie")


def test_the_table_says_what_limits_a_restoration_at_a_higher_load(tmp_path):
    site = write_site(tmp_path, settings=WEAK_TIE)
    assert loads_of(study_of(site, "--zone", "a1")[0]) == {"a1": (800, 500)}
    done = gridmend("study", site, "--zone", "a1", "--load-level", 2)
    (row,) = (line for line in done.stdout.splitlines() if line.startswith("a1 "))
    assert row.split() == ["a1", "line.a12", "1,600", "0", "1,600", "2", "600", "1", "limit:", "line.tie"]


def test_pairs_of_faults(tmp_path):
    study, _ = study_of(write_site(tmp_path), "--depth", 2)
    assert len(study.cases) == 6
    assert loads_of(study)["a1 + b1"] == (1500, 0)
    assert loads_of(study)["a3 + b1"] == (1500, 300)


def test_a_model_with_no_switches(tmp_path):
    lines = "".join(line.replace(" switch=yes", "") for line in LINES.splitlines(True) if "Line.tie" not in line)
    study, _ = study_of(write_site(tmp_path, CIRCUIT + lines + LOADS + BASES))
    assert loads_of(study) == {"sub": (1500, 0)}


def test_an_interrupted_study_resumes(tmp_path, cache):
    command = [
        sys.executable,
        "-m",
        "gridmend",
        "study",
        DEMO_SITE,
        "--depth",
        "2",
        "--zone",
        "hill1",
        "--workers",
        "1",
    ]
    restore_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits it ignored
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=restore_ctrl_c) as first:
        assert first.stderr.readline() == "1 of 13 cases\n"
        first.send_signal(signal.SIGINT)
        assert "Add --resume" in first.stderr.read()
    assert first.returncode == 130
    (ledger,) = cache.iterdir()
    saved = [Case.model_validate_json(line) for line in ledger.read_text().split("\n") if line]
    with ledger.open("a") as file:
        file.write('\n{"zones": ["torn')

    study_of(DEMO_SITE, "--zone", "quay1")  # a small study in between must not cost the large one its cases
    study, log = study_of(*command[4:-2], "--resume")
    assert f"Resuming with {len(saved)} of 13" in log
    assert len(study.cases) == 13
    plans = {case.zones: case.plan for case in study.cases}
    for case in saved:  # the same timings show that they were not planned again
        assert (plans[case.zones].steps, plans[case.zones].timing) == (case.plan.steps, case.plan.timing)


def test_results_of_other_conditions_are_never_resumed(tmp_path):
    site = read_site(write_site(tmp_path))
    same = {Job.pack(site).fingerprint, Job.pack(read_site(write_site(tmp_path / "copy"))).fingerprint}
    others = [
        Job.pack(site, load_level=0.5),
        Job.pack(site, outage_s=60),
        Job.pack(read_site(write_site(tmp_path / "setting", settings=WEAK_TIE))),
        Job.pack(read_site(write_site(tmp_path / "model", MASTER.replace("kw=300", "kw=301")))),
    ]
    assert len(same) == 1
    assert len(same | {job.fingerprint for job in others}) == 5


@pytest.mark.parametrize(
    ("trouble", "error"),
    [("raise", "ZeroDivisionError: a bug"), ("die", "crashed"), ("hang", "gave no answer"), ("die-once", None)],
)
def test_one_case_failing_costs_no_other(tmp_path, monkeypatch, trouble, error):
    network, _ = load_site(write_site(tmp_path))
    job = Job.pack(network.site)
    run = StudyRun(job, contingencies(network), Ledger(tmp_path, job))
    monkeypatch.setattr(
        workers, "WORKER_COMMAND", (sys.executable, "-P", TROUBLED_WORKER, trouble, tmp_path / "struck")
    )
    if trouble == "hang":
        monkeypatch.setattr(workers, "ATTEMPTS", 1)
        limits_s = iter([1])  # the first case is the one that hangs
        monkeypatch.setattr(workers, "case_limit_s", lambda job: next(limits_s, 300))
    run.finish(partial(workers.plan_locally, workers=1))
    study = run.result(network, depth=1)
    assert error or (tmp_path / "struck").exists()
    assert [(case.name, error in case.error) for case in study.failed] == ([("a1", True)] if error else [])

    again = StudyRun(job, contingencies(network), Ledger(tmp_path, job))
    again.resume()
    assert again.done == (3 if error else 4)


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    cases = [
        Case(zones=("007",), faults=("line.a;=cmd()",), error="=1+1"),
        Case(zones=("@x",), faults=("line.ü",), error="\t-2\n+3"),
    ]
    write_csv(tmp_path / "out.csv", Study(site="s", depth=1, load_level=1, cases=cases, resources=()))
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [(row["zones"], row["faults"], row["error"]) for row in csv.DictReader(file)]
    assert rows == [("zone 007", "line.a;'=cmd()", "'=1+1"), ("zone @x", "line.ü", "\\t-2 +3")]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--load-level 70", "Write 0.7 for 70%"),
        ("--load-level nan", "above 0"),
        ("--csv no/such/folder.csv", "cannot be written"),
        ("--report site.toml", "already in use"),
    ],
)
def test_bad_options_are_refused_before_the_work(tmp_path, options, cause):
    done = gridmend("study", write_site(tmp_path), *options.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def test_a_study_shows_reach_and_ranks_the_switches_worth_automating(tmp_path):
    feeder = Feeder().chain("a", 100, 200, 300).chain("b", 100).tie("tie", "a3", "b1")
    settings = {"devices": {f"line.brk_{name}": {"phase_amps": 400} for name in "ab"}}
    site = feeder.write(tmp_path, devices={"remote": ["line.brk_*", "line.tie", "line.sw_a3"]}, protection=settings)
    study, _ = study_of(site)
    assert [(it.name, it.cases, it.gain_kw) for it in study.worth_automating] == [("line.sw_a2", 2, 300)]
    assert all(case.reach > 1.5 for case in study.cases if case.plan.restored_kw)
    table = gridmend("study", site, "--workers", 1).stdout
    assert "Worth automating" in table and "Reach" in table
