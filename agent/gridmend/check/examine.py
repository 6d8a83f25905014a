"""Takes a site as far as it will load, and gathers the problems of every stage."""

from collections.abc import Iterable
from pathlib import Path

from gridmend.check.accuracy import accuracy_problems, measure_accuracy
from gridmend.check.electrical import broken_limits, electrical_problems, heaviest_load
from gridmend.check.protection import protection_problems, reach_margins
from gridmend.check.results import Checkup, Contents
from gridmend.check.settings import settings_problems, without_unknown_names
from gridmend.check.wiring import wiring_problems
from gridmend.dss.loading.inventory import take_inventory
from gridmend.dss.loading.reader import read_model
from gridmend.files.errors import InputError
from gridmend.files.problems import Problem, Refusal, error, warnings_unlogged
from gridmend.gateways.coverage import coverage_findings
from gridmend.grid.site import Site
from gridmend.grid.site_file import examine_site
from gridmend.planner import Planner

_ORDER = ("error", "warning", "note")


def check_site(path: Path) -> Checkup:
    with warnings_unlogged():
        site, problems = examine_site(path)
        checkup = Checkup(site=str(path))
        try:
            if site:
                checkup = _examine_model(site, problems)
        except InputError as refusal:
            problems += _problems_in(refusal, str(site.model if site else path))
    distinct = sorted(dict.fromkeys(problems), key=lambda problem: _ORDER.index(problem.severity))
    is_usable = all(problem.severity != "error" for problem in distinct)
    return checkup.model_copy(update={"usable": is_usable, "problems": tuple(distinct)})


def _examine_model(site: Site, problems: list[Problem]) -> Checkup:
    """Adds to `problems` as it goes, so that those found before a refusal are kept."""
    inventory = take_inventory(site.model, site.limits.rating)
    problems += inventory.problems
    site, unknown = without_unknown_names(site, inventory)
    problems += unknown
    model = read_model(site)
    network = model.network
    problems += model.problems
    problems += settings_problems(network, model.normal.survey.protection.relayed)
    problems += wiring_problems(network)
    problems += electrical_problems(network, inventory)
    try:
        problems += coverage_findings(network)
    except InputError as refusal:
        problems += _problems_in(refusal, "gateway")
    checkup = Checkup(site=network.name, contents=Contents.of(network))
    try:
        flow = model.power_flow()
    except InputError as refusal:
        problems += _problems_in(refusal, str(site.model))
        problems += heaviest_load(network) if model.normal.failure else ()
        return checkup
    problems += broken_limits(flow)
    planner = Planner(network, flow)
    accuracy, reach = tuple(measure_accuracy(planner)), reach_margins(planner)
    problems += protection_problems(planner, reach)
    problems += accuracy_problems(accuracy)
    return checkup.model_copy(update={"linear_error": accuracy, "reach": tuple(reach)})


def _problems_in(refusal: InputError, subject: str) -> Iterable[Problem]:
    if isinstance(refusal, Refusal):
        return refusal.problems
    return [error("cannot-load", subject, line.removeprefix(f"{subject}: ")) for line in str(refusal).splitlines()]
