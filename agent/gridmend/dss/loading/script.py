"""Runs a model in an engine of its own, one step behind a process that tries each statement first."""

import math
import re
import subprocess
import sys
import time
from collections.abc import Generator
from contextlib import AbstractContextManager, closing, suppress
from itertools import repeat
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import opendssdirect

from gridmend.dss.loading.interpreter import Script, Statement
from gridmend.dss.loading.sources import Place
from gridmend.dss.loading.taster import REUSE_SYMBOLIC_FACTORS
from gridmend.dss.loading.untouched import Untouched
from gridmend.files.errors import InputError
from gridmend.files.problems import Problem, Refusal

Engine = Any  # an OpenDSSDirect context, which has no type hints

LOAD_LIMIT_S = 300.0
_TASTER = Path(__file__).with_name("taster.py")
_NAMED_OBJECT = re.compile(r'for (\w+) "([^"]+)"')
_INTERNAL_ERROR = re.compile(r"Error Description: (.*?) Probable Cause:")

_REMEMBERED_SCRIPTS = 16

_flawless: dict[int, Untouched] = {}  # by their hashes, the scripts that need not be tried again


class Compiled(NamedTuple):
    engine: Engine  # a new one, which holds the model as its script leaves it
    untouched: Untouched
    problems: list[Problem]  # those that did not stop it


def run_script(script: Script) -> Compiled:
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    opendssdirect.Basic.AllowDOScmd(False)
    content = hash((*(statement.text for statement in script.statements), *script.data.values()))
    problems, untouched = list(script.problems), _flawless.get(content)
    with _scratch_folder() as scratch:
        master = script.write(Path(scratch))
        with closing(_no_complaints() if untouched else _try(script, master)) as verdicts:
            engine = opendssdirect.NewContext()
            engine.Basic.DataPath(scratch)
            command = engine.Text.Command
            for statement, verdict in zip(script.statements, verdicts, strict=False):
                if complaint := verdict.decode(errors="replace").strip():
                    problems.append(_complaint_about(statement, complaint, script))
                    if statement.needed:
                        raise Refusal(problems)
                with suppress(opendssdirect.DSSException):  # the complaint again
                    if statement.text == "solve":
                        engine.YMatrix.SolverOptions(REUSE_SYMBOLIC_FACTORS)
                    command(statement.text)
            untouched = untouched or Untouched.parse(next(verdicts))
    if len(problems) == len(script.problems):
        _flawless[content] = untouched
        if len(_flawless) > _REMEMBERED_SCRIPTS:
            del _flawless[next(iter(_flawless))]
    if not any(statement.text.startswith("calcvoltagebases") for statement in script.statements):
        problems += _estimate_voltage_bases(engine, script)
    return Compiled(engine, untouched, problems)


def _scratch_folder() -> AbstractContextManager[str]:
    try:
        return TemporaryDirectory(prefix="gridmend-")
    except OSError as error:
        raise InputError(f"loading a model needs a temporary folder: {error}. Set TMPDIR to one.") from error


def _no_complaints() -> Generator[bytes, None, None]:
    yield from repeat(b"")


def _try(script: Script, master: Path) -> Generator[bytes, None, None]:
    """The taster's line for each statement as soon as it has survived it, and then its line of state."""
    command = [sys.executable, "-P", str(_TASTER), str(master), str(LOAD_LIMIT_S)]
    started_s = time.monotonic()
    with subprocess.Popen(
        command, cwd=master.parent, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as taster:
        try:
            # A master need not solve, but its first solution is where a bad model is most likely to crash the engine.
            for statement in (*script.statements, Statement(Place(script.master, 0), "solve")):
                if not taster.stdout or not (verdict := taster.stdout.readline()).endswith(b"\n"):
                    is_late = time.monotonic() - started_s >= LOAD_LIMIT_S
                    raise Refusal([_crash_at(statement, is_late=is_late)])
                yield verdict
        finally:
            taster.kill()


def _crash_at(statement: Statement, *, is_late: bool) -> Problem:
    what = f"was still busy after {LOAD_LIMIT_S:g} s" if is_late else "crashed"
    cure = "Look there, and in the lines before, for a count or size that cannot be right."
    return statement.place.problem("error", "engine-crash", f"OpenDSS {what} on `{statement.text[:80]}`.", cure)


def _complaint_about(statement: Statement, complaint: str, script: Script) -> Problem:
    if inner := _INTERNAL_ERROR.search(complaint):
        complaint = inner[1].replace("Invalid inline math entry:", "Not a number:")
    text = f"OpenDSS fails on `{statement.text[:60]}{'...' * (len(statement.text) > 60)}`: {complaint[:300]}"
    # A bad element often shows only when the circuit is first solved.
    culprit = None if statement.text.startswith(("new", "edit")) else _NAMED_OBJECT.search(complaint.lower())
    place = script.origins.get(".".join(culprit.groups()), statement.place) if culprit else statement.place
    return place.problem("error" if statement.needed else "warning", "model-line", text.rstrip(". ") + ".")


def _estimate_voltage_bases(engine: Engine, script: Script) -> list[Problem]:
    """Without bases there would be no limits at all, so they are taken from the sources' and windings' ratings."""
    if any(statement.text.startswith("setkvbase") for statement in script.statements):
        return []  # they are set bus by bus
    cure = "Add `CalcVoltageBases` after `Set VoltageBases`."
    if not any(statement.text.startswith("set voltagebases=") for statement in script.statements):
        bases = " ".join(f"{kv:g}" for kv in sorted(_rated_kvs(engine), reverse=True))
        engine.Text.Command(f"set voltagebases=[{bases}]")
        cure = f"Add `Set VoltageBases=[{bases}]` and `CalcVoltageBases` at the end, if those are right."
    with suppress(opendssdirect.DSSException):  # a model that cannot be solved is refused when it is read
        engine.Text.Command("calcvoltagebases")
    text = "the model never works out its voltage bases, so they were estimated."
    return [Place(script.master, 0).problem("warning", "no-voltage-bases", text, cure)]


def _rated_kvs(engine: Engine) -> set[float]:
    """Line-to-line voltages. A single-phase rating counts only if it is new both across two phases and to ground."""
    ratings = [(engine.CktElement.NumPhases(), source.BasekV()) for source in engine.Vsources]
    for transformer in engine.Transformers:
        for winding in range(transformer.NumWindings()):
            transformer.Wdg(winding + 1)
            ratings.append((engine.CktElement.NumPhases(), transformer.kV()))
    bases: set[float] = set()
    for phase_count, kv in sorted(ratings, reverse=True):
        readings = (kv,) if phase_count > 1 else (round(kv * math.sqrt(3), 3), kv)
        if not any(math.isclose(reading, base, rel_tol=0.08) for reading in readings for base in bases):
            bases.add(readings[0])
    return bases
