"""Writes a synthetic system of any number of feeders, so that the benchmarks need no outside data.

python -m benchmarks.synthetic FOLDER --feeders 40
"""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path

SECTIONS = 8  # each behind its own switch
TRUNK_BUSES = 5
LATERAL_BUSES = 4
FEEDER_AMPS = 300
SWITCH = "switch=yes r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0 length=0.01 normamps=600 emergamps=600"
SITE = """\
name = "synthetic"
model = "Master.dss"

[devices]
protective = ["line.breaker_*"]

[policy]
mode = "automatic"
"""


def _bus(feeder: int, section: int, place: int) -> str:
    return f"f{feeder}_s{section}_{place}"


def _feeder(feeder: int, seed: int) -> Iterator[str]:
    """A three-phase trunk with a single-phase lateral at each bus, loaded to about 60% of its rating."""
    draw = random.Random(f"{seed}/{feeder}")  # so that a feeder is the same in a system of any size
    above = "substation"
    for section in range(SECTIONS):
        name = f"switch_f{feeder}_s{section}" if section else f"breaker_f{feeder}"
        yield f"new line.{name} bus1={above} bus2={_bus(feeder, section, 0)} {SWITCH}"
        for place in range(1, TRUNK_BUSES + 1):
            above = _bus(feeder, section, place)
            before, km = _bus(feeder, section, place - 1), draw.uniform(0.04, 0.12)
            yield f"new line.{above} bus1={before} bus2={above} linecode=trunk length={km:.3f}"
            phase, tap = (section * TRUNK_BUSES + place) % 3 + 1, above
            for span in range(LATERAL_BUSES):
                end, km, kw = f"{above}_{span}", draw.uniform(0.05, 0.2), draw.uniform(8, 40)
                yield f"new line.{end} bus1={tap}.{phase} bus2={end}.{phase} linecode=lateral length={km:.3f}"
                yield f"new load.{end} bus1={end}.{phase} phases=1 kv=7.2 kw={kw:.1f} pf=0.95 vminpu=0.8"
                tap = end


def write_system(folder: Path, feeders: int, seed: int = 0) -> Path:
    """Each feeder is tied to the next at its end, and to the one after that at its middle. Returns the site file."""
    ties = {
        f"tie_f{feeder}_{step}": (_bus(feeder, section, TRUNK_BUSES), _bus((feeder + step) % feeders, section - 2, 2))
        for feeder in range(feeders)
        for step, section in ((1, SECTIONS - 1), (2, SECTIONS // 2))
        if step < feeders
    }
    script = [
        "new circuit.synthetic basekv=12.47 pu=1.04 bus1=substation r1=0 x1=0.001 r0=0 x0=0.001",
        "new linecode.trunk nphases=3 units=km r1=0.19 x1=0.39 r0=0.49 x0=1.2",
        f"~ normamps={FEEDER_AMPS} emergamps={FEEDER_AMPS}",
        "new linecode.lateral nphases=1 units=km r1=0.8 x1=0.8 r0=0.8 x0=0.8 normamps=100 emergamps=140",
        *(statement for feeder in range(feeders) for statement in _feeder(feeder, seed)),
        *(f"new line.{name} bus1={near} bus2={far} {SWITCH}" for name, (near, far) in ties.items()),
        "set voltagebases=[12.47]",
        "calcvoltagebases",
        *(f"open line.{name} 1" for name in ties),
    ]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "Master.dss").write_text("\n".join(script) + "\n", encoding="utf-8")
    (folder / "site.toml").write_text(SITE, encoding="utf-8")
    return folder / "site.toml"


def fault_in(feeder: int, section: int) -> str:
    return f"line.{_bus(feeder, section, 2)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--feeders", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print(write_system(options.folder, options.feeders, options.seed))


if __name__ == "__main__":
    main()
