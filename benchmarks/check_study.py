"""Passes each plan of a study to an outside checker, run as `CHECKER... SITE PLAN.json`, which exits 0 if it is right.

python -m benchmarks.check_study site.toml study.json -- python checker.py
"""

import argparse
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from gridmend.study.results import Study
from gridmend.study.workers import usable_cores

CHECKER_LIMIT_S = 900


def complaint(checker, case, plan_file):
    """What is wrong with a case, or None. The file of a plan that passes is removed."""
    if case.plan is None:
        return f"no plan: {case.error}"
    plan_file.write_text(case.plan.model_dump_json(indent=2), encoding="utf-8")
    try:
        done = subprocess.run([*checker, plan_file], capture_output=True, text=True, timeout=CHECKER_LIMIT_S)
    except subprocess.TimeoutExpired:
        return f"{plan_file.name}: the checker gave no answer within {CHECKER_LIMIT_S} s"
    if done.returncode == 0:
        plan_file.unlink()
        return None
    said = " ".join(done.stdout.split())[:600] + " ".join(done.stderr.split())[-200:]
    return f"{plan_file.name}, exit status {done.returncode}: {said}"


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("site", type=Path)
    parser.add_argument("study", type=Path, help="what `gridmend study SITE --json` printed")
    parser.add_argument("checker", nargs="+", help="the checker's command, after --")
    parser.add_argument("--sample", type=int, help="check only so many cases, chosen with a fixed seed")
    parser.add_argument("--skip-lost-sources", action="store_true", help="for a checker whose sources never fail")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the plans that fail")
    parser.add_argument("--workers", type=int, default=usable_cores())
    return parser.parse_args()


def main():
    options = parse_arguments()
    study = Study.model_validate_json(options.study.read_bytes())
    if study.load_level != 1:
        sys.exit("The checker sees only the site file, so the study must be at load level 1.")
    cases = sorted(study.cases, key=lambda case: case.zones)
    if options.skip_lost_sources:
        cases = [case for case in cases if not any(fault.startswith("vsource.") for fault in case.faults)]
    if options.sample:
        cases = random.Random(0).sample(cases, min(options.sample, len(cases)))
    failures = 0
    with TemporaryDirectory() as scratch, ThreadPoolExecutor(options.workers) as threads:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        files = [folder / f"plan-{number}.json" for number in range(len(cases))]
        verdicts = threads.map(partial(complaint, [*options.checker, options.site]), cases, files)
        for case, verdict in zip(cases, verdicts, strict=True):
            if verdict:
                failures += 1
                print(f"FAIL zone {case.name} ({' '.join(case.faults)}): {verdict}", flush=True)
    print(
        f"{study.site}: {len(cases) - failures} of {len(cases)} plans pass, {len(study.cases) - len(cases)} not checked"
    )
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
