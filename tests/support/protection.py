"""Feeders on which protection decides, and plain OpenDSS to say what a fault on them draws."""

from itertools import combinations

import numpy as np
import opendssdirect

from tests.support.feeders import Feeder


def long_way_round(**relays):
    """From feeder b, a fault at a3 draws 511 A to earth, and 689 A between phases. At a2 it is 766 A and 1,030 A.

    src - brk_a - a1 - sw_a2 - a2 - sw_a3 - a3        Each keyword gives the model's settings for that breaker.
    src - brk_b - b1 - tie ---/
    """
    feeder = Feeder().switch("brk_a", "src", "a1_in").line("a1", "a1_in", "a1").load("a1", 100)
    feeder.switch("sw_a2", "a1", "a2_in").line("a2", "a2_in", "a2").load("a2", 300)
    feeder.switch("sw_a3", "a2", "a3_in").line("a3", "a3_in", "a3", km=6).load("a3", 200)
    feeder.switch("brk_b", "src", "b1_in").line("b1", "b1_in", "b1", km=12).load("b1", 100).tie("tie", "a2", "b1")
    return feeder.add(*(f"new relay.{name} monitoredobj=line.{name} {settings}" for name, settings in relays.items()))


def plain_engine(model, *statements):
    engine = opendssdirect.NewContext()
    engine.Text.Commands([*model.read_text().splitlines(), *statements, "set controlmode=off"])
    return engine


def fault_amps(engine, bus, phases, *, through=None, ohms=1e-5):
    """Of a real Fault object: in the fault itself, or in the phases of a line."""
    near, far = (*phases, 0)[:2]
    verb = "edit" if engine.Circuit.SetActiveElement("fault.test") >= 0 else "new"
    engine.Text.Command(f"{verb} fault.test phases=1 bus1={bus}.{near} bus2={bus}.{far} r={ohms}")
    engine.Solution.SolveDirect()
    engine.Circuit.SetActiveElement(through or "fault.test")
    return np.asarray(engine.CktElement.Currents()).view(complex)[: engine.CktElement.NumPhases()]


def every_fault(phases):
    return [*combinations(phases, 2), *combinations(phases, 1)]
