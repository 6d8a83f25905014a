"""What holding plans to protection adds to their time, on ieee-9500 with invented settings.

python -m benchmarks.protection --feeders FOLDER
"""

import argparse
import os
from pathlib import Path
from statistics import median

from benchmarks.planner import LARGE_SITE, every_zone
from gridmend.dss.loading.reader import load_model
from gridmend.grid.protection_settings import DeviceProtection, Protection
from gridmend.grid.site_file import read_site
from gridmend.grid.snapshot import Snapshot
from gridmend.planner import Planner


def invented_settings(plain: Planner) -> Protection:
    """Each breaker and recloser picks up at 2.5 times its normal load, and at three times its residual current."""
    flow, devices = plain.power_flow, {}
    flow.reset()
    flow.solve(Snapshot())
    for name in (name for name, switch in plain.network.switches.items() if switch.protective):
        amps = flow.phase_amps(name)
        phase_amps, earth_amps = max(2.5 * abs(amps).max(), 200.0), max(3 * abs(amps.sum()), 100.0)
        other = {"phase_amps": 0.7 * phase_amps, "earth_amps": 0.7 * earth_amps}
        devices[name] = DeviceProtection(
            phase_amps=phase_amps, earth_amps=earth_amps, interrupting_amps=25_000, groups={2: other}
        )
    return Protection(devices=devices)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--feeders", type=Path, default=os.environ.get("GRIDMEND_FEEDERS"), help="the public systems")
    site = read_site(parser.parse_args().feeders / LARGE_SITE)
    plain = Planner(*load_model(site))
    protected = Planner(*load_model(site.model_copy(update={"protection": invented_settings(plain)})))
    pairs = [(plain.plan(state), protected.plan(state)) for state in every_zone(plain).values()]
    same = [pair for pair in pairs if len({tuple((it.device, it.action) for it in plan.steps) for plan in pair}) == 1]
    for title, chosen in (("all plans", pairs), ("plans that the settings leave as they were", same)):
        without, held = ([plan.timing.total_s for plan in plans] for plans in zip(*chosen, strict=True))
        print(
            f"{len(chosen)} {title}: median {median(without):.2f} s without and {median(held):.2f} s with;"
            f" in all {sum(held) / sum(without) - 1:+.0%}"
        )
    without_kw, held_kw = (sum(plan.restored_kw for plan in plans) for plans in zip(*pairs, strict=True))
    regrouping = sum(any(step.action == "group" for step in plan.steps) for _, plan in pairs)
    print(f"{len(protected.network.relays)} relays; {regrouping} plans change a group")
    print(f"{held_kw:,.0f} of {without_kw:,.0f} kW restored")


if __name__ == "__main__":
    main()
