"""The power flow of a closed transition: across the open switch, and then round the loop."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridmend.dss.fault_currents import largest_amps
from gridmend.grid.limits import Reading
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds
from gridmend.planner.verify.verifier import Verifier


def why_out_of_step(verifier: Verifier, before: Snapshot, closing: str) -> str | None:
    limits, switch = verifier.network.site.closed_transition, verifier.network.switches[closing]
    if not verifier.solve(before, is_instant=True).converged:
        return "the power flow does not converge"
    near, far = (
        verifier.whole.phasors_pu(bus, phases) for bus, phases in zip(switch.buses, switch.phases, strict=True)
    )
    difference_pu = float(np.abs(np.abs(near) - np.abs(far)).max())
    angle_deg = float(np.abs(np.angle(near * far.conj(), deg=True)).max())
    if difference_pu > limits.max_difference_pu:
        return f"the voltages across it differ by {difference_pu:.3f} pu, and {limits.max_difference_pu:g} is allowed"
    if angle_deg > limits.max_angle_deg:
        return f"the voltages across it are {angle_deg:.1f} degrees apart, and {limits.max_angle_deg:g} are allowed"
    return None


def solve_loop(
    verifier: Verifier, looped: Snapshot, switches: Sequence[str], before: Reading
) -> tuple[Reading, str | None]:
    """The reading, and what is wrong with it. Reach is judged in the radial states before and after."""
    reading = replace(verifier.solve(looped, is_instant=True), gaps=())
    if why := verifier.complaint(reading, before):
        return reading, f"with the loop closed, {why}"
    most_amps = verifier.network.site.closed_transition.max_amps
    for name in switches if most_amps else ():
        if (amps := float(np.abs(verifier.whole.phase_amps(name)).max())) > (most_amps or 0):
            return reading, f"{amps:,.0f} A would flow round the loop through {name}, and {most_amps:,g} A is allowed"
    return reading, _why_overduty(verifier, looped)


def _why_overduty(verifier: Verifier, looped: Snapshot) -> str | None:
    """Two supplies feed a fault together."""
    network, live = verifier.network, feeds(verifier.network, looped)
    rated = [
        name
        for name in network.fault_ratings
        if looped.position(network, name) == "closed" and network.sides_of(name) <= live.keys()
    ]
    if not (verifier.protection and rated):
        return None
    thevenins = verifier.whole.thevenins([network.branches[name].buses[0] for name in rated])
    found = (
        verifier.protection.why_overduty(name, largest_amps(bus)) for name, bus in zip(rated, thevenins, strict=True)
    )
    return next((f"with the loop closed, {why}" for why in found if why), None)
