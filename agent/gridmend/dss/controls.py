"""The local controls of regulators and capacitors: letting them act, and putting them back as they were."""

import math
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import kind_of, short_name
from gridmend.grid.network import Network

Ending = Literal["at rest", "hunting", "diverged"]

_MAX_ITERATIONS = 150  # a dozen regulators that act one at a time can need over 60
_MAX_REVISITS = 2  # controls that come back to the same settings more often are hunting
_REVERSE_ACTION = "1"  # its code in the control queue
_ALWAYS_REVERSE_KW = -1e12
_MAX_REVERSALS = 4


@dataclass(frozen=True)
class ControlState:
    """Where the local controls have left things."""

    taps: Mapping[str, int]
    capacitors: Mapping[str, bool]
    reversed: frozenset[str] = frozenset()  # the RegControls that face the other way than in the normal state
    steps: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # which of each capacitor's steps are in


class LocalControls:
    """A reversible regulator keeps its direction while little power flows, and OpenDSS neither shows nor resets that.

    So each reversal is noted as it leaves the control queue, and undone by provoking another.
    """

    def __init__(self, engine: Engine, network: Network, controls: Mapping[str, str]) -> None:
        self._engine, self._network = engine, network
        self.targets = {name: target for name, target in controls.items() if target in network.elements}
        self._thresholds: dict[str, str] = {}
        for name in self.targets:
            engine.Circuit.SetActiveElement(name)
            if kind_of(name) == "regcontrol" and any(_is_yes(engine, key) for key in ("reversible", "cogen")):
                self._thresholds[name] = engine.Properties.Value("revthreshold")
        self._reversed: frozenset[str] = frozenset()
        self.bus_solutions = 0  # a measure of work that, unlike seconds, is the same in every run

    @cached_property
    def band_tops_pu(self) -> Mapping[str, float]:
        """The highest voltage that each regulator keeps at its second bus, unless it aims at some other place."""
        controls, tops_pu = self._engine.RegControls, {}
        for name, regulator in self.targets.items():
            if kind_of(name) == "regcontrol":
                controls.Name(short_name(name))
                branch = self._network.branches[regulator]
                base_v = self._network.buses[branch.buses[1]].kv * 1000 / math.sqrt(3)
                is_to_earth = not branch.delta[1] and len(branch.phases(1)) == branch.phase_count
                is_local = not (controls.ForwardR() or controls.ForwardX() or controls.MonitoredBus())
                if base_v and is_to_earth and is_local and controls.Winding() == 2:
                    top_v = controls.ForwardVreg() + controls.ForwardBand() / 2
                    tops_pu[regulator] = top_v * controls.PTRatio() / base_v
        return tops_pu

    def state(self) -> ControlState:
        engine, taps, steps = self._engine, {}, {}
        for name, regulator in self._network.regulators.items():
            self._select_tap(name)
            taps[name] = round((engine.Transformers.Tap() - 1) / regulator.step_pu)
        for name in self._network.capacitors:
            engine.Capacitors.Name(short_name(name))
            conducts = not engine.CktElement.IsOpen(1, 0)
            steps[name] = tuple(int(step and conducts) for step in engine.Capacitors.States())
        return ControlState(taps, {name: any(states) for name, states in steps.items()}, self._reversed, steps)

    def _select_tap(self, regulator: str) -> None:
        self._engine.Transformers.Name(short_name(regulator))
        self._engine.Transformers.Wdg(2)

    def put(self, taps: Mapping[str, int], capacitors: Mapping[str, bool]) -> None:
        engine, present = self._engine, self.state()
        for name, tap in taps.items() - present.taps.items():
            self._select_tap(name)
            engine.Transformers.Tap(1 + tap * self._network.regulators[name].step_pu)
        for name, closed in capacitors.items() - present.capacitors.items():
            self._put_steps(name, (int(closed),) * len(present.steps[name]))

    def _put_steps(self, capacitor: str, steps: tuple[int, ...]) -> None:
        """A control goes by the terminal, not by the steps: it never closes a bank whose terminal is closed."""
        engine = self._engine
        engine.Capacitors.Name(short_name(capacitor))
        engine.Capacitors.States(list(steps))
        (engine.CktElement.Close if any(steps) else engine.CktElement.Open)(1, 0)

    def to_turn(self, state: ControlState) -> frozenset[str]:
        """The RegControls that must be enabled before `restore`."""
        return self._reversed ^ state.reversed

    def restore(self, state: ControlState) -> None:
        command = self._engine.Text.Command
        for _ in range(_MAX_REVERSALS):
            if not (turning := self.to_turn(state)):
                break
            for name in self._thresholds:
                command(f'edit "{name}" revthreshold={_ALWAYS_REVERSE_KW if name in turning else -_ALWAYS_REVERSE_KW}')
            self._engine.Solution.SampleControlDevices()
            self.drain()
            for name, threshold_kw in self._thresholds.items():
                command(f'edit "{name}" revthreshold={threshold_kw}')
        if self.to_turn(state):
            raise RuntimeError(f"could not turn back {sorted(self.to_turn(state))}")
        for name in self.targets:
            if kind_of(name) == "capcontrol":  # it remembers when it last opened, which changes who acts first
                self._engine.CapControls.Name(short_name(name))
                self._engine.CapControls.Reset()
        self.put(state.taps, {})
        for name, steps in state.steps.items():
            self._put_steps(name, steps)

    @contextmanager
    def shifted(self, regulators: Collection[str], shift_pu: float) -> Iterator[None]:
        """With these regulators' targets moved."""
        controls = self._engine.RegControls
        targets: dict[str, tuple[float, float]] = {}

        def aim(scale: float) -> None:
            for name, (forward, reverse) in targets.items():
                controls.Name(short_name(name))
                controls.ForwardVreg(forward * scale)
                controls.ReverseVreg(reverse * scale)

        for name, regulator in self.targets.items():
            if regulator in regulators:
                controls.Name(short_name(name))
                targets[name] = (controls.ForwardVreg(), controls.ReverseVreg())
        aim(1 + shift_pu)
        try:
            yield
        finally:
            aim(1.0)

    def settle(self) -> Ending:
        """Solves, and lets the controls act until they rest."""
        solution = self._engine.Solution
        visits: Counter[tuple[int, ...]] = Counter()
        settings: tuple[int, ...] = ()
        solution.InitSnap()
        for iteration in range(1, _MAX_ITERATIONS):
            solution.ControlIterations(iteration)
            solution.SolveNoControl()
            self.bus_solutions += len(self._network.buses)
            if not solution.Converged():
                return "diverged"
            solution.SampleControlDevices()
            queued = self._queued_reversals()
            solution.DoControlActions()
            self._reversed ^= queued - self._queued_reversals()
            if solution.ControlActionsDone():
                return "at rest"
            state, before = self.state(), settings
            settings = (*state.taps.values(), *state.capacitors.values())
            visits[settings] += settings != before
            if visits[settings] > _MAX_REVISITS:
                break
        return "hunting"

    def drain(self) -> None:
        """Carries out what is queued. A control whose action is dropped instead waits for it for ever."""
        self._reversed ^= self._queued_reversals()
        self._engine.CtrlQueue.DoAllQueue()
        self._engine.CtrlQueue.ClearQueue()

    def _queued_reversals(self) -> frozenset[str]:
        if not self._thresholds:
            return frozenset()
        entries = ([part.strip() for part in entry.split(",", 5)] for entry in self._engine.CtrlQueue.Queue()[1:])
        names = (f"regcontrol.{entry[5].lower()}" for entry in entries if entry[3] == _REVERSE_ACTION)
        return frozenset(name for name in names if name in self._thresholds)


def _is_yes(engine: Engine, key: str) -> bool:
    return str(engine.Properties.Value(key)).lower().startswith(("y", "t"))
