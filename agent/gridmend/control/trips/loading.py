"""How large each zone's load is. A live zone follows its meter, and a dark one keeps what it drew before its trip."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gridmend.control.facts.clocks import TOLERANCE_S, Stamp
from gridmend.control.turn import NEVER_S
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import Feed, feeds, supply_path
from gridmend.messages.inbound import Measurement

MAX_AGE_S = 900.0
STALE_S = 4 * 3600.0  # until then, an older measurement still counts if it is above the model
MAX_SAMPLES = 8  # for each switch: enough to look back past those taken after the fault
# A sample is kept if it differs from the last by this fraction and is this much newer. Kept samples are journalled.
WORTH_KEEPING = ((0.1, 0.0), (0.005, 10.0), (0.0, 60.0))
PLAUSIBLE_SCALE = (0.05, 5.0)  # beyond it, the meter saw the fault or the outage, or is broken
OVERLOAD_ENDS = 0.95
RECONNECT_S = 300.0  # what an inverter waits once its supply is back


class Sample(NamedTuple):
    earliest_s: float
    latest_s: float
    p_kw: float


class Scale(NamedTuple):
    factor: float  # of the model's load
    at_s: float
    level: float  # the same over all measured zones, at that time

    def is_old_at(self, now_s: float) -> bool:
        return now_s - self.at_s > MAX_AGE_S

    def counts_at(self, now_s: float) -> bool:
        return not self.is_old_at(now_s) or (self.factor > 1 and now_s - self.at_s <= STALE_S)


@dataclass
class Loading:
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    scales: dict[int, Scale] = field(default_factory=dict)  # as of each zone's last change of supply
    rewired_s: dict[str, float] = field(default_factory=dict)  # when what each meter supplies last changed
    # The wiring before the latest outage, for measurements that the news of the trip overtakes.
    before_outage: tuple[Snapshot, dict[str, float]] | None = None
    revisions: int = 0  # how often one of those has come
    overloads: dict[str, float] = field(default_factory=dict)  # device -> fraction of its limit, when first seen

    def keep(self, message: Measurement, stamp: Stamp) -> bool:
        samples = self.samples.setdefault(message.device, [])
        new = Sample(stamp.corrected_s, stamp.latest_s, abs(message.p_kw))
        if samples:
            last = samples[-1]
            change, later_s = abs(new.p_kw - last.p_kw) / max(last.p_kw, 1.0), new.earliest_s - last.earliest_s
            is_first = last.earliest_s <= self.rewired_s.get(message.device, NEVER_S) < new.earliest_s
            is_worth_it = any(change >= least and later_s >= gap_s for least, gap_s in WORTH_KEEPING)
            if later_s <= 0 or not (is_first or is_worth_it):
                return False
        samples[:] = [*samples[1 - MAX_SAMPLES :], new]
        return True

    def take_late(self, network: Network, stamp: Stamp) -> bool:
        """Returns whether a sample from before the latest outage has changed what was frozen then."""
        if not self.before_outage or stamp.latest_s >= self.before_outage[0].now_s:
            return False
        was, self.scales = self.scales, self.scales | self._measured(network, *self.before_outage)
        self.revisions += was != self.scales
        return was != self.scales

    def freeze(self, network: Network, before: Snapshot, after: Snapshot, at_s: float) -> None:
        """The wiring changed at this time. Each meter that it bears on starts afresh."""
        was, now, before = feeds(network, before), feeds(network, after), replace(before, now_s=at_s)
        zones = {zone for zone in was.keys() | now.keys() if was.get(zone) != now.get(zone)}
        loads = before.dark_since.keys() ^ after.dark_since.keys()
        zones.update(network.loads[load].zone for load in loads)
        if not zones:
            return
        metered = _on_the_grid(network, was)
        kept = {zone: it for zone, it in self.scales.items() if zone not in metered or it.counts_at(at_s)}
        self.scales = kept | self._measured(network, before, self.rewired_s)
        if was.keys() - now.keys():
            self.before_outage = before, dict(self.rewired_s)
        for supply in (was, now):
            meters = {switch for zone in zones & supply.keys() for switch in supply_path(network, supply, zone)}
            self.rewired_s |= dict.fromkeys(sorted(meters), after.now_s)

    def forget_meters(self, network: Network, state: Snapshot, switch: str, at_s: float) -> None:
        """A loop has closed or opened here, which changes what the meters on both sides supply."""
        supply = feeds(network, state)
        meters = {
            name
            for zone in network.switches[switch].zones
            if zone in supply
            for name in supply_path(network, supply, zone)
        }
        self.rewired_s |= dict.fromkeys(sorted({switch, *meters}), at_s)

    def applied(self, network: Network, snapshot: Snapshot) -> Snapshot:
        """The snapshot with each zone's load as it is now, as far as that is known."""
        if not self.samples and not self.scales:
            return snapshot
        measured = self._measured(network, snapshot, self.rewired_s)
        live = _on_the_grid(network, feeds(network, snapshot))
        level = next((scale.level for scale in measured.values()), None)
        factors = {zone: scale.factor for zone, scale in measured.items()}
        for zone, scale in self.scales.items():
            if zone in factors:
                continue
            if scale.counts_at(snapshot.now_s) and (zone in live or not scale.is_old_at(snapshot.now_s)):
                factors[zone] = scale.factor
            elif zone not in live:  # hours on, it would draw more if the rest of the network does
                factors[zone] = scale.factor * max(1.0, level / scale.level) if level else max(1.0, scale.factor)
        return replace(snapshot, load_scale=factors, loading_basis=_basis(network, factors))

    def _measured(self, network: Network, wiring: Snapshot, rewired_s: Mapping[str, float]) -> dict[int, Scale]:
        """The live zones that lie below a meter with a sample from this wiring."""
        supply, samples = feeds(network, wiring), {}
        zones_of: dict[str, list[int]] = {}  # each meter's own: those that no meter below it sees
        meter_of: dict[int, str | None] = {}
        own_kw: dict[str, float] = {}
        for zone, feed in supply.items():
            above = meter_of[network.switches[feed.switch].across(zone)] if feed.switch else None
            meter_of[zone] = above
            if feed.switch and (sample := self._sample(feed.switch, rewired_s.get(feed.switch, NEVER_S), wiring.now_s)):
                meter_of[zone], samples[feed.switch], own_kw[feed.switch] = feed.switch, sample, sample.p_kw
                if above:
                    own_kw[above] -= sample.p_kw
            if meter := meter_of[zone]:
                zones_of.setdefault(meter, []).append(zone)
        found: dict[int, tuple[float, float]] = {}
        for meter, zones in zones_of.items():
            then = replace(wiring, now_s=samples[meter].earliest_s)
            if factor := _factor(network, then, zones, own_kw[meter], then.now_s - rewired_s.get(meter, NEVER_S)):
                # Load that is less cold than its curve says makes all under its meter seem small.
                floors = self.scales if _has_cold_load(network, then, zones) else {}
                for zone in zones:
                    found[zone] = max(factor, floors[zone].factor) if zone in floors else factor, then.now_s
        level = _level(network, {zone: factor for zone, (factor, _) in found.items()}) or 1.0
        scales = {zone: Scale(factor, at_s, level) for zone, (factor, at_s) in found.items()}
        return {zone: scale for zone, scale in scales.items() if scale.counts_at(wiring.now_s)}

    def _sample(self, switch: str, since_s: float, until_s: float) -> Sample | None:
        since_s = max(since_s, until_s - STALE_S)
        valid = [
            it for it in self.samples.get(switch, ()) if it.p_kw and since_s < it.earliest_s <= it.latest_s <= until_s
        ]
        # By a clock that is a little slow, the last may be from after the trip.
        is_close = valid and until_s - valid[-1].latest_s < TOLERANCE_S
        return max(valid[-2 if is_close else -1 :], key=lambda sample: sample.p_kw, default=None)

    def watch(self, device: str, loading: float) -> bool:
        """Returns whether an overload began or ended."""
        if loading > 1 and device not in self.overloads:
            self.overloads[device] = loading
            return True
        return loading < OVERLOAD_ENDS and self.overloads.pop(device, None) is not None

    def is_newest(self, device: str, stamp: Stamp) -> bool:
        samples = self.samples.get(device)
        return not samples or stamp.corrected_s >= samples[-1].earliest_s


def _on_the_grid(network: Network, supply: Mapping[int, Feed]) -> set[int]:
    """No breaker measures an island, so its load is as unknown as that of a dark zone."""
    return {zone for zone, feed in supply.items() if feed.source not in network.formers}


def _has_cold_load(network: Network, wiring: Snapshot, zones: list[int]) -> bool:
    return any(wiring.cold_factor(network, load) > 1.05 for zone in zones for load in network.zones[zone].loads[:1])


def _factor(network: Network, wiring: Snapshot, zones: list[int], kw: float, steady_s: float) -> float | None:
    loads = [load for zone in zones for load in network.zones[zone].loads if wiring.position(network, load) == "closed"]
    model_kw = sum(network.loads[load].kw * wiring.cold_factor(network, load) for load in loads)
    # Generation hides load from a meter. A unit that has tripped counts again once it may have reconnected.
    off = wiring.generation_off if steady_s < RECONNECT_S else frozenset()
    ders = [network.ders[der] for zone in zones for der in network.zones[zone].ders]
    hidden_kw = sum(der.kw for der in ders if der.normally_closed and der.name not in off)
    if model_kw <= 0 or (factor := (kw + hidden_kw) / model_kw) < PLAUSIBLE_SCALE[0]:
        return None
    return min(factor, PLAUSIBLE_SCALE[1])


def _level(network: Network, factors: Mapping[int, float]) -> float | None:
    model_kw = sum(network.zones[zone].kw for zone in sorted(factors))
    return sum(network.zones[zone].kw * factors[zone] for zone in sorted(factors)) / model_kw if model_kw else None


def _basis(network: Network, factors: Mapping[int, float]) -> str:
    level = _level(network, factors)
    return f"measured: {level:.0%} of the model in {len(factors)} of {len(network.zones)} zones" if level else "model"


def measured_loading(network: Network, message: Measurement) -> float:
    """The fraction of the switch's limit, if the phases are balanced and the voltage is nominal."""
    branch = network.branches[message.device]
    limit_kva = branch.phase_count * network.buses[branch.buses[0]].kv / math.sqrt(3) * branch.limit_amps
    return math.hypot(message.p_kw, message.q_kvar) / limit_kva if limit_kva else 0.0
