"""`gridmend simulate`"""

import signal
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import structlog
import typer

from gridmend.cli.broker_options import option, takes_broker
from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.service.broker import Broker
from gridmend.sim.equipment import DAY_S, Equipment, Relay, Sectionaliser
from gridmend.sim.field import Field, Locating
from gridmend.sim.gateway.simulator import GatewaySimulator
from gridmend.sim.simulator import Simulator

MAX_OFFSET_S = 3650 * DAY_S


@takes_broker
def simulate(
    site: Annotated[Path, typer.Argument(metavar="SITE", envvar="GRIDMEND_SITE", help="The site file.")],
    broker: Broker,
    fault: Annotated[
        list[str] | None, option("--fault", "Strike a fault here once the agent is online. Repeatable.", "ELEMENT")
    ] = None,
    after_s: Annotated[
        float, option("--after-s", "The wait from the agent's coming online to the fault.", "N", min=0)
    ] = 5,
    locate: Annotated[Locating, option("--locate", "How a fault's place is reported.")] = "message",
    operate_s: Annotated[float, option("--operate-s", "The time that a device takes to move.", "N", min=0)] = 0.2,
    report_every_s: Annotated[
        float, option("--report-every-s", "The time between reports of statuses and measurements.", "N", min=0.1)
    ] = 5,
    stuck: Annotated[list[str] | None, option("--stuck", "It fails to move. Repeatable.", "DEVICE")] = None,
    local: Annotated[
        list[str] | None, option("--local", "It is in local control, or unavailable. Repeatable.", "DEVICE")
    ] = None,
    tagged: Annotated[list[str] | None, option("--tagged", "It is tagged. Repeatable.", "DEVICE")] = None,
    dead_time_s: Annotated[
        list[float] | None, option("--dead-time-s", "Give every relay a reclose shot. Repeatable.", "N", min=0.1)
    ] = None,
    sectionaliser: Annotated[
        list[str] | None, option("--sectionaliser", "It opens in the second dead time. Repeatable.", "SWITCH")
    ] = None,
    voltage_sensor: Annotated[
        list[str] | None, option("--voltage-sensor", "It reports the voltage on each side. Repeatable.", "SWITCH")
    ] = None,
    clock_offset: Annotated[
        list[str] | None, option("--clock-offset", "Its clock is N seconds ahead. Repeatable.", "DEVICE=N")
    ] = None,
) -> None:
    """Play a simulated field on a broker.

    It reports and acknowledges as the site's gateways would, so never point it at a broker that real ones use.
    """
    network, flow = load_site(site)
    relay = Relay(dead_times_s=tuple(dead_time_s or ()))
    equipment = Equipment(
        relays={name: relay for name, switch in network.switches.items() if switch.protective},
        sectionalisers=dict.fromkeys(_switches(network, sectionaliser), Sectionaliser()),
        voltage_sensors=_switches(network, voltage_sensor),
        clock_offset_s=dict(_clock_offset(network, typed) for typed in clock_offset or ()),
    )
    field = Field(network, flow, replace(equipment, follows_profile=True))
    field.stuck, field.local, field.tagged = (_devices(network, names) for names in (stuck, local, tagged))
    kind = GatewaySimulator if network.site.gateway else Simulator
    simulator = kind(field, broker, operate_s=operate_s, report_every_s=report_every_s, locating=locate)
    simulator.strike_once_agent_is_online(fault or (), after_s)
    stop = threading.Event()
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, lambda *_: stop.set())
    with simulator.link:
        structlog.get_logger().info("simulating", site=network.name, broker=broker.url)
        simulator.run(stop)


def _devices(network: Network, typed: list[str] | None) -> set[str]:
    devices = set(map(network.element_named, typed or ()))
    if others := devices - network.remote - network.switches.keys():
        raise InputError(f"{min(others)} is neither a switch nor a remote device.")
    return devices


def _switches(network: Network, typed: list[str] | None) -> set[str]:
    switches = set(map(network.element_named, typed or ()))
    if others := switches - network.switches.keys():
        raise InputError(f"{min(others)} is not a switch.")
    return switches


def _clock_offset(network: Network, typed: str) -> tuple[str, float]:
    device, _, seconds = typed.rpartition("=")
    offset_s = float("inf")
    with suppress(ValueError):
        offset_s = float(seconds)
    if not (device and abs(offset_s) <= MAX_OFFSET_S):
        raise InputError(f"--clock-offset takes DEVICE=SECONDS, of ten years at most, not {typed!r}.")
    return _devices(network, [device]).pop(), offset_s
