"""The state from which `plan` and `study` begin: the normal one, the live agent's or a saved one, and then changes."""

import json
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, NamedTuple

import typer
from pydantic import ValidationError

from gridmend.cli.status_text import is_stale
from gridmend.files.errors import InputError
from gridmend.files.text import read_text
from gridmend.grid.banks import poles_of
from gridmend.grid.isolation import faulted_zones
from gridmend.grid.loops import is_in_a_loop
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Position, Snapshot
from gridmend.grid.topology import feeds
from gridmend.messages.outbound import State
from gridmend.messages.snapshots import snapshot_of, strangers_in
from gridmend.service.broker import Broker
from gridmend.service.operator_client import OperatorClient

Live = Annotated[bool, typer.Option("--live", help="Begin from the state of the agent at --broker.")]
Saved = Annotated[
    Path | None, typer.Option("--state", metavar="FILE", help="Begin from a state that `status --json` has saved.")
]
Opened = Annotated[list[str] | None, typer.Option("--open", metavar="SWITCH", help="Begin with it open. Repeatable.")]
Closed = Annotated[
    list[str] | None, typer.Option("--close", metavar="SWITCH", help="Begin with it closed. Repeatable.")
]
Tagged = Annotated[list[str] | None, typer.Option("--tag", metavar="DEVICE", help="Begin with it tagged. Repeatable.")]


class Start(NamedTuple):
    snapshot: Snapshot
    in_words: str | None  # None for the normal state


def agents_state(network: Network, live: bool, broker: Broker | None, saved: Path | None) -> Start:
    if live and saved:
        raise InputError("--live and --state each name a state to begin from. Give one.")
    if not (live or saved):
        return Start(Snapshot(), None)
    state = _saved_state(saved) if saved else _live_state(network, broker)
    if strangers := strangers_in(network, state):
        raise InputError(f"that state names {strangers[0]}, which this site's model lacks. Use the agent's site file.")
    if state.phase == "reading-field":
        raise InputError("the agent had not yet read the field, so its state shows nothing. Try again.")
    snapshot = snapshot_of(network, state)
    snapshot = replace(snapshot, faults=snapshot.faults.union(network.elements.keys() & state.repaired))
    return Start(snapshot, f"the agent's state of {state.ts.astimezone(network.site.local_time):%Y-%m-%d %H:%M %Z}")


def _live_state(network: Network, broker: Broker | None) -> State:
    if broker is None:
        raise InputError("--live needs a broker. Give --broker mqtt://HOST:PORT or set GRIDMEND_BROKER.")
    with OperatorClient(broker, network.name) as client:
        absence, state = client.why_absent(), client.state
    if absence or state is None or is_stale(state, time.time()):
        raise InputError(f"{absence or 'the agent has published no recent state'}.")
    return state


def _saved_state(path: Path) -> State:
    cure = "Save one with `gridmend status SITE --json > FILE`"
    try:
        fields = json.loads(read_text(path))
        return State.model_validate(fields.get("state", fields) if isinstance(fields, dict) else fields)
    except ValidationError as error:
        problem = error.errors()[0]
        place = ".".join(map(str, problem["loc"])) or "state"
        raise InputError(f"{path}: this is not a saved state ({place}: {problem['msg']}). {cure}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not JSON ({error}). {cure}.") from None


def with_changes(
    network: Network,
    start: Start,
    opened: Sequence[str] | None,
    closed: Sequence[str] | None,
    tagged: Sequence[str] | None,
) -> Start:
    """As for a planned outage."""
    to_open, to_close = _switches(network, opened or ()), _switches(network, closed or ())
    tags = sorted(map(network.element_named, tagged or ()))
    if both := set(to_open).intersection(to_close):
        raise InputError(f"{min(both)} is given to both --open and --close.")
    before = start.snapshot
    moves: dict[str, Position] = {**dict.fromkeys(to_open, "open"), **dict.fromkeys(to_close, "closed")}
    after = replace(before, positions={**before.positions, **moves}, tagged=before.tagged.union(tags))
    for name in to_close:
        if is_in_a_loop(network, after, name) and not is_in_a_loop(network, before, name):
            raise InputError(f"closing {name} would make a loop. Name the switch that is to open, with --open.")
    if faulted_zones(network, after) & (feeds(network, after).keys() - feeds(network, before).keys()):
        raise InputError("those changes would energise a fault that stands in that state.")
    changes = [*(f"{name} {position}" for name, position in moves.items()), *(f"{name} tagged" for name in tags)]
    return Start(after, f"{start.in_words or 'the normal state'}, with {', '.join(changes)}") if changes else start


def _switches(network: Network, typed: Sequence[str]) -> list[str]:
    names = sorted(map(network.element_named, typed))
    if others := [name for name in names if name not in network.switches]:
        raise InputError(f"{others[0]} is not a switch. To take it out of service, open the switches round it.")
    return [pole for name in names for pole in poles_of(network, name)]
