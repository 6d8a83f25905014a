"""Solves the state in which a script leaves its model. Never with `Set mode`, which resets controls and closes ties."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from opendssdirect import DSSException

from gridmend.dss.loading.interpreter import Script
from gridmend.dss.loading.script import Engine
from gridmend.dss.loading.survey import (
    DER_KINDS,
    PROTECTION_KINDS,
    Survey,
    element_names,
    in_service,
    survey_elements,
    survey_protection,
    switched,
)
from gridmend.dss.loading.taster import ROOM_TO_CONVERGE
from gridmend.dss.loading.zoning import zone_numbers
from gridmend.files.problems import Problem, warning

_STATIC, _OFF = 0, -1  # control modes
_SINGULAR = "OpenDSS finds no voltage anywhere: no source is on, or a node has nothing on it but a load of no size."
_LOCAL_CONTROL_KINDS = (
    *("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller"),
    *("gendispatcher", "espvlcontrol", "upfccontrol"),
)


@dataclass(frozen=True)
class NormalState:
    survey: Survey
    volts: Mapping[str, complex]  # by node, such as "bus.1"
    failure: str | None  # why there is no solution
    frozen: frozenset[str]  # the regulators whose controls `ControlMode=off` has stopped
    problems: list[Problem]


def solve_normal_state(engine: Engine, script: Script) -> NormalState:
    """Protection is taken out of service first, and the SwtControls once they have acted."""
    names, problems = element_names(engine), []
    protection = survey_protection(engine, names)
    operated = frozenset(switched(engine) for _ in in_service(engine, names, ("swtcontrol",)))
    _disable(engine, names, PROTECTION_KINDS)
    frozen: frozenset[str] = frozenset()
    if engine.Solution.ControlMode() == _OFF:
        value = engine.Properties.Value
        frozen = frozenset(
            f"transformer.{value('transformer').lower()}" for _ in in_service(engine, names, ("regcontrol",))
        )
        _disable(engine, names, ("swtcontrol",))
        problems += _stopped_controls(_disable(engine, names, _LOCAL_CONTROL_KINDS))
        engine.CtrlQueue.ClearQueue()
        engine.Solution.ControlMode(_STATIC)
    engine.Text.Command(ROOM_TO_CONVERGE)
    failure = _solve(engine)
    survey = survey_elements(engine, names, protection, operated)
    if stranded := [*_stranded_units(survey), *_stranded_controls(survey)]:  # OpenDSS cannot solve with these
        for name in stranded:
            engine.Circuit.SetActiveElement(name)
            engine.CktElement.Enabled(False)
        # Nor had it sound voltages to take the bases from.
        by_hand = (statement.text for statement in script.statements if statement.text.startswith("setkvbase"))
        failure = _solve(engine, afresh_after=["reprocessbuses", "calcvoltagebases", *by_hand])
        survey = survey_elements(engine, names, protection, operated)
    _disable(engine, names, ("swtcontrol",))
    return NormalState(survey, {} if failure else node_volts(engine), failure, frozen, problems)


def node_volts(engine: Engine) -> dict[str, complex]:
    volts = np.asarray(engine.Circuit.AllBusVolts(), dtype=float).view(complex)
    return dict(zip(map(str.lower, engine.Circuit.AllNodeNames()), volts.tolist(), strict=True))


def _disable(engine: Engine, names: list[str], kinds: tuple[str, ...]) -> list[str]:
    """Not by `Edit`, after which a protective device puts its switch where it last knew it to be."""
    disabled = []
    for name in in_service(engine, names, kinds):
        engine.CktElement.Enabled(False)
        disabled.append(name)
    return disabled


def _stopped_controls(controls: list[str]) -> list[Problem]:
    others = f" and {len(controls) - 1} more" * (len(controls) > 1)
    text = f"`ControlMode=off` stops this control{others}, so plans count on taps and capacitors staying as they are."
    cure = "If they act in the field, remove that setting."
    return [warning("controls-off", control, text, cure) for control in controls[:1]]


def _solve(engine: Engine, *, afresh_after: Sequence[str] = ()) -> str | None:
    try:
        if afresh_after:
            engine.CtrlQueue.ClearQueue()
            for command in afresh_after:
                engine.Text.Command(command)
            engine.Solution.SolveDirect()
        engine.Solution.Solve()
    except DSSException as error:
        return f"OpenDSS cannot solve the normal state: {' '.join(str(error).split())}"
    volts = np.asarray(engine.Circuit.AllBusVMag())
    if not (engine.Solution.Converged() and np.isfinite(volts).all()):
        return "the power flow of the normal state does not converge."
    return None if volts.max(initial=0.0) > 1 else _SINGULAR


def _stranded_controls(survey: Survey) -> list[str]:
    """Those of regulators that are out of service."""
    targets = ((name, survey.elements.get(target)) for name, target in survey.controls.items())
    return [name for name, target in targets if target and not target.enabled and target.kind == "transformer"]


def _stranded_units(survey: Survey) -> list[str]:
    """Those in service on a bus that no source reaches."""
    closed = [element for element in survey.elements.values() if element.closed]
    units = [element for element in closed if element.kind in DER_KINDS]
    part_of = zone_numbers(survey, ()) if units else {}
    fed = {part_of.get(element.buses[0]) for element in closed if element.kind == "vsource"}
    return [unit.name for unit in units if part_of[unit.buses[0]] not in fed]
