"""Pins a release: `python -m tests.release.pin FOLDER`, with that release's code. It needs Mosquitto.

What it writes is never made again. Every later version must pass the tests beside this file on it.
"""

import json
import re
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import tomli_w

from gridmend.service.logs import configure_logs
from tests.release import surface
from tests.support.millbrook import gridmend
from tests.support.outside import ROOT
from tests.support.rig import FAULT, Rig

LOCKED = "line.sw_market"
VARIABLES = ["GRIDMEND_PASSWORD", "GRIDMEND_TOKEN", "NOTIFY_SOCKET", "XDG_CACHE_HOME"]
ROUTES = ["/livez", "/readyz", "/metrics", "/panels", "/operator", "/demo/strike", "/demo/repair", "/static"]
BARE_VALUES = {"topic": "rtu/{point}", "will_topic": "lwt", "will_payload": "0", "command_topic": "set/{point}"}


def play_up_to(rig, action, device):
    """Carry out every command before this one, which is left outstanding."""
    while ((command := rig.next_command()).action, command.device) != (action, device):
        rig.carry_out(command)
    return command


def locked_and_paused(rig):
    refused = play_up_to(rig, "open", LOCKED)
    rig.cli("pause", "--by", "kim").check_returncode()
    rig.field.local.add(LOCKED)
    rig.carry_out(refused)
    rig.wait_for_state(lambda state: state.phase == "held" and LOCKED in state.blocked)


def command_outstanding(rig):
    rig.say([rig.field.accept(play_up_to(rig, "open", LOCKED), time.time())])


def half_made_transfer(rig):
    play_up_to(rig, "close", "line.tie_docks")


def running_island(rig):
    rig.play_to_the_end()


def leave_state_directory(folder, scene, ending):
    """A killed agent leaves entries and a write-ahead log. One that is stopped ends with a checkpoint."""
    with tempfile.TemporaryDirectory() as scratch, Rig(Path(scratch), folder / "millbrook" / "site.toml") as rig:
        agent = rig.start()
        rig.wait_for_state(lambda state: state.phase == "normal")
        rig.strike()
        scene(rig)
        time.sleep(1.5)
        while ending == "stopped" and agent.process.poll() is None:  # the second signal ends the wait for a transfer
            agent.process.send_signal(signal.SIGTERM)
            time.sleep(1)
        page = agent.get("/metrics")[1] if ending == "killed" else ""
        agent.kill()
        kept = folder / "state" / f"{scene.__name__.replace('_', '-')}-{ending}"
        shutil.copytree(Path(scratch) / "state", kept, ignore=shutil.ignore_patterns("*-shm", "*lock"))
        return page


def copy_sites(folder):
    shutil.copytree(ROOT / "feeders" / "demo", folder / "millbrook")
    for path in (ROOT / "deploy" / "gateways").iterdir():
        text = path.read_text(encoding="utf-8").replace("../../feeders/demo/", "")
        (folder / "millbrook" / path.name).write_text(text, encoding="utf-8")
    head = (folder / "millbrook" / "kepware.toml").read_text(encoding="utf-8").partition("[gateway.channels")[0]
    bare = tomli_w.dumps({"gateway": {"channels": {"rtu": BARE_VALUES}}})
    (folder / "millbrook" / "bare-values.toml").write_text(head + bare, encoding="utf-8")


def event_codes():
    pages = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("messages.md", "gateways.md"))
    tables = pages.partition("### Event codes")[2].partition("# Gateways and brokers")[0]
    codes = {*re.findall(r"`([a-z]+(?:-[a-z]+)+|trip|overload)`", tables), *re.findall(r"`(gateway-[a-z-]+)`", pages)}
    return codes & surface.literals()


def main():
    configure_logs("text", "error")
    folder = Path(sys.argv[1]).resolve()
    site = folder / "millbrook" / "site.toml"
    copy_sites(folder)
    scenes = (locked_and_paused, command_outstanding, half_made_transfer, running_island)
    pages = [leave_state_directory(folder, scene, ending) for scene in scenes for ending in ("killed", "stopped")]
    with tempfile.TemporaryDirectory() as scratch:  # reading a journal leaves files beside it
        copy = shutil.copytree(folder / "state" / "running-island-stopped", Path(scratch) / "state")
        (folder / "journal.jsonl").write_text(gridmend("journal", "--state-dir", copy).stdout)
    (folder / "plan.json").write_text(gridmend("plan", site, "--fault", FAULT, "--json").stdout)
    (folder / "summaries").mkdir()
    for log in (folder / "millbrook" / "logs").iterdir():
        (folder / "summaries" / f"{log.name}.json").write_text(gridmend("replay", site, log, "--json").stdout)
    offered = {
        "command_line": surface.command_line(),
        "programs": surface.programs(),
        "schemas": surface.schemas(),
        "topics": surface.topics(),
        "metrics": surface.metrics("".join(pages)),
        "event_codes": event_codes(),
        "variables": VARIABLES,
        "routes": ROUTES,
        "check": surface.keys_of(json.loads(gridmend("check", site, "--json").stdout), "check"),
        "study": surface.keys_of(json.loads(gridmend("study", site, "--json").stdout), "study"),
    }
    listed = {part: sorted(set(names)) for part, names in offered.items()}
    (folder / "surface.json").write_text(json.dumps(listed, indent=0) + "\n")


if __name__ == "__main__":
    main()
