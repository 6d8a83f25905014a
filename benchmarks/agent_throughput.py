"""A steady stream of statuses with a trip every second, and a real fault near its end. Fails if any is lost."""

import itertools
import json
import multiprocessing
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.live import idle_agent, parser_for, resident_mb, seconds_to_first_command
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import SwitchTrip
from gridmend.service.broker import Broker
from gridmend.service.link import Link
from tests.support.mosquitto import wait_until

BURSTS_PER_S = 100


def stream(url, bodies, rate, seconds):
    """Publish `rate` messages a second from a process of its own, each with a new time."""
    turns, began = itertools.cycle(bodies.items()), time.monotonic()
    with Link(Broker.from_url(url), "stream") as link:
        for burst in range(seconds * BURSTS_PER_S):
            time.sleep(max(0.0, began + burst / BURSTS_PER_S - time.monotonic()))
            for topic, body in itertools.islice(turns, rate // BURSTS_PER_S):
                payload = json.dumps({"ts": datetime.now(UTC).isoformat(), **body})
                while not link.publish(topic, payload):
                    link.flush()
        link.flush(60)
    print(f"sent {rate * seconds} to {next(iter(bodies)).split('/')[2]} in {time.monotonic() - began:.1f} s")


def start_streams(rig, options):
    """The statuses are those of the switches that stay as they are while the fault is isolated."""
    network, fault = rig.field.network, rig.field.strikable(options.fault)
    involved = {name for zone in network.zones_of(fault) for name in network.zones[zone].switches}
    quiet = [switch for switch in network.switches.values() if not switch.protective and switch.name not in involved]
    statuses = {
        f"{rig.root}switch-status/{s.name}": {"state": "closed" if s.normally_closed else "open"} for s in quiet
    }
    meters = {f"{rig.root}measurement/{switch.name}": {"p_kw": 100.0} for switch in quiet}
    spawn = multiprocessing.get_context("spawn").Process
    loads = [(bodies, rate) for bodies, rate in ((statuses, options.rate), (meters, options.measurements)) if rate]
    streams = [spawn(target=stream, args=(rig.mosquitto.url, *load, options.seconds), daemon=True) for load in loads]
    for process in streams:
        process.start()
    return streams


def metric(agent, name, **labels):
    samples = (
        sample for family in text_string_to_metric_families(agent.get("/metrics")[1]) for sample in family.samples
    )
    return sum(sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items())


def main():
    parser = parser_for(__doc__)
    parser.add_argument("--rate", type=int, default=5000, help="statuses a second: a multiple of 100")
    parser.add_argument("--measurements", type=int, default=0, help="measurements a second besides")
    parser.add_argument("--seconds", type=int, default=60)
    options = parser.parse_args()
    with idle_agent(options.site) as (rig, agent):
        recloser = min(name for name, switch in rig.field.network.switches.items() if switch.protective)
        before = metric(agent, "gridmend_messages_total", kind="switch-status")
        streams, memory_mb, backlogs = start_streams(rig, options), [], []
        for _ in range(options.seconds - 2):
            time.sleep(1)
            rig.say([SwitchTrip(ts=timestamp(time.time()), device=recloser, lockout=False)])
            rig.say([rig.field.status(recloser, time.time())])
            memory_mb.append(resident_mb(agent))
            backlogs.append(metric(agent, "gridmend_backlog"))
        delay_s = seconds_to_first_command(rig, options.fault)
        for process in streams:
            process.join()
        trips = options.seconds - 2 + len(rig.field.snapshot.tripped)
        wanted = {"switch-trip": trips, "switch-status": options.rate * options.seconds + trips + before}
        with suppress(TimeoutError):
            wait_until(
                lambda: metric(agent, "gridmend_messages_total", kind="switch-status") >= wanted["switch-status"], 10
            )
        handled = {kind: metric(agent, "gridmend_messages_total", kind=kind) for kind in wanted}
        cpu_s = metric(agent, "process_cpu_seconds_total")
    for kind, count in wanted.items():
        print(f"{kind}: {handled[kind]:.0f} of {count:.0f} handled")
    print(f"memory: {memory_mb[len(memory_mb) // 6]:.1f} MB early, {memory_mb[-1]:.1f} MB late")
    print(f"largest backlog seen: {max(backlogs):.0f} messages; the agent's main process used {cpu_s:.1f} s of CPU")
    print(f"first isolating command, under load: {1000 * delay_s:.1f} ms")
    sys.exit(handled != wanted)


if __name__ == "__main__":
    main()
