"""Overcurrent protection as the network has it: each device's pickups, setting groups and fault ratings."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridmend.grid.protection_settings import Direction

UNKNOWN_GROUP = 0  # a state must then be safe in every group


@dataclass(frozen=True, slots=True)
class Setting:
    """One setting group. A pickup is None if it is not known, or there is no such element."""

    phase_amps: float | None = None
    earth_amps: float | None = None
    direction: Direction = "both"

    def looks(self, *, forwards: bool) -> bool:
        return self.direction in ("both", "forward" if forwards else "reverse")


@dataclass(frozen=True, slots=True)
class Relay:
    """The protection of a branch or a grid-forming unit, in amperes at its first terminal. A fuse is one too."""

    name: str  # of the branch or unit
    groups: Mapping[int, Setting]
    normal_group: int = 1
    melts_at: float = 1.0  # the multiple of its pickup that a fault must draw: for a fuse, about 2
    is_drawn_backwards: bool = False  # it is normally fed at its second terminal

    @property
    def is_known(self) -> bool:
        return all(setting.phase_amps for setting in self.groups.values())

    def settings_in(self, group: int) -> list[Setting]:
        """Those that may be in force."""
        return [self.groups[group]] if group in self.groups else list(self.groups.values())

    @property
    def roomiest_group(self) -> int:
        """The one that lets most load through."""

        def room(group: int) -> tuple[float, float]:
            setting = self.groups[group]
            return setting.phase_amps or float("inf"), setting.earth_amps or float("inf")

        return max([self.normal_group, *self.groups], key=room)


@dataclass(frozen=True, slots=True)
class FaultRating:
    amps: float
    duty: str  # "interrupting" or "making": the lower of the two
