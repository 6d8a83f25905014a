"""The controller's memory as versioned JSON."""

import json
from dataclasses import replace

from pydantic import TypeAdapter, ValidationError

from gridmend.control.facts.clocks import Latch
from gridmend.control.facts.devices import Device, Devices
from gridmend.control.facts.faults import Fault, Faults
from gridmend.control.link import Link
from gridmend.control.memory import Memory, Stops
from gridmend.control.orders import Orders
from gridmend.control.stored.format1 import from_format_1
from gridmend.control.stored.renumbering import renumbered
from gridmend.control.switching.commands import Commands
from gridmend.control.switching.work import Work
from gridmend.files.errors import InputError
from gridmend.grid.network import Network
from gridmend.grid.wiring import digest

_STORED = TypeAdapter(Memory)


def blank(network: Network) -> Memory:
    layout = digest(
        [(zone.name, sorted(zone.switches), sorted(zone.loads)) for zone in network.zones],
        sorted(network.elements),
        sorted(network.remote),
    )
    return Memory(layout, Orders(network.site.policy.mode, network.site.policy.mode))


def dump(memory: Memory) -> str:
    return _STORED.dump_json(memory).decode()


def layout_of(checkpoint: str) -> str:
    return str(json.loads(checkpoint)["layout"])


def load(network: Network, checkpoint: str) -> Memory:
    fresh = blank(network)
    try:
        fields = json.loads(checkpoint)
        if fields["format"] == 1:
            fields = fields if fields["layout"] == fresh.layout else renumbered(network, fields, fresh.layout)
            stored = from_format_1(network, fields, fits=fields["layout"] == fresh.layout)
        else:
            stored = _STORED.validate_json(checkpoint)
    except ValidationError as error:
        problem = error.errors()[0]
        raise _damaged(f"{'.'.join(map(str, problem['loc'])) or 'its text'}: {problem['msg']}") from None
    except (ValueError, LookupError, TypeError) as error:
        raise _damaged(f"{type(error).__name__}: {error}") from None
    stored.orders.follow_site_file(fresh.orders.site_mode)
    return stored if stored.layout == fresh.layout else _for_a_changed_model(network, stored, fresh.layout)


def _damaged(cause: str) -> InputError:
    return InputError(f"the checkpoint is damaged or from a later version ({cause}).")


def _for_a_changed_model(network: Network, stored: Memory, layout: str) -> Memory:
    """Zone numbers mean nothing now. Keep what forbids; all that is dark will be found held."""
    suspected = Fault(Latch(is_set=True, bar_s=stored.last_event_s), since_s=stored.last_event_s)
    reported = {name: stored.faults.known[name] for name in stored.faults.standing}
    faults = {
        name: reported.get(name) or replace(suspected, stands=replace(suspected.stands))
        for name in stored.standing_faults()
    }
    tags = {name: Device(tag=device.tag) for name, device in stored.devices.known.items() if device.tag.is_set}
    locks, known, loop = stored.commands.locks, network.elements, stored.work.loop
    orders = stored.orders
    forbidding = {
        **dict.fromkeys(orders.feeder_modes, "mode"),
        **dict.fromkeys(locks, "lock"),
        **dict.fromkeys([*tags, *(tag.device for tag in orders.tags)], "tag"),
        **dict.fromkeys(faults, "fault"),
    }
    orders.forget_all_but(known)
    return Memory(
        layout,
        orders,
        ids=stored.ids,
        link=Link(offline_gateways=stored.link.offline_gateways),
        stops=Stops(
            unmapped=stored.stops.unmapped | {name: what for name, what in forbidding.items() if name not in known},
            missing_state=stored.stops.missing_state,
        ),
        devices=Devices({name: device for name, device in tags.items() if name in known}),
        faults=Faults({name: fault for name, fault in faults.items() if name in known}),
        commands=Commands(locks={name: lock for name, lock in locks.items() if name in known}),
        work=Work(loop=loop if loop and {loop.closing, loop.opening} <= network.remote else None),
        last_event_s=stored.last_event_s,
    )
