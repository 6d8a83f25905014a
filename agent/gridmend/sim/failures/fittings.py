"""What a protection engineer would add to a random network: relay settings, closed transitions and a load profile."""

from collections.abc import Iterator, Mapping
from random import Random

from gridmend.sim.equipment import LoadCurve

EVENING = LoadCurve(0.45, 1.4)  # the load that a fitted site's profile foresees
_PHASE_VOLTS = 7340.0
_SOURCE_OHMS, _WIRE_OHMS_PER_KM = 0.78, 0.74  # in the loop of an earth fault, roughly


def fittings(
    random: Random, reaches_km: Mapping[str, float], load_amps: Mapping[str, float], *, has_diesel: bool
) -> Iterator[str]:
    """`reaches_km` is the furthest that each relay must normally see, and `load_amps` what it normally carries."""
    yield f"[closed_transition]\nswitches = {random.choice([['line.*'], ['line.*'], ['line.tie_*', 'line.sw_*'], []])}"
    yield f"max_loop_s = {random.choice([15, 30])}"
    if random.random() < 0.6:
        yield f"[policy]\nhold_hours = {random.choice([4, 8])}"
        yield f"[load_profile]\ndaily = {[round(EVENING.scale(hour * 1800), 3) for hour in range(48)]}"
    for name, km in reaches_km.items():
        yield f'[protection.devices."{name}"]'
        # Set high, a relay only just sees the end of its own feeder. Set low, it only just carries its own cold load.
        high_amps = _PHASE_VOLTS / (_SOURCE_OHMS + _WIRE_OHMS_PER_KM * km) / random.uniform(1.6, 1.9)
        low_amps = load_amps[name] * random.uniform(2.4, 3.0)
        normal, other = random.choice([(high_amps, 0.4 * high_amps), (low_amps, 2 * low_amps)])
        yield f"phase_amps = {normal:.0f}"
        if name.startswith("line.rec_") and random.random() < 0.3:
            yield f'direction = "forward"\ngroups.2 = {{ phase_amps = {other:.0f}, direction = "reverse" }}'
        elif random.random() < 0.6:
            yield f"groups.2 = {{ phase_amps = {other:.0f} }}"
    if has_diesel:
        yield '[protection.units."generator.diesel"]\nfault_amps = 260\nphase_amps = 70'
        yield f"earthed = {str(random.random() < 0.8).lower()}"
