"""Time from a fault's location to a proposed plan, in a real agent that has prepared its plans.

Each fault gets a new agent. The first waits until every zone is prepared, and gives the time and memory of that. The
others strike the most valuable zones, while the agent is still at work on the rest.
"""

import argparse
import statistics
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.live import resident_mb
from gridmend.messages.inbound import FaultLocation
from gridmend.service.link import Link
from gridmend.service.logs import configure_logs
from tests.support.mosquitto import Listener, wait_until
from tests.support.rig import Rig

LOCATING_S = 1.0  # from the lockout to its location


@contextmanager
def preparing_agent(site, is_measured):
    with tempfile.TemporaryDirectory() as folder, Rig(Path(folder), site, mode="advisory", prepare=True) as rig:
        reports = rig.enter_context(Listener(rig.mosquitto.broker, rig.root + "readiness"))
        agent = rig.start()
        if is_measured:
            report_the_load(rig, 1.0)
        yield rig, agent, reports


def report_the_load(rig, level):
    measured = rig.field.measurements(time.time())
    rig.say([it.model_copy(update={"p_kw": it.p_kw * level, "q_kvar": it.q_kvar * level}) for it in measured])


def wait_for_plans(reports, agent, is_enough):
    """The report, and the most memory that was seen meanwhile."""
    peak_mb = 0.0
    while not (found := [it for it in reports.bodies("gridmend/")[-1:] if is_enough(it)]):
        peak_mb = max(peak_mb, resident_mb(agent))
        time.sleep(0.2)
    return found[0], max(peak_mb, resident_mb(agent))


def time_to_a_plan(rig, fault):
    """From publishing the location to hearing the plan, both passes through the broker included."""
    heard = []
    topics = [rig.root + "plan"]
    with Link(rig.mosquitto.broker, "clock", subscriptions=topics, on_message=lambda _: heard.append(time.time())):
        messages = rig.field.strike(fault, time.time())
        rig.say([it for it in messages if not isinstance(it, FaultLocation)])
        time.sleep(LOCATING_S)
        began = time.time()
        rig.say([it for it in messages if isinstance(it, FaultLocation)])
        took_ms = 1000 * (wait_until(lambda: heard)[0] - began)
    plan = wait_until(lambda: rig.bus.bodies(rig.root + "plan"))[0]
    print(
        f"{fault}: {len(plan['steps'])} steps after {took_ms:.0f} ms; prepared plan {plan.get('prepared')}", flush=True
    )
    return took_ms


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("site", type=Path)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--drift", type=float, help="measure the load, and multiply it by this before each fault")
    options = parser.parse_args()
    configure_logs("text", "error")
    times_ms, struck = [], set()
    for run in range(options.runs):
        with preparing_agent(options.site, options.drift) as (rig, agent, reports):
            began = time.monotonic()

            def candidates(report, field=rig.field):
                faults = (it["fault"] for it in report["faults"] if it["current"] and it["steps"])
                return [fault for fault in faults if fault not in struck and field.protection.covers(fault)]

            is_whole = run == 0 and not options.drift
            report, peak_mb = wait_for_plans(
                reports, agent, (lambda it: it["prepared"] == it["zones"]) if is_whole else candidates
            )
            if is_whole:
                print(f"{report['zones']} plans in {time.monotonic() - began:.0f} s; {peak_mb:.0f} MB at the most")
            if options.drift:
                time.sleep(10)  # a sample that differs little from the last is kept only after so long
                report_the_load(rig, options.drift)
                time.sleep(2.5)  # one just before a trip may be from after it, and is not trusted
            struck.add(fault := candidates(report)[0])
            times_ms.append(time_to_a_plan(rig, fault))
    print(f"median {statistics.median(times_ms):.0f} ms, worst {max(times_ms):.0f} ms")


if __name__ == "__main__":
    main()
