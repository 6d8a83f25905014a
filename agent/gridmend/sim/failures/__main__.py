"""Run seeds, on random and fixed networks or on one site. One seed alone prints its transcript."""

import argparse
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from gridmend.files.errors import InputError
from gridmend.sim.failures.networks import ground_of
from gridmend.sim.failures.trial import Verdict, verdict_of

SEEDS_SHOWN = 8
SEEDS_PER_JOB = 16


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m gridmend.sim.failures", description=__doc__)
    parser.add_argument("site", nargs="?", type=Path, help="a site file (default: a pool of networks)")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, default=100, help="how many")
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    parser.add_argument(
        "--ignore", action="append", default=[], metavar="KIND", help="play on after failures whose kind begins so"
    )
    options = parser.parse_args()
    if options.seeds < 1 or options.jobs < 1:
        parser.error("--seeds and --jobs must be at least 1")
    try:
        if options.site:
            ground_of(options.site)
    except InputError as error:
        parser.error(str(error))
    return _report(_verdicts(options))


def _verdicts(options: argparse.Namespace) -> Iterator[Verdict]:
    seeds = range(options.first, options.first + options.seeds)
    play = partial(verdict_of, site=options.site, ignored=options.ignore, transcript=options.seeds == 1)
    if options.jobs == 1:
        yield from map(play, seeds)
        return
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        yield from pool.map(play, seeds, chunksize=SEEDS_PER_JOB)


def _report(verdicts: Iterable[Verdict]) -> int:
    failed: dict[str, list[int]] = defaultdict(list)
    excuses: Counter[str] = Counter()
    played = commands = 0
    for verdict in verdicts:
        played, commands = played + 1, commands + verdict.commands
        excuses.update(verdict.excuses)
        for line in verdict.transcript:
            print(line)
        if verdict.kind:
            failed[verdict.kind].append(verdict.seed)
            print(f"seed {verdict.seed}: {verdict.kind}: {verdict.failure} [{' '.join(verdict.troubles)}]", flush=True)
    for kind, seeds in sorted(failed.items(), key=lambda item: -len(item[1])):
        print(f"{len(seeds):6} {kind}: seeds {' '.join(map(str, seeds[:SEEDS_SHOWN]))}")
    print("excused:", ", ".join(f"{count} {excuse}" for excuse, count in excuses.most_common()) or "nothing")
    print(f"{played - sum(map(len, failed.values()))} of {played} seeds hold, with {commands} commands")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
