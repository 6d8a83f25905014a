"""Times verified plans in a warm process, against the paper's formulation, and measures the linear model's error.

python -m benchmarks.planner                          # generated systems only
python -m benchmarks.planner --feeders FOLDER         # the public systems too, with the baseline: about an hour
"""

import argparse
import gc
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from statistics import median
from typing import NamedTuple

from pyomo.common.gc_manager import PauseGC

from benchmarks.baseline import Baseline
from benchmarks.synthetic import fault_in, write_system
from gridmend.dss.loading.reader import load_model
from gridmend.grid.plan import Plan
from gridmend.grid.site_file import read_site
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped, operate
from gridmend.planner import Planner
from gridmend.planner.accuracy import linear_error
from gridmend.study.contingencies import contingencies

REPEATS = 3
PARTS = ("scaling", "paper", "hard", "loading", "ieee9500", "first", "accuracy", "baseline")


class Case(NamedTuple):
    site: str
    faults: tuple[str, ...]
    tripped: tuple[str, ...]


_SCENARIOS = (
    (("d_241_159",), ("d_sw_7_241",)),
    (("c_181_182",), ("c_sw_267_1",)),
    (("b_193_195", "d_105_191"), ("b_sw_223_261", "d_sw_223_261")),
)
PAPER = {
    f"Scenario {number}{' with DG' * bool(variant)}": Case(f"pnnl-1069/site{variant}.toml", *scenario)
    for variant in ("", "-dg")
    for number, scenario in enumerate(_SCENARIOS, 1)
}
HARD = {
    **{f"weak-ties-{n}": Case(f"weak-ties/{n}/site.toml", ("s3",), ("s2",)) for n in (3, 4, 8, 15, 21, 27)},
    **{f"bw33-{at}": Case("baran-wu-33/site.toml", (at,), ("l1_2",)) for at in ("l3_4", "l7_8", "l28_29", "l30_31")},
}
LARGE_SITE = "ieee-9500/site-breakers.toml"

open_planner = cache(Planner.open)


def prepare(folder: Path, case: Case) -> tuple[Planner, Snapshot]:
    planner = open_planner(folder / case.site)
    faults, tripped = ([f"line.{name}" for name in names] for names in (case.faults, case.tripped))
    return planner, just_tripped(planner.network, faults, tripped)


def timed(name: str, planner: Planner, snapshot: Snapshot) -> Plan:
    """The run with the median time. Every run must give the same steps."""
    plans = sorted((planner.plan(snapshot) for _ in range(REPEATS)), key=lambda plan: plan.timing.total_s)
    differs = len({tuple((step.at_s, step.device, step.action) for step in other.steps) for other in plans}) > 1
    report(name, plans[REPEATS // 2], "  NOT REPEATABLE" * differs)
    return plans[REPEATS // 2]


def report(name: str, plan: Plan, remark: str = "") -> None:
    timing = plan.timing
    print(
        f"{name:22} {timing.total_s:5.2f} s (Stage 1 {timing.stage1_s:.2f}, Stage 2 {timing.stage2_s:.2f},"
        f" AC {timing.verify_s:.2f})  {plan.restored_kw:7.1f} of {plan.outage_kw:7.1f} kW  gap {plan.gap:.1%}"
        f"{'  cut short' * plan.cut_short}{remark}",
        flush=True,
    )


def time_cases(folder: Path, cases: dict[str, Case]) -> dict[str, float]:
    seconds = {name: timed(name, *prepare(folder, case)).timing.total_s for name, case in cases.items()}
    print(f"median {median(seconds.values()):.2f} s, longest {max(seconds.values()):.2f} s\n")
    return seconds


def every_zone(planner: Planner) -> dict[str, Snapshot]:
    return {case.zones[0]: just_tripped(planner.network, case.faults) for case in contingencies(planner.network)}


def time_every_zone(folder: Path) -> None:
    planner = open_planner(folder / LARGE_SITE)
    plans = {zone: planner.plan(state) for zone, state in every_zone(planner).items()}
    seconds = sorted(plan.timing.total_s for plan in plans.values())
    for zone, plan in sorted(plans.items(), key=lambda item: -item[1].timing.total_s)[:10]:
        report(zone, plan)
    print(
        f"{len(plans)} zones: median {median(seconds):.2f} s, longest {seconds[-1]:.2f} s,"
        f" {sum(each > 3 for each in seconds)} over 3 s, {sum(plan.cut_short for plan in plans.values())} cut short,"
        f" {sum(plan.restored_kw for plan in plans.values()):,.0f} kW restored in all\n"
    )


def time_loading(folder: Path) -> None:
    """Each in a new process, since a model that has loaded once is not vetted again."""
    program = (
        "import sys, time; from gridmend.planner import Planner;"
        " began = time.perf_counter(); Planner.open(sys.argv[1]); print(time.perf_counter() - began)"
    )
    command = [sys.executable, "-c", program, str(folder / LARGE_SITE)]
    seconds = [
        float(subprocess.run(command, capture_output=True, check=True).stdout.split()[-1]) for _ in range(REPEATS)
    ]
    print(f"loading {LARGE_SITE} takes {median(seconds):.2f} s\n")


def compare_with_first_plans(folder: Path) -> None:
    """A fault in each zone of each public site, planned in full and with no time to search."""
    for path in sorted(folder.rglob("site*.toml")):
        planner, site = Planner.open(path), read_site(path)
        policy = site.policy.model_copy(update={"solve_limit_s": 1e-9})
        hurried = Planner(*load_model(site.model_copy(update={"policy": policy})))
        pairs = [(hurried.plan(state), planner.plan(state)) for state in every_zone(planner).values()]
        first_kw, full_kw = (sum(plan.restored_kw for plan in plans) for plans in zip(*pairs, strict=True))
        print(
            f"{path.relative_to(folder)!s:32} {len(pairs):4} faults:"
            f" first plans restore {first_kw / max(full_kw, 1):.1%} as much,"
            f" in {max(first.timing.total_s for first, _ in pairs):.2f} s at most;"
            f" {sum(full.restored_kw < first.restored_kw for first, full in pairs)} restore less than their first",
            flush=True,
        )


def time_scaling() -> None:
    totals = []
    for feeders in (4, 40):
        with tempfile.TemporaryDirectory() as folder:
            planner = Planner.open(write_system(Path(folder), feeders))
        snapshots = [
            just_tripped(planner.network, [fault_in(feeder, section)]) for feeder, section in enumerate((0, 1, 2, 4))
        ]
        totals.append(
            sum(
                timed(f"{feeders} feeders, fault {n}", planner, state).timing.total_s
                for n, state in enumerate(snapshots, 1)
            )
        )
    print(f"40 feeders take {totals[1] / totals[0]:.1f} times as long as 4\n")


def time_baseline(folder: Path, cap_s: float) -> None:
    """Each case is planned just before its baseline, so that both meet the same machine."""
    for name, case in PAPER.items():
        planner, snapshot = prepare(folder, case)
        planned_s = timed(name, planner, snapshot).timing.total_s
        baseline = Baseline(planner, snapshot)
        with PauseGC():
            first, final = baseline.stage1(cap_s)
            stages = [first, *([baseline.stage2(final, cap_s)] if first.is_solved else [])]
        gc.collect()
        for number, stage in enumerate(stages, 1):
            print(
                f"  baseline Stage {number}: {'more than ' * stage.is_capped}{stage.solve_s:.0f} s in HiGHS,"
                f" {stage.build_s:.0f} s to build, {stage.columns:,} columns{', no solution' * (not stage.is_solved)}"
            )
        more = "more than " * any(stage.is_capped for stage in stages)
        print(f"  speed-up: {more}{sum(stage.solve_s for stage in stages) / planned_s:.0f} times", flush=True)


def report_accuracy(folder: Path) -> None:
    def line(label: str, planner: Planner, level: float = 1.0, state: Snapshot | None = None) -> None:
        error = linear_error(planner, level, state)
        print(f"{label:32} {error.voltage_pu:.4f} pu at {error.node}, {error.flow:.2%} in {error.branch}")

    for system in ("pnnl-1069", "ieee-123", "ieee-9500"):
        for level in (0.75, 1.0):
            line(f"{system} at {level:.0%} load", open_planner(folder / system / "site.toml"), level)
    for name, case in PAPER.items():
        planner, state = prepare(folder, case)
        for step in planner.plan(state).steps:
            state = operate(planner.network, state, step.device, step.action, step.value)
        line(f"{name}, restored", planner, state=Snapshot(positions=state.positions, running=state.running))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--feeders", type=Path, default=os.environ.get("GRIDMEND_FEEDERS"), help="the public systems")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cap-s", type=float, default=300, help="the most that a stage of the baseline may take")
    options = parser.parse_args()
    parts = {
        "scaling": time_scaling,
        "paper": lambda: time_cases(options.feeders, PAPER),
        "hard": lambda: time_cases(options.feeders, HARD),
        "loading": lambda: time_loading(options.feeders),
        "ieee9500": lambda: time_every_zone(options.feeders),
        "first": lambda: compare_with_first_plans(options.feeders),
        "accuracy": lambda: report_accuracy(options.feeders),
        "baseline": lambda: time_baseline(options.feeders, options.cap_s),
    }
    for part in options.only:
        if options.feeders or part == "scaling":
            parts[part]()
        else:
            print(f"{part}: skipped, as it needs --feeders")


if __name__ == "__main__":
    main()
