"""Run seeds on a site. One seed alone prints its transcript."""

import argparse
import sys
from pathlib import Path

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.planner import Planner
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.failures.plans import CachedPlanner
from gridmend.sim.failures.trial import run_trial


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m gridmend.sim.failures", description=__doc__)
    parser.add_argument("site", nargs="?", type=Path, default=DEMO_SITE, help="a site file (default: the demo site)")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=100, help="how many")
    options = parser.parse_args()
    try:
        network, flow = load_site(options.site)
        planner = CachedPlanner(network, Planner.open(options.site))
    except InputError as error:
        parser.error(str(error))
    failed = commands = 0
    for seed in range(options.first, options.first + options.seeds):
        verdict = run_trial(network, flow, planner, seed)
        commands += verdict.commands
        if options.seeds == 1:
            print(*verdict.transcript, sep="\n")
        if verdict.failure:
            failed += 1
            print(f"seed {seed}: {verdict.failure}", flush=True)
    print(f"{options.seeds - failed} of {options.seeds} seeds hold, with {commands} commands")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
