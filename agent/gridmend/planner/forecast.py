"""The hours ahead: whether a state carries the load that the profile foresees, and if not, until when."""

from bisect import bisect_left
from dataclasses import replace
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from gridmend.dss.power_flow import PowerFlow
from gridmend.grid.limits import Floats
from gridmend.grid.plan import Outlook
from gridmend.grid.profile import LoadProfile
from gridmend.grid.snapshot import Snapshot
from gridmend.planner.linear.network import LinearNetwork
from gridmend.planner.verify.verifier import SETTLED_S, Verifier

_MAX_PEAKS = 6  # neighbours are merged beyond this, which errs on the side of more load


class Peak(NamedTuple):
    slot: int
    scales: Floats  # by zone


class Forecast:
    """No sun is counted on, and cold load has settled. What `start` would break by itself may stay broken."""

    def __init__(self, linear: LinearNetwork, flow: PowerFlow, start: Snapshot, profile: LoadProfile | None) -> None:
        self._linear, self._flow, self._network, self._start = linear, flow, linear.network, start
        self._present = linear.demand.zone_scales(start)
        self._now_s = None if start.epoch_s is None else start.epoch_s + start.now_s
        self._hours = self._network.site.policy.hold_hours
        if profile is None:
            self._times_s, self._scales = [self._now_s or 0.0], self._present[None]
        elif self._now_s is None:
            self._times_s, self._scales = profile.any_day()
            self._scales = self._scales * self._present
        else:
            self._times_s, self._scales = profile.ahead(start.load_scale, self._now_s, self._hours)
        self._has_profile, self._verifiers = profile is not None, dict[bytes, Verifier]()
        self._has_load = np.array([zone.kw != 0 for zone in self._network.zones])
        self._rising = self._rising_slots()
        self.peaks = self._peaks()

    def _rising_slots(self) -> list[int]:
        """Those in which some zone draws more than in any one slot before."""
        scales, rising = self._scales[:, self._has_load], [0]
        for slot in range(1, len(scales)):
            if not (scales[rising] >= scales[slot]).all(axis=1).any():
                rising.append(slot)
        return rising

    def _peaks(self) -> list[Peak]:
        """The slots that no other outdoes in every zone. Different kinds of load peak at different times."""
        scales = self._scales[self._rising][:, self._has_load]
        slots = [slot for at, slot in enumerate(self._rising) if not (scales[at + 1 :] >= scales[at]).all(axis=1).any()]
        runs = np.array_split(slots, min(len(slots), _MAX_PEAKS))
        return [Peak(int(run[-1]), self._scales[run].max(axis=0)) for run in runs]

    def _at(self, state: Snapshot, scales: Floats) -> Snapshot:
        dusk = {name for name in self._network.ders if name.startswith("pvsystem.") and self._has_profile}
        return replace(
            state,
            now_s=state.now_s + SETTLED_S,
            load_scale=dict(enumerate(scales.tolist())),
            generation_off=state.generation_off | dusk,
        )

    def verifier_at(self, scales: Floats) -> Verifier:
        if (key := scales.tobytes()) not in self._verifiers:
            self._verifiers[key] = Verifier(self._linear, self._flow, self._at(self._start, scales))
        return self._verifiers[key]

    def verifier_for(self, peaks: list[Peak]) -> Verifier:
        """For each zone's highest load, now or in any of these."""
        return self.verifier_at(np.max([self._present, *(peak.scales for peak in peaks)], axis=0))

    def _complaint(self, end: Snapshot, scales: Floats) -> str | None:
        verifier = self.verifier_at(scales)
        return verifier.complaint(verifier.probe(self._at(end, scales), may_regroup=False))

    def broken_peaks(self, end: Snapshot) -> list[Peak]:
        return [peak for peak in self.peaks if self._complaint(end, peak.scales)]

    def outlook(self, end: Snapshot, broken: list[Peak] | None = None) -> Outlook:
        """`broken` saves finding its `broken_peaks` again."""
        broken = self.broken_peaks(end) if broken is None else broken
        if not broken:
            return Outlook(hours=self._hours, holds=True)
        why = f"{self._complaint(end, broken[0].scales)} {self.when(broken[0].slot)}"
        if self._now_s is None:
            return Outlook(hours=self._hours, holds=False, why=why)
        earlier = [slot for slot in self._rising if slot < broken[0].slot]
        first = bisect_left(earlier, True, key=lambda slot: self._complaint(end, self._scales[slot]) is not None)
        until = datetime.fromtimestamp(self._times_s[[*earlier, broken[0].slot][first]], self._network.site.local_time)
        return Outlook(hours=self._hours, holds=False, until=until.replace(microsecond=0), why=why)

    def when(self, slot: int) -> str:
        if self._now_s is not None and slot == 0:
            return "now"
        zone = UTC if self._now_s is None else self._network.site.local_time
        return f"at {datetime.fromtimestamp(self._times_s[slot], zone):%H:%M}" if self._has_profile else "now"
