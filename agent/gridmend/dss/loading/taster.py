"""A program that runs a flat script in an engine that may crash: `python taster.py SCRIPT SECONDS`.

For each statement it writes one line, which is empty or holds the engine's complaint. It imports only the engine's
library, and nothing of gridmend, so that it starts in a few hundredths of a second.
"""

import faulthandler
import os
import sys
from contextlib import suppress
from pathlib import Path

from dss_python_backend import ffi, lib

MAX_MEMORY_BYTES = 8 * 2**30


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
        lib.Text_Set_Command(statement)
        complaint = ffi.string(lib.Error_Get_Description()) or b"unknown error" if _failed() else b""
        os.write(verdicts, b" ".join(complaint.split()) + b"\n")


def _failed() -> bool:
    failed = bool(lib.Error_Get_NumberPtr()[0])
    lib.Error_Get_NumberPtr()[0] = 0
    return failed


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]))
