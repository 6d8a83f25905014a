"""Notices when a priority load loses its last way back. One that never had a way is no news."""

from collections.abc import Collection, Iterator, Mapping

from gridmend.grid.prepared import Exposure
from gridmend.messages.base import timestamp
from gridmend.messages.outbound import LostWayBack, Notice

MAX_NAMES = 3


class WaysBack:
    def __init__(self) -> None:
        self.lost: tuple[LostWayBack, ...] = ()
        self._never: dict[
            int, set[str]
        ] = {}  # by zone: the loads that stay dark in the normal wiring, at any load seen
        self._has_model_load: set[int] = set()
        self._announced_s: dict[str, float] = {}

    def note_normal(self, zone: int, dark: Collection[str], *, is_model_load: bool) -> None:
        """These priority loads stay dark after a fault here, with every switch normal and usable."""
        self._never[zone] = self._never.get(zone, set(dark)).intersection(dark)
        if is_model_load:
            self._has_model_load.add(zone)

    def needs_the_normal_plan(self, zone: int, exposure: Exposure) -> bool:
        is_explained = zone in self._never and self._never[zone].isdisjoint(exposure.priority_dark)
        return bool(exposure.priority_dark) and zone not in self._has_model_load and not is_explained

    def review(self, exposures: Mapping[int, Exposure], now_s: float, *, supplied: Collection[str]) -> Iterator[Notice]:
        """`supplied` is empty until every zone has a current plan: only then can a way be known to be back."""
        causes: dict[str, list[Exposure]] = {}
        for zone, exposure in exposures.items():
            for load in exposure.priority_dark if zone in self._never else ():
                if load not in self._never[zone]:
                    causes.setdefault(load, []).append(exposure)
        since_s = dict.fromkeys(causes, now_s) | self._announced_s
        self.lost = tuple(_lost_way(load, found, since_s[load]) for load, found in sorted(causes.items()))
        if new := [it for it in self.lost if it.load not in self._announced_s]:
            others = f" So would {_some([it.load for it in new[1:]])}." if new[1:] else ""
            yield Notice(
                ts=timestamp(now_s),
                code="way-back-lost",
                severity="warning",
                text=new[0].text + others,
                device=new[0].load,
            )
        if back := sorted((self._announced_s.keys() & supplied) - causes.keys()):
            text = f"There is a way back again for {_some(back)}."
            yield Notice(ts=timestamp(now_s), code="way-back-regained", severity="info", text=text, device=back[0])
        self._announced_s = {load: at_s for load, at_s in since_s.items() if load not in back}


def _lost_way(load: str, causes: list[Exposure], since_s: float) -> LostWayBack:
    zones = sorted(exposure.zone for exposure in causes)
    why = next((why for exposure in causes for why in exposure.why), "it would lie in the faulted area")
    text = f"{load} has lost its last way back. It would stay dark after a fault in zone {_some(zones)}: {why}."
    return LostWayBack(load=load, zones=tuple(zones), text=text, since=timestamp(since_s))


def _some(names: list[str]) -> str:
    return ", ".join(names[:MAX_NAMES]) + f" and {len(names) - MAX_NAMES} more" * (len(names) > MAX_NAMES)
