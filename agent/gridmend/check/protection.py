"""How far each protective device reaches in the normal state, and what is wrong with the settings."""

from collections.abc import Iterator

import numpy as np

from gridmend.check.results import DeviceReach
from gridmend.files.problems import Problem, note, warning
from gridmend.grid.network import Network
from gridmend.grid.plan import Reach
from gridmend.planner import Planner


def reach_margins(planner: Planner) -> list[DeviceReach]:
    """For each device, the hardest fault of each kind among those that it sees best. The least margin comes first."""
    if planner.protection is None:
        return []
    normal, found = planner.protection.normal, dict[str, dict[str, Reach]]()
    margins = np.where(normal.reach.is_unknown_nearer, np.nan, normal.reach.margins)
    points, kinds = np.nonzero(~np.isnan(margins))
    order = np.argsort(margins[points, kinds], kind="stable")
    _, firsts = np.unique((2 * normal.reach.devices[points, kinds] + kinds)[order], return_index=True)
    for first in order[np.sort(firsts)]:
        reach = normal.reach_at(int(points[first]), int(kinds[first]))
        found.setdefault(reach.device, {})[reach.fault] = reach
    return [DeviceReach(device=name, **by_kind) for name, by_kind in found.items()]


def protection_problems(planner: Planner, margins: list[DeviceReach]) -> Iterator[Problem]:
    network = planner.network
    needed = network.site.protection.reach
    for device in margins:
        if (least := device.least).margin < needed:
            text = f"in the normal state {least.fault_at} draws only {least.margin:.2f} times its pickup"
            text += f", and {needed:g} is needed. No plan may make that worse."
            yield warning("short-reach", device.device, text, "Check its pickups, and [protection] fault_ohms.")
    for name, (_, amps) in planner.protection.normal.duties.items() if planner.protection else ():
        if amps > (rating := network.fault_ratings[name]).amps:
            text = (
                f"a fault at it normally draws {amps:,.0f} A, above its {rating.duty} rating of {rating.amps:,.0f} A."
            )
            yield warning("fault-rating-exceeded", name, text, "Check its rating, and the source's impedance.")
    yield from _unchecked(network)


def _unchecked(network: Network) -> Iterator[Problem]:
    cure = "Set its pickup in the model, or under [protection]."
    for name, relay in network.relays.items():
        if not relay.is_known:
            yield note("protection-unchecked", name, "its phase pickup is not known, so no plan is held to it.", cure)
        if name in network.grouped and name not in network.remote:
            text = "it has setting groups but is not remote, so the agent never changes them."
            yield note("groups-without-remote", name, text, "List it in [devices] remote, if it may be.")
    if not network.relays:
        text = "no pickup is known, so plans are held to voltage and ratings only."
        yield note("no-protection-settings", network.name, text, "Set pickups in the model, or under [protection].")
