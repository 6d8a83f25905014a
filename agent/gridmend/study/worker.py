"""The program that plans a study's cases: a pickled `Job` in, then a `Case` out for each `Contingency` in."""

import os
import pickle
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.plan import Plan
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supplied_loads
from gridmend.grid.transitions import after_steps, just_tripped
from gridmend.planner import Planner
from gridmend.study.job import Job
from gridmend.study.results import Case, Contingency, ties_of


def plan_case(
    planner: Planner,
    contingency: Contingency,
    load_level: float = 1.0,
    outage_s: float = 0.0,
    start: Snapshot | None = None,
) -> Case:
    network = planner.network
    try:
        snapshot = just_tripped(network, contingency.faults, outage_s=outage_s, start=start)
        if load_level != 1:
            scale = dict.fromkeys(range(len(network.zones)), load_level)
            snapshot = replace(snapshot, load_scale=scale, loading_basis=f"model, times {load_level:g}")
        plan = planner.plan_with_crew(snapshot)
    except InputError as error:
        return contingency.failed(str(error))
    except Exception as error:
        return contingency.failed(f"the planner raised {type(error).__name__}: {error}")
    carried_kw = _carried_kw(network, snapshot, plan)
    return Case(
        zones=contingency.zones, faults=contingency.faults, alike=contingency.alike, plan=plan, carried_kw=carried_kw
    )


def _carried_kw(network: Network, snapshot: Snapshot, plan: Plan) -> dict[str, float]:
    snapshot = after_steps(network, snapshot, plan.steps)
    supply, supplied = feeds(network, snapshot), supplied_loads(network, snapshot)
    resources = {*ties_of(network), *network.formers}
    carried: dict[str, float] = {}
    through: dict[int, set[str]] = {}
    for zone, feed in supply.items():
        kw = sum(snapshot.normal_kw(network, load) for load in network.zones[zone].loads if load in supplied)
        above = through[network.switches[feed.switch].across(zone)] if feed.switch else set()
        through[zone] = above | resources.intersection([feed.switch or feed.source])
        for name in through[zone]:
            carried[name] = carried.get(name, 0.0) + kw
    return {name: round(kw, 1) for name, kw in sorted(carried.items())}


def main() -> None:
    """The first reply is the reason why the site cannot be loaded, or None."""
    with os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # the engines print banners

        def reply(answer: Case | str | None) -> None:
            pickle.dump(answer, replies)
            replies.flush()

        job: Job = pickle.load(sys.stdin.buffer)
        try:
            with TemporaryDirectory(prefix="gridmend-") as folder:
                planner = Planner.open(job.unpack(Path(folder)))
        except Exception as error:
            reply(str(error) if isinstance(error, InputError) else repr(error))
            return
        reply(None)
        with suppress(EOFError):  # the study has ended
            while True:
                reply(plan_case(planner, pickle.load(sys.stdin.buffer), job.load_level, job.outage_s, job.start))


if __name__ == "__main__":
    main()
