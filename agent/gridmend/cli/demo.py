"""`gridmend demo`"""

import shlex
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from gridmend.files.text import printable
from gridmend.messages.inbound import Ack, Inbound, SwitchTrip
from gridmend.messages.outbound import AgentStatus, Outbound, PlanMessage, State
from gridmend.replay.story import Story
from gridmend.service.logs import configure_logs
from gridmend.sim.demo import Demo, DemoError, running_demo
from gridmend.sim.demo_site import DEMO_FAULT, DEMO_SITE

STORY_SPEED = 15
CONSOLE_SPEED = 3  # slow enough to follow on a diagram
LIMIT_S = 120.0  # for each half of the story; it needs about ten seconds, but the machine may be busy
COLOURS = {"trip": "red", "fault": "red", "alarm": "red", "plan": "cyan", "wait": "yellow", "restored": "green"}


def demo(
    console: Annotated[
        bool, typer.Option("--console", help="Serve the web console, and strike faults by clicking on lines.")
    ] = False,
    advisory: Annotated[bool, typer.Option("--advisory", help="With --console: each plan waits for approval.")] = False,
    port: Annotated[
        int, typer.Option("--port", metavar="PORT", min=0, max=65535, help="With --console: its port; 0 is any.")
    ] = 0,
) -> None:
    """Watch the agent restore a simulated feeder.

    It runs over an embedded broker, on loopback.
    """
    if (advisory or port) and not console:
        raise typer.BadParameter("--advisory and --port need --console.")
    configure_logs("text", "warning")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the broker and the agent are stopped too
    try:
        if console:
            _serve_console(advisory, port)
        else:
            _tell_story()
    except DemoError as error:
        print(f"gridmend: {printable(str(error))}", file=sys.stderr)
        raise typer.Exit(1) from error


def _tell_story() -> None:
    with running_demo(STORY_SPEED, "automatic") as running:
        _introduce(running, STORY_SPEED)
        typer.secho(f"\nA tree falls on {DEMO_FAULT}, the trunk of the feeder that supplies the hospital.\n", bold=True)
        running.simulator.strike(DEMO_FAULT)
        narrator = _Narrator()
        for message in running.messages(LIMIT_S):
            narrator.hear(message)
            plan = narrator.story.plan
            if isinstance(message, State) and message.phase == "restored" and plan and plan.status == "completed":
                _conclude(message, plan, narrator.elapsed_s)
                return


def _serve_console(advisory: bool, port: int) -> None:
    from gridmend.console import require_extra

    require_extra()
    from gridmend.console.server import serving

    with suppress(KeyboardInterrupt), running_demo(CONSOLE_SPEED, "advisory" if advisory else "automatic") as running:
        _introduce(running, CONSOLE_SPEED)
        simulator, narrator = running.simulator, _Narrator()
        with serving(
            running.network, running.broker, port=port, strike=simulator.strike, repair=simulator.repair_all
        ) as url:
            typer.secho(f"\nOpen {url}", bold=True)
            typer.echo(f"Click a line, and strike a fault on it: try {DEMO_FAULT}. Ctrl-C ends the demo.\n")
            for message in running.messages():
                narrator.hear(message)


def _introduce(running: Demo, speed: int) -> None:
    """Returns once the agent is ready."""
    network = running.network
    customers = sum(load.customers for load in network.loads.values())
    kw = sum(load.kw for load in network.loads.values())
    typer.secho(f"Millbrook: four feeders, {customers:,} customers, {kw:,.0f} kW, on a cold evening.", bold=True)
    typer.echo(f"The agent and a simulated field talk MQTT at {running.broker.url}.")
    typer.echo(f"Switching and cold load run {speed} times faster than in life.")
    is_online = is_ready = False
    for message in running.messages(LIMIT_S):
        is_online = message.online if isinstance(message, AgentStatus) else is_online
        is_ready = message.phase == "normal" if isinstance(message, State) else is_ready
        if is_online and is_ready:
            return


def _conclude(state: State, plan: PlanMessage, elapsed_s: float) -> None:
    typer.secho(
        f"\n{state.restored_kw:,.0f} of {state.outage_kw:,.0f} kW is back, {elapsed_s:.1f} s after the trip.", bold=True
    )
    for area in plan.dark:
        typer.echo(f"{area.kw:,.0f} kW stays dark in zone {', '.join(area.zones)}: {area.why}.")
    site = DEMO_SITE.relative_to(Path.cwd()) if DEMO_SITE.is_relative_to(Path.cwd()) else DEMO_SITE
    typer.echo("\nTo try other faults:\n  gridmend demo --console")
    for fault in ("line.orchard_road", f"{DEMO_FAULT} --at 12:00"):
        typer.echo(f"  gridmend plan {shlex.quote(str(site))} --fault {fault}")


class _Narrator:
    def __init__(self) -> None:
        self.story = Story()
        self._trip_s = time.time()
        self.elapsed_s = 0.0
        self._restored_kw = 0.0

    def hear(self, message: Inbound | Outbound) -> None:
        if isinstance(message, SwitchTrip):
            self._trip_s, self._restored_kw = message.ts_s, 0.0
        self.elapsed_s = time.time() - self._trip_s
        for kind, text in (*self.story.tell(message), *self._progress(message)):
            label = typer.style(f"{kind:<8}", fg=COLOURS.get(kind), bold=kind in COLOURS)
            typer.echo(f"{self.elapsed_s:5.1f} s  {label}  {printable(text)}")

    def _progress(self, message: Inbound | Outbound) -> Iterator[tuple[str, str]]:
        plan, command = self.story.plan, self.story.command
        if not (isinstance(message, Ack) and message.result == "done" and plan and command):
            return
        step = self.story.step_of(command)
        if step.restored_kw > self._restored_kw and step.voltage_min_pu and step.loading:
            self._restored_kw = step.restored_kw
            figures = f"lowest voltage {step.voltage_min_pu:.3f} pu, highest loading {step.loading:.0%}"
            yield "restored", f"{step.restored_kw:,.0f} of {plan.outage_kw:,.0f} kW; {figures}"
        for following in plan.steps[command.step : command.step + 1]:
            if following.wait_s:
                yield "wait", f"{following.wait_s:.0f} s, until cold load has decayed enough for the next pickup"
