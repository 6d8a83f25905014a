"""Measurements: the loading just before a fault, and overloads after it."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import feeds, supplied_loads, supply_path
from gridmend.messages.inbound import Measurement

MAX_AGE_S = 900.0
MAX_SAMPLES = 8  # for each switch: enough to look back past those taken after the fault
# A sample is kept if it differs from the last by this fraction and is this much newer. Kept samples are journalled.
WORTH_KEEPING = ((0.1, 0.0), (0.005, 10.0), (0.0, 60.0))
PLAUSIBLE_SCALE = (0.05, 5.0)  # beyond it, the meter saw the fault or the outage, or is broken
OVERLOAD_ENDS = 0.95


class Sample(NamedTuple):
    ts_s: float
    p_kw: float


@dataclass
class Meters:
    samples: dict[str, list[Sample]] = field(default_factory=dict)
    overloads: dict[str, float] = field(default_factory=dict)  # device -> fraction of its limit, when first seen
    before_outage: Snapshot | None = None  # kept for measurements that the news of the trip overtakes

    def keep(self, message: Measurement) -> bool:
        samples, new = self.samples.setdefault(message.device, []), Sample(message.ts_s, abs(message.p_kw))
        if samples:
            change, later_s = abs(new.p_kw - samples[-1].p_kw) / max(samples[-1].p_kw, 1.0), new.ts_s - samples[-1].ts_s
            if later_s <= 0 or not any(change >= least and later_s >= gap_s for least, gap_s in WORTH_KEEPING):
                return False
        samples[:] = [*samples[1 - MAX_SAMPLES :], new]
        return True

    def watch(self, device: str, loading: float) -> bool:
        """Returns whether an overload began or ended."""
        if loading > 1 and device not in self.overloads:
            self.overloads[device] = loading
            return True
        return loading < OVERLOAD_ENDS and self.overloads.pop(device, None) is not None

    def is_newest(self, message: Measurement) -> bool:
        samples = self.samples.get(message.device)
        return not samples or message.ts_s >= samples[-1].ts_s

    def scaled(self, network: Network, present: Snapshot, snapshot: Snapshot) -> Snapshot:
        """`present`, with the zones that were live in `snapshot` scaled to the last measurements before then."""
        if not self.samples:
            return present
        supply, at_s = feeds(network, snapshot), snapshot.now_s
        measured_kw = {
            switch: kw for feed in supply.values() if (switch := feed.switch) and (kw := self._last_kw(switch, at_s))
        }
        meters_above = {
            zone: [switch for switch in supply_path(network, supply, zone) if switch in measured_kw] for zone in supply
        }
        own_kw = dict(measured_kw)  # what each meter sees and no meter below it does
        for zone, feed in supply.items():
            if feed.switch in measured_kw and len(meters_above[zone]) > 1:
                own_kw[meters_above[zone][1]] -= measured_kw[feed.switch]
        scales = {zone: scale for zone, scale in snapshot.load_scale.items() if zone not in supply}
        supplied = supplied_loads(network, snapshot)
        for meter, kw in own_kw.items():
            zones = [zone for zone, meters in meters_above.items() if meters[:1] == [meter]]
            if scale := _scale(network, snapshot, zones, supplied, kw):
                scales |= dict.fromkeys(zones, scale)
        return replace(present, load_scale=scales, loading_basis=_basis(network, scales))

    def _last_kw(self, switch: str, at_s: float) -> float | None:
        recent = (
            sample.p_kw for sample in reversed(self.samples.get(switch, ())) if 0 < at_s - sample.ts_s <= MAX_AGE_S
        )
        return next((kw for kw in recent if kw), None)


def _scale(network: Network, snapshot: Snapshot, zones: list[int], supplied: set[str], kw: float) -> float | None:
    loads = [load for zone in zones for load in network.zones[zone].loads if load in supplied]
    model_kw = sum(network.loads[load].kw * snapshot.cold_factor(network, load) for load in loads)
    ders = [network.ders[der] for zone in zones for der in network.zones[zone].ders]
    hidden_kw = sum(der.kw for der in ders if der.normally_closed and der.name not in snapshot.generation_off)
    if model_kw <= 0 or (scale := (kw + hidden_kw) / model_kw) < PLAUSIBLE_SCALE[0]:
        return None
    return min(scale, PLAUSIBLE_SCALE[1])


def _basis(network: Network, scales: dict[int, float]) -> str:
    model_kw = sum(network.zones[zone].kw for zone in sorted(scales))
    if not model_kw:
        return "model"
    measured_kw = sum(network.zones[zone].kw * scales[zone] for zone in sorted(scales))
    return f"measured: {measured_kw / model_kw:.0%} of the model in {len(scales)} of {len(network.zones)} zones"


def measured_loading(network: Network, message: Measurement) -> float:
    """The fraction of the switch's limit, if the phases are balanced and the voltage is nominal."""
    branch = network.branches[message.device]
    limit_kva = branch.phase_count * network.buses[branch.buses[0]].kv / math.sqrt(3) * branch.limit_amps
    return math.hypot(message.p_kw, message.q_kvar) / limit_kva if limit_kva else 0.0
