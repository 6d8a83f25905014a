"""When relays change their setting groups: as soon as that is safe, but not while healthy load waits in the dark."""

from collections.abc import Sequence

from gridmend.grid.network import Network
from gridmend.grid.plan import Purpose
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.verify.trial import Failure, Move, Trial


def change_groups(network: Network, trial: Trial, end: Snapshot) -> bool:
    """Makes each change towards the final state's groups that is safe now. False if there is none."""
    return _change(network, trial, {name: end.group(network, name) for name in network.grouped}, "protection")


def put_groups_back(network: Network, trial: Trial) -> None:
    _change(network, trial, {name: trial.snapshot.usual_group(network, name) for name in network.grouped}, "normalise")


def _change(network: Network, trial: Trial, wanted: dict[str, int], purpose: Purpose) -> bool:
    count = len(trial.steps)
    for name, group in wanted.items():
        if trial.snapshot.group(network, name) != group:
            is_usual = group == trial.snapshot.usual_group(network, name)
            why = "return to the usual settings" if is_usual else _what_it_sets(network, name, group)
            trial.attempt_all([Move(name, "group", purpose, why, group)])
    return len(trial.steps) > count


def _what_it_sets(network: Network, name: str, group: int) -> str:
    setting = network.relays[name].settings_in(group)[0]
    pickups = (("phase", setting.phase_amps), ("earth", setting.earth_amps))
    parts = [f"{kind} {amps:,.0f} A" for kind, amps in pickups if amps]
    return "set its relay to " + ", ".join(parts + [f"looking {setting.direction}"] * (setting.direction != "both"))


def attempt_in_groups(network: Network, trial: Trial, moves: Sequence[Move], end: Snapshot) -> Failure | None:
    """Takes these steps. In a transfer, only a change of group that they need goes before them."""
    if not trial.is_mid_transfer:
        change_groups(network, trial, end)
    if all(trial.snapshot.group(network, name) == end.group(network, name) for name in network.grouped):
        return next(filter(None, map(trial.attempt, moves)), None)
    failure = trial.attempt_all(moves)
    return trial.attempt_all(moves) if failure and change_groups(network, trial, end) else failure
