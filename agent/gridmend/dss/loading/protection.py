"""Puts each device's protection together from the model's pickups and the site file's `[protection]` table."""

from dataclasses import replace

from gridmend.dss.loading.pickups import Pickups
from gridmend.dss.loading.survey import Survey
from gridmend.grid import protection_settings
from gridmend.grid.network import Network
from gridmend.grid.relays import FaultRating, Relay, Setting
from gridmend.grid.site import Site
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds


def build_relays(network: Network, survey: Survey) -> dict[str, Relay]:
    """Empty if nothing at all is known."""
    table, names = network.site.protection, [name for name, it in network.switches.items() if it.clears_faults]
    relays = {name: Relay(name, {1: Setting()}) for name in (*names, *network.formers)}
    for pickups in survey.protection.pickups:
        if pickups.switched in network.branches and pickups.monitored in network.branches:
            relays[pickups.switched] = _with_pickups(network, relays.get(pickups.switched), pickups)
    for name, device in table.devices.items():
        if name in relays or device.phase_amps or device.earth_amps or device.groups:
            relay = relays.get(name, Relay(name, {1: Setting()}))
            normal = _overruled(relay.groups[1], device)
            others = {number: _overruled(normal, group) for number, group in device.groups.items()}
            groups = dict(sorted({device.normal_group: normal, **others}.items()))
            relays[name] = replace(relay, groups=groups, normal_group=device.normal_group)
    units = sorted(table.units.keys() & network.formers.keys())
    for name in units:
        relays[name] = Relay(name, {1: Setting(table.units[name].phase_amps, table.units[name].earth_amps)})
    settings = (setting for relay in relays.values() for setting in relay.groups.values())
    if not (units or any(setting.phase_amps or setting.earth_amps for setting in settings)):
        return {}
    backwards = {
        pole
        for zone, feed in feeds(network, Snapshot()).items()
        for pole in (network.switches[feed.switch].poles if feed.switch else ())
        if network.switches[pole].zones[0] == zone
    }
    return {name: replace(relay, is_drawn_backwards=name in backwards) for name, relay in sorted(relays.items())}


def _with_pickups(network: Network, relay: Relay | None, pickups: Pickups) -> Relay:
    """Of several relays on one device, the most sensitive counts."""
    watched = network.branches[pickups.monitored].buses
    there_kv = network.buses[watched[min(pickups.terminal, len(watched) - 1)]].kv
    here_kv = network.buses[network.branches[pickups.switched].buses[0]].kv
    ratio = there_kv / here_kv if there_kv and here_kv else 1.0
    relay = relay or Relay(pickups.switched, {1: Setting()})
    was = relay.groups[1]

    def lower(old: float | None, new: float | None) -> float | None:
        return min(filter(None, (old, new and new * ratio)), default=None)

    setting = Setting(lower(was.phase_amps, pickups.phase_amps), lower(was.earth_amps, pickups.earth_amps))
    melts_at = relay.melts_at if setting.phase_amps == was.phase_amps else pickups.melts_at
    return replace(relay, groups={1: setting}, melts_at=melts_at)


def _overruled(setting: Setting, given: protection_settings.Pickups) -> Setting:
    return Setting(
        given.phase_amps or setting.phase_amps,
        given.earth_amps or setting.earth_amps,
        given.direction or setting.direction,
    )


def fault_ratings(site: Site) -> dict[str, FaultRating]:
    """A recloser makes as often as it breaks, so the lower rating binds whenever a device carries current."""
    found = {}
    for name, device in sorted(site.protection.devices.items()):
        given = ((device.interrupting_amps, "interrupting"), (device.making_amps, "making"))
        if ratings := [FaultRating(amps, duty) for amps, duty in given if amps]:
            found[name] = min(ratings, key=lambda rating: rating.amps)
    return found
