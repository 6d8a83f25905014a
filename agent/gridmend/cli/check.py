"""`gridmend check`."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer

from gridmend.check.examine import check_site
from gridmend.check.results import Checkup, Contents, DeviceReach
from gridmend.files.problems import Problem, Refusal
from gridmend.files.text import printable

SHOWN_OF_A_KIND = 8
HAS_WARNINGS = 1


def check(
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    json: Annotated[bool, typer.Option("--json", help="Print JSON, which lists every problem.")] = False,
    every: Annotated[bool, typer.Option("--all", help=f"List more than {SHOWN_OF_A_KIND} warnings of a kind.")] = False,
    strict: Annotated[bool, typer.Option("--strict", help="Exit with 1 if there is a warning.")] = False,
) -> None:
    """Report every problem of a site, with its cure.

    Exits with 2 if there is an error, which means that the site cannot be used.
    """
    checkup = check_site(site)
    print(checkup.model_dump_json(indent=2) if json else printable("\n".join(_report(checkup, every=every))))
    if not checkup.usable:
        raise Refusal(checkup.problems)
    if strict and any(problem.severity == "warning" for problem in checkup.problems):
        raise typer.Exit(HAS_WARNINGS)


def _report(checkup: Checkup, *, every: bool) -> Iterator[str]:
    if checkup.contents:
        yield f"{checkup.site}: {_summary(checkup.contents)}"
    for accuracy in checkup.linear_error:
        yield (
            f"At {accuracy.load_level:.0%} load the linear model differs from AC power flow by at most"
            f" {accuracy.voltage_pu:.4f} pu in voltage and {accuracy.flow:.1%} in current."
        )
    yield from _reach_lines(checkup.reach, every=every)
    kinds: dict[tuple[str, str], list[Problem]] = defaultdict(list)
    for problem in checkup.problems:
        kinds[problem.severity, problem.code].append(problem)
    for (severity, code), problems in kinds.items():
        shown = problems if every or severity == "error" else problems[:SHOWN_OF_A_KIND]
        yield f"\n{severity}: {code}"
        yield from _with_cures(shown)
        if len(problems) > len(shown):
            yield f"  ... and {len(problems) - len(shown):,} more, which --all lists."
    counts = Counter(problem.severity for problem in checkup.problems)
    yield "\n" + ", ".join(_counted(counts[severity], severity) for severity in ("error", "warning", "note")) + "."


def _reach_lines(margins: Sequence[DeviceReach], *, every: bool) -> Iterator[str]:
    if margins:
        yield "\nReach in the normal state, as the smallest fault current over the pickup:"
    for device in margins if every else margins[:SHOWN_OF_A_KIND]:
        found = (f"{it.margin:.2f} for {it.fault_at}" for it in (device.phase, device.earth) if it)
        yield f"  {device.device}: {', '.join(found)}"
    if len(margins) > SHOWN_OF_A_KIND and not every:
        yield f"  ... and {len(margins) - SHOWN_OF_A_KIND:,} with more, which --all lists."


def _with_cures(problems: list[Problem]) -> Iterator[str]:
    """Problems in a row that have the same cure share it."""
    for cure, sharing in groupby(problems, key=lambda problem: problem.cure):
        yield from (f"  {problem.object}: {problem.text}" for problem in sharing)
        if cure:
            yield f"    -> {cure}"


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _summary(has: Contents) -> str:
    fuses = f" {_counted(has.fuses, 'fuse')};" if has.fuses else ""
    return (
        f"{has.buses:,} buses in {_counted(has.zones, 'zone')}; {has.load_kw:,.0f} kW in {_counted(has.loads, 'load')};"
        f" {has.switches:,} switches ({has.remote_switches:,} remote, {_counted(has.ties, 'tie')},"
        f" {has.protective_devices:,} protective);{fuses} {has.ders:,} DER ({has.grid_forming_units:,} grid-forming)."
    )
