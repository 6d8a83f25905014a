"""Runs a study from its first or its next case to its last."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing

from gridmend.grid.consequences import labelled
from gridmend.grid.network import Network
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.topology import supplied_loads
from gridmend.study.job import Job
from gridmend.study.ledger import Ledger
from gridmend.study.reliability import estimate
from gridmend.study.results import Beginning, Case, Contingency, Study, rank_resources, worst_first

Planning = Callable[[Job, Sequence[Contingency]], Generator[Case, None, None]]


class StudyRun:
    def __init__(self, job: Job, contingencies: Sequence[Contingency], ledger: Ledger) -> None:
        self._job, self._ledger = job, ledger
        self._wanted = {contingency.zones: contingency for contingency in contingencies}
        self._cases: dict[tuple[str, ...], Case] = {}

    @property
    def total(self) -> int:
        return len(self._wanted)

    @property
    def done(self) -> int:
        return len(self._cases)

    def resume(self) -> None:
        """Takes up the cases that an earlier run planned. Those that failed get another try."""
        self._cases.update({case.zones: case for case in self._ledger.cases() if case.zones in self._wanted})

    def finish(self, planning: Planning, on_case: Callable[[Case], None] = lambda _: None) -> None:
        if pending := [contingency for zones, contingency in self._wanted.items() if zones not in self._cases]:
            with closing(planning(self._job, pending)) as cases:
                for case in cases:
                    self._cases[case.zones] = case
                    if case.plan:
                        self._ledger.add(case)
                    on_case(case)

    def forget(self) -> None:
        """Removes the saved cases, unless some belong to another, unfinished study of the same job."""
        if all(case.zones in self._wanted for case in self._ledger.cases()):
            self._ledger.discard()

    def result(self, network: Network, depth: int, start_in_words: str | None = None) -> Study:
        start = self._job.start
        cases = worst_first(
            case.model_copy(update={"plan": case.plan and labelled(network, case.plan)})
            for case in self._cases.values()
        )
        dark = supplied_loads(network, Snapshot()) - supplied_loads(network, start)
        dark_kw = round(self._job.load_level * start.total_kw(network, dark), 1)
        return Study(
            site=network.name,
            depth=depth,
            load_level=self._job.load_level,
            outage_s=self._job.outage_s,
            cases=cases,
            resources=rank_resources(network, cases),
            begins=Beginning(state=start_in_words, dark_kw=dark_kw, dark_customers=network.customers(dark))
            if start_in_words
            else None,
            is_measured=bool(start.load_scale),
            reliability=estimate(network, start, cases),
            names=dict(network.names),
        )
