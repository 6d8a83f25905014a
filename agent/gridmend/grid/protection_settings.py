"""The site file's `[protection]` table: what OpenDSS cannot hold, and what overrules the model's pickups."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from gridmend.grid.table import Name, NonNegative, Positive, Table

Direction = Literal["both", "forward", "reverse"]
GroupNumber = Annotated[int, Field(ge=1, le=99)]


class Pickups(Table):
    """In primary amperes. What a group leaves out is as in the device's normal group."""

    phase_amps: Positive | None = None
    earth_amps: Positive | None = None
    """Of the residual current."""
    direction: Direction | None = None
    """Which way it looks. Forward is the way that it is normally fed or, for a tie, from `bus1` to `bus2`."""


class DeviceProtection(Pickups):
    """A breaker, recloser, fuse or switch. Its pickups here overrule the model's."""

    normal_group: GroupNumber = 1
    groups: dict[GroupNumber, Pickups] = Field(default={})
    """Its other setting groups, by number."""
    interrupting_amps: Positive | None = None
    """The largest fault current that it can break, symmetrical RMS."""
    making_amps: Positive | None = None
    """The largest that it can close onto, also symmetrical RMS."""

    @model_validator(mode="after")
    def _groups_are_distinct(self) -> Self:
        if self.normal_group in self.groups:
            raise ValueError(f"group {self.normal_group} is its normal group, whose pickups go beside `groups`")
        return self


class UnitProtection(Table):
    """A generator, storage unit or PV system."""

    fault_amps: Positive
    """What it feeds into a three-phase fault at its terminals."""
    earthed: bool | None = None
    """Whether it is a source of earth-fault current. A grid-forming unit must say."""
    earth_fault_amps: Positive | None = None
    """What an earthed unit feeds into an earth fault at its terminals. If omitted: `fault_amps`."""
    phase_amps: Positive | None = None
    """The pickups of its own relay."""
    earth_amps: Positive | None = None

    @model_validator(mode="after")
    def _earth_faults_are_possible(self) -> Self:
        if self.earth_fault_amps and not self.earthed:
            raise ValueError("earth_fault_amps needs earthed = true")
        if self.earth_fault_amps and self.earth_fault_amps > 1.5 * self.fault_amps:
            raise ValueError("earth_fault_amps cannot be more than 1.5 times fault_amps")
        return self


class Protection(Table):
    reach: Annotated[float, Field(ge=1)] = 1.5
    """The smallest fault current at a live point, as a multiple of the pickup that must see it."""
    fault_ohms: NonNegative = 0
    """The resistance of an earth fault."""
    devices: dict[Name, DeviceProtection] = Field(default={})
    units: dict[Name, UnitProtection] = Field(default={})
