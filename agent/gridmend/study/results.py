"""What a study finds. `Study` is also the format of its JSON."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Literal

from pydantic import Field, computed_field

from gridmend.grid.network import Network
from gridmend.grid.plan import CrewOrder, Plan, Record


class Contingency(Record):
    """Faults that strike together."""

    zones: tuple[str, ...]
    """The names of the zones that are studied: one, or two at depth 2."""
    faults: tuple[str, ...]
    """An element in each. A source is among them if no protective device lies between it and a fault."""
    alike: tuple[str, ...] = ()
    """The other fused laterals on the same zone that it stands for. None costs more load, and none needs switching."""

    @property
    def name(self) -> str:
        return " + ".join(self.zones)

    @property
    def title(self) -> str:
        count = len(self.alike)
        return self.name + f" (and {count:,} more fused lateral{'s' * (count > 1)})" * bool(count)

    def failed(self, why: str) -> "Case":
        return Case(zones=self.zones, faults=self.faults, alike=self.alike, error=why)


class Case(Contingency):
    """A contingency with its plan, or with the reason why it has none."""

    plan: Plan | None = None
    error: str | None = None
    carried_kw: dict[str, float] = Field(default_factory=dict)
    """The load that each tie and grid-forming unit that the plan uses supplies at the end."""

    @property
    def dark_kw(self) -> float:
        """The load still dark at the end, that of the faulted area included."""
        return max(0.0, self.plan.outage_kw - self.plan.restored_kw) if self.plan else 0.0

    @property
    def dark_customers(self) -> int:
        return (self.plan.outage_customers or 0) - (self.plan.restored_customers or 0) if self.plan else 0

    @property
    def faulted_kw(self) -> float:
        """The part of `dark_kw` that only a repair can bring back."""
        return sum(area.kw for area in self.plan.dark if area.cause == "faulted") if self.plan else 0.0

    @property
    def reach(self) -> float | None:
        """The least margin in what the plan energises or moves."""
        check = self.plan.protection if self.plan else None
        return check.reach.margin if check and check.reach else None

    @property
    def crew_kw(self) -> float:
        return self.plan.crew.gain_kw if self.plan and self.plan.crew else 0.0

    @property
    def limited_by(self) -> str:
        """What keeps load outside the faulted area dark, the largest cause first. Empty if nothing does."""
        kw_of: dict[str, float] = defaultdict(float)
        for area in self.plan.dark if self.plan else ():
            if area.cause != "faulted" and area.kw > 0:
                kw_of[f"{area.cause}: {area.limit}" if area.limit else area.cause] += area.kw
        return "; ".join(sorted(kw_of, key=lambda cause: (-kw_of[cause], cause)))


class Resource(Record):
    """How much a tie or grid-forming unit is used."""

    name: str
    kind: Literal["tie", "generator"]
    cases: int
    """The number of plans that use it."""
    total_kw: float
    """The load that it supplies, summed over those plans."""
    peak_kw: float
    """The most that it supplies in one plan."""


class Candidate(Record):
    """A manual switch that would restore load sooner if it were remote."""

    name: str
    cases: int
    """The number of orders for a crew that use it."""
    gain_kw: float
    """Summed over those orders. Each order's gain is shared evenly among its switches."""
    together_with: tuple[str, ...]
    """The other manual switches in those orders."""


class Indices(Record):
    saidi_minutes: float
    """Minutes without supply, for each customer in a year."""
    saifi: float
    """Sustained interruptions, for each customer in a year."""


class Estimate(Record):
    """From single faults at the site's failure rates."""

    customers: int
    faults_per_year: float
    lines_without_length: int
    """Primary lines that count for nothing, as the model gives no unit for their length."""
    with_agent: Indices
    without_agent: Indices


class Beginning(Record):
    """The state that a study begins from, if that is not the normal one."""

    state: str
    dark_kw: float
    """The load that has no supply in it, before any fault."""
    dark_customers: int


class Study(Record):
    """A plan for every contingency of a site."""

    format: Literal[1] = 1
    site: str
    depth: int
    load_level: float
    """The multiple of the model's load."""
    outage_s: float = 0.0
    """How long before each plan begins its trip was."""
    cases: tuple[Case, ...]
    """Failed cases first, then by the load left dark, the most first."""
    resources: tuple[Resource, ...]
    """Every tie and grid-forming unit, by `total_kw`, the most first."""
    begins: Beginning | None = None
    is_measured: bool = False
    """Whether the load is the agent's, as measured, in place of `load_level`."""
    reliability: Estimate | None = None
    """With a `[reliability]` table, if every single fault has a plan."""
    names: dict[str, str] = Field(default={})
    """The utility's own name for each device that has one."""

    @property
    def load_in_words(self) -> str:
        return "the measured load" if self.is_measured else f"{self.load_level:.0%} load"

    @property
    def state_in_words(self) -> str:
        return self.begins.state if self.begins else "the normal state, with no tags"

    @computed_field  # type: ignore[prop-decorator]
    @property
    def worth_automating(self) -> tuple[Candidate, ...]:
        """By `gain_kw`, the most first."""
        orders: dict[str, list[CrewOrder]] = defaultdict(list)
        for order in (case.plan.crew for case in self.cases if case.plan and case.plan.crew):
            for name in order.switches:
                orders[name].append(order)
        found = (
            Candidate(
                name=name,
                cases=len(uses),
                gain_kw=round(sum(order.gain_kw / len(order.switches) for order in uses), 1),
                together_with=tuple(sorted({other for order in uses for other in order.switches} - {name})),
            )
            for name, uses in orders.items()
        )
        return tuple(sorted(found, key=lambda candidate: (-candidate.gain_kw, candidate.name)))

    @property
    def failed(self) -> list[Case]:
        return [case for case in self.cases if case.plan is None]


def worst_first(cases: Iterable[Case]) -> tuple[Case, ...]:
    return tuple(sorted(cases, key=lambda case: (case.plan is not None, -round(case.dark_kw, 3), case.zones)))


def rank_resources(network: Network, cases: Iterable[Case]) -> tuple[Resource, ...]:
    carried: dict[str, list[float]] = {name: [] for name in (*ties_of(network), *network.formers)}
    for case in cases:
        for name, kw in case.carried_kw.items():
            carried[name].append(kw)
    resources = (
        Resource(
            name=name,
            kind="tie" if name in network.switches else "generator",
            cases=len(uses),
            total_kw=round(sum(uses), 1),
            peak_kw=max(uses, default=0.0),
        )
        for name, uses in carried.items()
    )
    return tuple(sorted(resources, key=lambda resource: (-resource.total_kw, resource.name)))


def ties_of(network: Network) -> list[str]:
    """A bank goes by its first pole."""
    switches = (switch for name, switch in network.switches.items() if name == switch.poles[0])
    return [switch.name for switch in switches if not (switch.normally_closed or switch.fuse)]
