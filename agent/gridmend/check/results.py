"""What `gridmend check` finds. `Checkup` is also the format of its JSON."""

from typing import Literal, Self

from gridmend.files.problems import Problem
from gridmend.grid.network import Network
from gridmend.grid.plan import Reach, Record


class Contents(Record):
    buses: int
    zones: int
    switches: int
    remote_switches: int
    ties: int
    protective_devices: int
    loads: int
    load_kw: float
    ders: int
    grid_forming_units: int
    fuses: int = 0

    @classmethod
    def of(cls, network: Network) -> Self:
        switches = [switch for switch in network.switches.values() if not switch.fuse]
        return cls(
            buses=len(network.buses),
            zones=len(network.zones),
            switches=len(switches),
            remote_switches=sum(switch.remote for switch in switches),
            ties=sum(not switch.normally_closed for switch in switches),
            protective_devices=sum(switch.protective for switch in switches),
            loads=len(network.loads),
            load_kw=round(sum(zone.kw for zone in network.zones), 1),
            ders=len(network.ders),
            grid_forming_units=len(network.formers),
            fuses=len(network.switches) - len(switches),
        )


class Accuracy(Record):
    """The largest differences between the planner's linear model and AC power flow, in the normal topology."""

    load_level: float
    """The multiple of the model's load."""
    voltage_pu: float
    node: str
    flow: float
    """As a fraction of the branch's true current."""
    branch: str


class DeviceReach(Record):
    """In the normal state: the hardest faults among those that this device is the best placed to see."""

    device: str
    phase: Reach | None = None
    earth: Reach | None = None

    @property
    def least(self) -> Reach:
        return min(filter(None, (self.phase, self.earth)), key=lambda reach: reach.margin)


class Checkup(Record):
    """A site's problems."""

    format: Literal[1] = 1
    site: str
    """Its name, or its file if it does not load."""
    usable: bool = False
    """Whether it has no errors."""
    contents: Contents | None = None
    linear_error: tuple[Accuracy, ...] = ()
    reach: tuple[DeviceReach, ...] = ()
    """The least margin first."""
    problems: tuple[Problem, ...] = ()
    """Errors first, then warnings, then notes."""
