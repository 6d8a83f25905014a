"""The demo site, and the command line run as a user runs it."""

import subprocess
import sys

from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command
from gridmend.sim.demo_site import DEMO_SITE

LOGS = DEMO_SITE.parent / "logs"
NOW_S = 1_800_000_000.0


def command(action, device, value=None, command_id=None, now_s=NOW_S):
    return Command(
        ts=timestamp(now_s),
        command_id=command_id or f"{action}-{device}",
        plan_id="plan",
        step=1,
        device=device,
        action=action,
        value=value,
        expires_at=timestamp(now_s + 10),
    )


def gridmend(*arguments, **options):
    line = [sys.executable, "-m", "gridmend", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=180, **options)
