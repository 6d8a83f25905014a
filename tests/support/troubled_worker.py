"""A study worker whose planner fails on the fault `line.a12`, in the way that its argument names."""

import os
import signal
import sys
from pathlib import Path

from gridmend.planner import Planner
from gridmend.study import worker

trouble, marker = sys.argv[1], Path(sys.argv[2])
plan = Planner.plan


def troubled_plan(planner, snapshot):
    if "line.a12" in snapshot.faults and not (trouble == "die-once" and marker.exists()):
        marker.touch()
        if trouble == "raise":
            raise ZeroDivisionError("a bug")
        os.kill(os.getpid(), signal.SIGSTOP if trouble == "hang" else signal.SIGKILL)
    return plan(planner, snapshot)


Planner.plan = troubled_plan
worker.main()
