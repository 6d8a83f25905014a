"""Runs a recorded log through the agent's state machine, on a virtual clock and with no broker."""

from datetime import tzinfo
from pathlib import Path

from gridmend.dss.loading.reader import load_site
from gridmend.files.spelling import DateOrder, DecimalMark, Spelling
from gridmend.planner import Planner
from gridmend.replay.chronicle import Chronicle
from gridmend.replay.differences import command_differences
from gridmend.replay.field_run import FieldRun
from gridmend.replay.journal_run import JournalRun
from gridmend.replay.logs.reader import JournalLog, nothing_usable, open_log
from gridmend.replay.logs.records import Progress
from gridmend.replay.result import Replay
from gridmend.sim.field import Field

__all__ = ["Replay", "replay"]


def replay(
    site: Path | str,
    log: Path | str,
    *,
    approve: bool = True,
    timezone: tzinfo | None = None,
    date_order: DateOrder | None = None,
    decimal_mark: DecimalMark | None = None,
    progress: Progress = lambda _: None,
) -> Replay:
    """Replay a log of any format on a site. Raises InputError for a site or log that cannot be used.

    With `approve`, an advisory site's plans are approved at once, unless the log holds an operator's answer.
    The next three options say what a table leaves open; `timezone` is by default the site's.
    """
    network, flow = load_site(site)
    opened = open_log(
        Path(log), network, Spelling(timezone or network.site.local_time, date_order, decimal_mark), progress
    )
    planner, chronicle = Planner.open(site), Chronicle(flow)
    run: JournalRun | FieldRun
    differences: tuple[str, ...] | None
    if isinstance(opened, JournalLog):
        run = JournalRun(network, planner, chronicle)
        run.play(opened, progress)
        differences = tuple(run.differences)
    else:
        run = FieldRun(Field(network, flow), planner, chronicle, opened, approve)
        run.play(progress)
        if not run.used:
            raise nothing_usable(Path(log), network, opened.skips)
        recorded = list(run.recorded.commands.values())
        differences = tuple(command_differences(recorded, chronicle.commands)) if recorded else None
    return Replay(
        network=network,
        answered_by="journal" if isinstance(opened, JournalLog) else "simulator",
        events=run.events,
        skipped=opened.skips.count,
        skipped_lines=tuple(opened.skips.first),
        commands=tuple(chronicle.commands),
        incidents=chronicle.finish(run.now_s),
        differences=differences,
        waiting=chronicle.state.waiting if chronicle.state else None,
        state=chronicle.state,
    )
