"""The paper's six cases by three methods, each plan replayed in AC power flow with cold load.

python -m benchmarks.comparison --feeders FOLDER --figure docs/comparison.svg
"""

import argparse
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.figure import Curve, draw_panels
from benchmarks.planner import PAPER, prepare
from benchmarks.spanning_tree import SpanningTreeSearch
from gridmend.dss.loading.reader import load_model
from gridmend.grid.plan import Step
from gridmend.grid.site import ColdLoad
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import operate
from gridmend.planner import Planner

HOUR_S = 3600


class Result(NamedTuple):
    restored: list[tuple[float, float]]  # the kW supplied from each time on
    unserved_kwh: float  # in the first hour
    operations: int
    overload: float  # the worst of any step, as a fraction of the rating


@cache
def without_cold_load(planner: Planner) -> Planner:
    return Planner(*load_model(planner.network.site.model_copy(update={"cold_load": ColdLoad(peak=1.0)})))


def replay(planner: Planner, state: Snapshot, steps: Sequence[Step]) -> Result:
    network, flow = planner.network, planner.power_flow
    flow.reset()
    restored, loading = [(0.0, 0.0)], 0.0
    for step in steps:
        state = operate(network, replace(state, now_s=step.at_s), step.device, step.action, step.value)
        reading = flow.solve(state)
        if not reading.converged:
            raise RuntimeError(f"the power flow has no solution after {step.action} {step.device}")
        loading = max(loading, reading.loading)
        restored.append((step.at_s, state.restored_kw(network)))
    ends_s = [*(min(at_s, HOUR_S) for at_s, _ in restored[1:]), HOUR_S]
    served = sum(kw * (end_s - min(at_s, HOUR_S)) for (at_s, kw), end_s in zip(restored, ends_s, strict=True))
    return Result(restored, state.outage_kw(network) - served / HOUR_S, len(steps), max(loading - 1, 0.0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--feeders", type=Path, default=os.environ.get("GRIDMEND_FEEDERS"), help="the public systems")
    parser.add_argument("--figure", type=Path, help="an SVG file for restored load over time")
    options = parser.parse_args()
    if not options.feeders:
        parser.error("give --feeders, or set GRIDMEND_FEEDERS")
    panels = {}
    print("| Case | Method | Restored | Unserved in the first hour | Operations | Worst overload |")
    print("|---|---|---|---|---|---|")
    for name, case in PAPER.items():
        planner, tripped = prepare(options.feeders, case)
        blind = without_cold_load(planner)
        results = {
            "gridmend": replay(planner, tripped, planner.plan(tripped).steps),
            "MILP without cold load": replay(planner, tripped, blind.plan(tripped).steps),
            "Spanning tree": replay(planner, tripped, SpanningTreeSearch(blind, tripped).steps()),
        }
        for number, (method, result) in enumerate(results.items()):
            overload = f"{result.overload:.0%}" if result.overload > 1e-3 else "none"
            print(
                f"| {'' if number else name} | {method} | {result.restored[-1][1]:,.0f} kW"
                f" | {result.unserved_kwh:,.0f} kWh | {result.operations} | {overload} |",
                flush=True,
            )
        panels[name] = [Curve(method, result.restored, result.overload) for method, result in results.items()]
    if options.figure:
        options.figure.write_text(draw_panels(panels), encoding="utf-8")


if __name__ == "__main__":
    main()
