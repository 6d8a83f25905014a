"""Writes a first site file for a model."""

import glob
import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import tomli_w

from gridmend.check.ties import not_for_switching, stub_ties
from gridmend.check.wiring import lines_named_like_switches
from gridmend.dss.loading.inventory import Inventory, Nameplate, take_inventory
from gridmend.dss.loading.reader import read_model
from gridmend.files.problems import log_warnings
from gridmend.files.text import printable
from gridmend.grid.network import Network
from gridmend.grid.site import Site
from gridmend.grid.table import Table

WIDTH = 110
_REMARKS = {
    "voltage_min_pu": "many utilities allow ANSI C84.1 range B, 0.9167 to 1.0583, in an emergency",
    "rating": 'or "normal": which of the model\'s ampere ratings binds',
    "min_kv": "buses under this line-to-line base are not limits",
    "peak": "multiple of its normal demand that load draws after a long outage",
    "settled": "the multiple that it decays to",
    "hold_s": "time at the peak",
    "decay_s": "time constant of the decay",
    "full_after_s": "outage length that gives the whole peak",
    "mode": 'each plan waits for approval; or "automatic", or "off" to watch only',
    "isolation": 'or "observe": wait until others have isolated the fault',
    "step_s": "time that a plan allows for one action",
    "settle_s": "wait after energising anything",
    "max_transfer_s": "longest that healthy load may be dark while it is moved; 0 forbids it",
    "assume_normal": "true: a remote device that has never reported is taken to be in its normal state",
}


def starter_site(model: Path, saved_in: Path | None = None) -> str:
    """The text of the site file. It names the model by a full path unless `saved_in` is a folder above it."""
    read = read_model(Site(model=model))
    log_warnings(read.problems)
    network = read.network
    is_below = saved_in is not None and model.is_relative_to(saved_in)
    site, total_kw = network.site, sum(zone.kw for zone in network.zones)
    sections = [
        [
            *_comment(f"{len(network.buses):,} buses, {len(network.zones):,} zones and {total_kw:,.0f} kW of load."),
            *_comment("Run `gridmend check` on this file after each change."),
            "format = 1",
            _setting("name", re.sub(r"[^\w.-]+", "-", network.name), "topics lie under gridmend/<name>/"),
            _setting("model", (model.relative_to(saved_in) if saved_in and is_below else model).as_posix()),
        ],
        _defaults("limits", site.limits, "voltage_min_pu voltage_max_pu rating min_kv"),
        _devices(network),
        _priorities(network),
        _defaults("cold_load", site.cold_load, "peak settled hold_s decay_s full_after_s"),
        _defaults("policy", site.policy, "mode isolation step_s settle_s max_transfer_s assume_normal"),
        _ders(network, take_inventory(model)),
        _comment(
            "Further tables: [protection] for setting groups, fault ratings and pickups that the model lacks;"
            " [load_profile], with hold_hours under [policy], for the hours ahead; [closed_transition] for switches"
            " that may make before they break; [names] for your own names of devices; [reliability] for a study's"
            " estimate of SAIDI and SAIFI."
        ),
    ]
    return "\n\n".join(text for section in sections if (text := "\n".join(section))) + "\n"


def _comment(text: str, indent: str = "") -> list[str]:
    margin = f"{indent}# "
    return textwrap.wrap(
        printable(text), WIDTH, initial_indent=margin, subsequent_indent=margin, break_on_hyphens=False
    )


def _toml(value: object) -> str:
    return tomli_w.dumps({"key": value}).removeprefix("key = ").rstrip()


def _setting(key: str, value: object, remark: str = "") -> str:
    setting = f"{key} = {_toml(value)}"
    return f"{setting:<26} # {remark}" if remark else setting


def _defaults(heading: str, table: Table, keys: str) -> list[str]:
    return [f"[{heading}]", *(_setting(key, getattr(table, key), _REMARKS.get(key, "")) for key in keys.split())]


def _entries(network: Network, names: Iterable[str], margin: str = "    ") -> Iterator[str]:
    for name in names:
        entry = f"{margin}{_toml(glob.escape(name))},"
        yield f"{entry:<40} # {printable(' to '.join(network.branches[name].buses))}"


def _devices(network: Network) -> Iterator[str]:
    passed_over = not_for_switching(network)
    switches = [it for it in network.switches.values() if not it.fuse and it.name not in passed_over]
    groups = {
        "Switches, normally closed": [switch.name for switch in switches if switch.normally_closed],
        "Ties, normally open": [switch.name for switch in switches if not switch.normally_closed],
    }
    yield "[devices]"
    yield from _comment(
        "What the agent may operate. Remove each switch that SCADA cannot operate: it then counts as manual."
        ' Loads, capacitors and transformers (their taps) may be added, and patterns such as "line.sw*" work.'
    )
    yield "remote = ["
    for title, names in groups.items():
        yield from _comment(f"{title}{'' if names else ': none found'}", "    ")
        yield from _entries(network, names)
    if passed_over:
        yield from _comment("Regulators' bypasses and jumpers, which SCADA seldom operates.", "    ")
        yield from _entries(network, passed_over, "    # ")
    if likely := lines_named_like_switches(network):
        yield from _comment("Plain lines whose names suggest a switch. Take the # off those that are one.", "    ")
        yield from _entries(network, likely, "    # ")
    yield "]"
    for problem in stub_ties(network):
        yield from _comment(str(problem))
    yield from _comment(
        "Breakers and reclosers: the switches that a Relay or Recloser operates in the model or, if there are none,"
        " the first below each source and substation transformer. Add any that are missing. Fuses need no listing."
    )
    yield "protective = ["
    yield from _entries(network, (name for name, switch in network.switches.items() if switch.protective))
    yield "]"


def _priorities(network: Network) -> Iterator[str]:
    yield "[priority]"
    yield from _comment("A load's weight is 1 unless a pattern here gives another.")
    if network.loads:
        largest = max(network.loads.values(), key=lambda load: load.kw)
        yield f"# {_toml(glob.escape(largest.name))} = 10"


def _ders(network: Network, inventory: Inventory) -> Iterator[str]:
    solar = [name for name in network.ders if name.startswith("pvsystem.")]
    if units := [name for name in network.ders if name not in solar]:
        yield from _comment(
            "Islanding is off. Set grid_forming = true only for a unit that can start dark and hold an island, and"
            " check its ratings, which are taken from the model."
        )
    for name in units:
        yield f"[der.{_toml(name)}]"
        yield "grid_forming = false"
        yield from _ratings(inventory.nameplates[name])
        yield ""
    if solar:
        yield from _comment(f"PV systems, which follow the grid unless given a [der] table: {', '.join(solar)}.")


def _ratings(nameplate: Nameplate) -> Iterator[str]:
    reactive_kvar = math.sqrt(max(0.0, nameplate.kva**2 - nameplate.kw**2))
    for key, value in (("p_max_kw", math.floor(nameplate.kw)), ("q_max_kvar", math.floor(reactive_kvar))):
        yield _setting(key, value) if value > 0 else f"# {key} = ?    the model does not tell"
