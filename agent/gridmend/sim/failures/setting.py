"""What a seed draws before it begins: its policy, wire format, equipment and kinds of trouble."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from random import Random

from gridmend.grid.network import Network
from gridmend.sim.equipment import Equipment, Indicator, LoadCurve, Relay, Sectionaliser
from gridmend.sim.failures.dialects import Wire, gateway_table

POLL_S = 200.0  # where the policy limits a status's age
LONGEST_BATCH_S = 5
REAL_PLANNER_SHARE = 0.03
_WIRES: tuple[Wire, ...] = (*("native",) * 10, "points", "sparkplug")


@dataclass(frozen=True)
class Setting:
    network: Network
    equipment: Equipment
    wire: Wire
    troubles: tuple[str, ...]  # a few kinds in each seed find more than all kinds in every seed
    has_real_planner: bool
    has_standby: bool


def draw_setting(network: Network, kinds: Sequence[str], random: Random, fittings: Random) -> Setting:
    """`fittings` draws what only some troubles depend on, so that the other seeds stay as they are."""
    troubles = tuple(sorted(set(random.sample(kinds, random.choice([0, 1, 2, 2, 3, 3, 4, 5])))))
    equipment, wire = _equipment(network, troubles, random), random.choice(_WIRES)
    policy = {
        "mode": random.choice(["automatic", "automatic", "automatic", "advisory"]),
        "isolation": random.choice(["command"] * 7 + ["observe"]),
        "require_status": random.random() < 0.2,
        "max_status_age_s": 1.5 * POLL_S if random.random() < 0.1 else None,
        "report_interval_s": fittings.choice([0, LONGEST_BATCH_S]) if "batches" in troubles else 0,
    }
    settings = {
        "policy": network.site.policy.model_copy(update=policy),
        "gateway": None if wire == "native" else gateway_table(network, equipment, wire),
    }
    network = replace(network, site=network.site.model_copy(update=settings))
    has_standby = not {"crash", "cut-link"}.isdisjoint(troubles) and fittings.random() < 0.5
    # The greedy planner knows nothing of setting groups, closed transitions or the hours ahead.
    has_real_planner = random.random() < REAL_PLANNER_SHARE or bool(network.relays or network.paralleling)
    return Setting(network, equipment, wire, troubles, has_real_planner, has_standby)


def _equipment(network: Network, troubles: Collection[str], random: Random) -> Equipment:
    def some(names: Sequence[str], share: float) -> list[str]:
        return [name for name in names if random.random() < share]

    remote = [name for name, switch in network.switches.items() if switch.remote]
    breakers = [name for name, switch in network.switches.items() if switch.protective]
    line_switches = [name for name in remote if network.switches[name].normally_closed and name not in breakers]
    shots = random.choice([2, 3] if "sectionaliser" in troubles else [0, 0, 1, 2])
    relay = Relay(100.0, (0.5, 2.0, 10.0)[:shots], reports_target=random.random() < 0.6)
    equipment = Equipment(
        relays={name: replace(relay, locks_out_by_hand=random.random() < 0.3) for name in breakers},
        voltage_sensors=set(some(remote, random.choice([0, 0, 0, 0.4]))),
        load_curve=LoadCurve(0.45, random.uniform(1.0, 1.4)) if random.random() < 0.7 else None,
    )
    if (
        network.profile and network.site.load_profile and equipment.load_curve
    ):  # the real day is a little higher or lower
        daily, share = network.site.load_profile.daily, equipment.load_curve.evening / 1.2
        equipment.load_curve = LoadCurve(min(daily) * share, max(daily) * share)
    if "sectionaliser" in troubles:
        sectionaliser = Sectionaliser(reports_target=random.random() < 0.6)
        equipment.sectionalisers = dict.fromkeys(some(line_switches, 0.6), sectionaliser)
    if "loss-of-voltage-timers" in troubles:
        equipment.loss_of_voltage_s = {name: random.uniform(12, 45) for name in some(line_switches, 0.6)}
    if "run-on" in troubles or random.random() < 0.3:
        longest_s = 60.0 if "run-on" in troubles else 0.3
        units = [name for name, unit in network.ders.items() if unit.normally_closed and not unit.grid_forming]
        equipment.run_on_s = {name: random.uniform(0.1, longest_s) for name in units}
    if {"old-flags", "high-impedance"} & {*troubles} or random.random() < 0.15:
        style = Indicator(0.0, random.choice([600.0, 14_400.0]), random.random() < 0.4, random.random() < 0.6)
        fitted = some(breakers + line_switches, 0.85)
        equipment.indicators = {name: replace(style, threshold_amps=random.uniform(300, 600)) for name in fitted}
    return equipment
