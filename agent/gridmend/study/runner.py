"""Runs a study from its first or its next case to its last."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing

from gridmend.grid.network import Network
from gridmend.study.job import Job
from gridmend.study.ledger import Ledger
from gridmend.study.results import Case, Contingency, Study, rank_resources, worst_first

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

    def result(self, network: Network, depth: int) -> Study:
        cases = worst_first(self._cases.values())
        return Study(
            site=network.name,
            depth=depth,
            load_level=self._job.load_level,
            outage_s=self._job.outage_s,
            cases=cases,
            resources=rank_resources(network, cases),
        )
