"""Wall time of `gridmend study` for every single fault, start-up and loading included."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from gridmend.study.results import Study

PUBLIC_SITES = ("ieee-123/site.toml", "pnnl-1069/site.toml", "ieee-9500/site.toml")


def measure(site, workers, keep):
    command = [sys.executable, "-m", "gridmend", "study", site, "--json", "--workers", str(workers)]
    began_s = time.perf_counter()
    done = subprocess.run(command, capture_output=True)
    wall_s = time.perf_counter() - began_s
    if not done.stdout:
        sys.exit(done.stderr.decode())
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        (keep / f"{site.parent.name}-{site.stem}.json").write_bytes(done.stdout)
    study = Study.model_validate_json(done.stdout)
    plans = [case.plan for case in study.cases if case.plan]
    times_s = [plan.timing.total_s for plan in plans] or [0.0]
    print(
        f"{site.parent.name}/{site.name}: {len(study.cases)} cases in {wall_s:.1f} s on {workers} workers;"
        f" a plan takes {statistics.median(times_s):.2f} s (median) to {max(times_s):.2f} s;"
        f" {sum(plan.cut_short for plan in plans)} cut short, {len(study.failed)} failed",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sites", nargs="*", type=Path, help="default: the public systems under $GRIDMEND_FEEDERS")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder for each study's JSON, for benchmarks.check_study")
    options = parser.parse_args()
    if not options.sites and "GRIDMEND_FEEDERS" not in os.environ:
        parser.error("name a site, or set GRIDMEND_FEEDERS")
    for site in options.sites or [Path(os.environ["GRIDMEND_FEEDERS"], name) for name in PUBLIC_SITES]:
        measure(site, options.workers, options.keep)


if __name__ == "__main__":
    main()
