"""Tiny feeders written inline, and the public ones."""

import os
from pathlib import Path

import pytest
import tomli_w

from gridmend.grid.transitions import just_tripped, operate
from gridmend.planner import Planner


class Feeder:
    """A 12.47 kV model on bus `src`. Each `switch` is a remote one, and loads are named after their bus."""

    def __init__(self, source_pu=1.0):
        self.lines = [f"new circuit.tiny basekv=12.47 pu={source_pu} bus1=src r1=0 x1=0.001 r0=0 x0=0.001"]
        self.opened = []

    def add(self, *statements):
        self.lines += statements
        return self

    def switch(self, name, first, second, *, closed=True, amps=1000, phases=3):
        if not closed:
            self.opened.append(f"open line.{name} 1")
        return self.add(
            f"new line.{name} bus1={first} bus2={second} phases={phases} switch=yes"
            f" r1=0.001 x1=0.001 r0=0.001 x0=0.001 c1=0 c0=0 length=0.01 normamps={amps} emergamps={amps}"
        )

    def tie(self, name, first, second, **options):
        return self.switch(name, first, second, closed=False, **options)

    def line(self, name, first, second, *, km=0.1, amps=1000, phases=3):
        return self.add(
            f"new line.{name} bus1={first} bus2={second} phases={phases} r1=0.3 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0"
            f" length={km} units=km normamps={amps} emergamps={amps}"
        )

    def load(self, bus, kw, *, kvar=0, name=None):
        """A bus such as `b.2` gives a single-phase load."""
        size = "phases=1 kv=7.2" if "." in bus else "phases=3 kv=12.47"
        return self.add(f"new load.{name or bus.split('.')[0]} bus1={bus} {size} kw={kw} kvar={kvar} vminpu=0.7")

    def chain(self, name, *loads_kw, amps=1000, start="src"):
        """A feeder of zones `name1`, `name2` and so on, behind breaker `brk_name`. `line.name1` lies in zone 1."""
        above = start
        for number, kw in enumerate(loads_kw, 1):
            bus = f"{name}{number}"
            self.switch(
                f"sw_{bus}" if number > 1 else f"brk_{name}", above, f"{bus}_in", amps=amps if number == 1 else 1000
            )
            self.line(bus, f"{bus}_in", bus)
            if kw:
                self.load(bus, kw)
            above = bus
        return self

    def write(self, folder, **site):
        """The site file's path. Cold load is off unless `cold_load` is given."""
        script = [*self.lines, "set voltagebases=[69 12.47 4.16 0.48 0.208]", "calcvoltagebases", *self.opened]
        (folder / "model.dss").write_text("\n".join(script) + "\n")
        settings = {"model": "model.dss", "cold_load": {"peak": 1.0}} | site
        settings["devices"] = {"protective": ["line.brk_*"]} | site.get("devices", {})
        (folder / "site.toml").write_text(tomli_w.dumps(settings))
        return folder / "site.toml"

    def planner(self, folder, **site):
        return Planner.open(self.write(folder, **site))


def public_site(system, name="site.toml"):
    if not os.environ.get("GRIDMEND_FEEDERS"):
        pytest.skip("GRIDMEND_FEEDERS does not name the folder of public feeders")
    return Path(os.environ["GRIDMEND_FEEDERS"], system, name)


def amps_for(kw):
    """The current of a balanced load at unity power factor and 1 pu."""
    return kw / (3**0.5 * 12.47)


def plan_for(planner, *faults, tripped=(), outage_s=0):
    return planner.plan(just_tripped(planner.network, faults, tripped, outage_s))


def after(network, snapshot, *commands):
    """The state after commands such as "open line.sw_a2"."""
    for command in commands:
        action, device = command.split()
        snapshot = operate(network, snapshot, device, action)
    return snapshot


def commands(plan):
    return [f"{step.action} {step.device}" for step in plan.steps]


def random_site(folder, draw, **settings):
    feeder, buses = Feeder(source_pu=1.02), []
    for name, size in zip("abc", (4, 2, 2), strict=True):
        loads_kw = [draw.choice([0, 4, *range(100, 700, 37)]) for _ in range(size)]
        feeder.switch(f"brk_{name}", "src", f"{name}0_in", amps=amps_for(sum(loads_kw) + draw.randrange(150, 1300)))
        for number, kw in enumerate(loads_kw):
            bus = f"{name}{number}"
            if number:
                feeder.switch(f"sw_{bus}", f"{name}{draw.randrange(max(0, number - 2), number)}", f"{bus}_in")
            feeder.line(bus, f"{bus}_in", bus, km=draw.choice([0.2, 1, 6]))
            if kw:
                feeder.load(f"{bus}.{draw.randint(1, 3)}" if kw < 140 else bus, kw, kvar=0.2 * kw)
            buses.append(bus)
    for number, pool in enumerate((buses[1:4], buses[1:], buses[4:])):
        near = draw.choice(pool)
        feeder.tie(f"tie{number}", near, draw.choice([bus for bus in buses if bus[0] != near[0]]))
    feeder.add(f"new generator.g bus1={draw.choice(buses[1:4])} kv=12.47 kw=1 enabled=no")
    unit = {"grid_forming": draw.random() < 0.5, "p_max_kw": draw.randrange(200, 900), "q_max_kvar": 500}
    return feeder.planner(folder, der={"generator.g": unit}, priority={"load.a2": draw.choice([1, 3])}, **settings)
