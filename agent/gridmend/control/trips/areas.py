"""What lies below a device that opens, whether or not it was live at the time."""

from collections.abc import Collection

from gridmend.control.trips.history import History, with_moved
from gridmend.grid.network import Network, Switch
from gridmend.grid.topology import conducting, feeds, spread

Area = dict[int, str | None]  # zones, each with the switch through which it was fed


def area_below(network: Network, history: History, device: str, opened_with: Collection[str] = ()) -> Area:
    """The zones that are dark once it is open, and that it fed. `opened_with` count as still closed."""
    if device in network.loads:
        return {}
    live = feeds(network, with_moved(network, history.likely, device, closed=False))
    ends = [zone for zone in sorted(network.sides_of(device)) if zone not in live]
    # In the dark, "below" is the side that it last fed. A tie has fed neither, so both count.
    ends = [zone for zone in ends if history.last_feed(network, zone) == device] or ends
    is_closed = conducting(network, history.likely, unknown=False)

    def joins(switch: Switch) -> bool:
        is_dark = live.keys().isdisjoint(switch.zones)
        return is_dark and switch.name != device and (is_closed(switch) or switch.name in opened_with)

    return spread(network, ends, joins) | dict.fromkeys(ends, device if device in network.switches else None)


def joined_in_the_dark(network: Network, history: History, zones: Collection[int]) -> Area:
    """The further dark zones that closed switches join to these."""
    reached = spread(network, sorted(zones), conducting(network, history.likely, unknown=False))
    return {zone: switch for zone, switch in reached.items() if zone not in zones}


def dark_loads(network: Network, history: History, zones: Collection[int]) -> set[str]:
    return {load for zone in zones for load in network.zones[zone].loads if load in history.likely.dark_since}
