"""A program that runs a flat script in an engine that may crash: `python taster.py SCRIPT SECONDS`.

For each statement it writes one line, which is empty or holds the engine's complaint. It then solves the model, and
writes its state as a line of JSON. It imports only the engine's library, and nothing of gridmend, so that it starts in
a few hundredths of a second and shares no mistake with the reader.
"""

import faulthandler
import json
import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss_python_backend import ffi, lib

MAX_MEMORY_BYTES = 8 * 2**30
REUSE_SYMBOLIC_FACTORS = 2  # it halves the time for each tap step, and changes no result
ROOM_TO_CONVERGE = "set maxiterations=100 maxcontroliter=200"


def _limit_resources(limit_s: float) -> None:
    faulthandler.dump_traceback_later(limit_s, exit=True)  # ends the process even while the engine is in a loop
    if sys.platform != "win32":
        import resource

        for kind, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, MAX_MEMORY_BYTES)):
            with suppress(ValueError, OSError):  # a lower limit is already in force
                resource.setrlimit(kind, (most, most))


def main(script: Path, limit_s: float) -> None:
    _limit_resources(limit_s)
    verdicts = os.dup(1)
    os.dup2(2, 1)  # the engine prints now and then
    lib.DSS_Set_AllowEditor(False)
    lib.DSS_Set_AllowDOScmd(False)
    lib.DSS_Set_DataPath(os.fsencode(script.parent))
    for statement in script.read_bytes().split(b"\n")[:-1]:
        if statement == b"solve":
            lib.YMatrix_Set_SolverOptions(REUSE_SYMBOLIC_FACTORS)
        lib.Text_Set_Command(statement)
        complaint = ffi.string(lib.Error_Get_Description()) or b"unknown error" if _failed() else b""
        os.write(verdicts, b" ".join(complaint.split()) + b"\n")
    with os.fdopen(verdicts, "w") as rest:
        print(json.dumps(_solved_state()), file=rest)


def _solved_state() -> dict[str, object]:
    names = _strings(lib.Circuit_Get_AllElementNames)
    for name in names:
        if name.startswith(("fuse.", "relay.", "recloser.")):  # one without settings would trip on load
            lib.Circuit_SetActiveElement(name.encode())
            lib.CktElement_Set_Enabled(False)
    lib.Text_Set_Command(ROOM_TO_CONVERGE.encode())
    lib.Text_Set_Command(b"solve")
    volts = [] if _failed() or not lib.Solution_Get_Converged() else _array(lib.Circuit_Get_AllBusVolts, "double")
    return {
        "open": {name: opened for name in names if (opened := _open_conductors(name))},
        "taps": {name: _taps(name) for name in names if name.startswith("transformer.")},
        "nodes": _strings(lib.Circuit_Get_AllNodeNames),
        "volts": volts if math.isfinite(sum(volts)) else [],
    }


def _open_conductors(name: str) -> list[int]:
    lib.Circuit_SetActiveElement(name.encode())
    conductors = range(lib.CktElement_Get_NumConductors())
    if not lib.CktElement_Get_Enabled():
        return list(conductors)
    if name.startswith("capacitor."):
        lib.Capacitors_Set_Name(name.partition(".")[2].encode())
        if not any(_array(lib.Capacitors_Get_States, "int32_t")):
            return list(conductors)
    ends = [end for end in range(1, lib.CktElement_Get_NumTerminals() + 1) if lib.CktElement_IsOpen(end, 0)]
    return [it for it in conductors if any(lib.CktElement_IsOpen(end, it + 1) for end in ends)] if ends else []


def _taps(transformer: str) -> list[float]:
    lib.Transformers_Set_Name(transformer.partition(".")[2].encode())
    taps = []
    for winding in range(1, lib.Transformers_Get_NumWindings() + 1):
        lib.Transformers_Set_Wdg(winding)
        taps.append(lib.Transformers_Get_Tap())
    return taps


def _array(getter: Any, kind: str) -> list[Any]:
    values, sizes = ffi.new(f"{kind}**"), ffi.new("int32_t[4]")
    getter(values, sizes)
    return list(ffi.unpack(values[0], sizes[0])) if sizes[0] else []


def _strings(getter: Any) -> list[str]:
    return [ffi.string(text).decode().lower() for text in _array(getter, "char*") if text]


def _failed() -> bool:
    failed = bool(lib.Error_Get_NumberPtr()[0])
    lib.Error_Get_NumberPtr()[0] = 0
    return failed


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
