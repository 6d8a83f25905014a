import json
import shutil
import sqlite3
import time
from contextlib import closing

import pytest

from gridmend.control.events import Connected, Received, Started, Tick
from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.service.entries import Entry, Output
from gridmend.service.journal import FILE_NAME, Journal
from gridmend.service.recorder import Recorder
from gridmend.service.state_dir import sole_use_of
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.field import Field
from tests.support.millbrook import NOW_S, command, gridmend

MB = 2**20


@pytest.fixture(scope="module")
def site():
    return load_site(DEMO_SITE)


def record_a_fault(folder, site):
    """Leaves a journal as SIGKILL would, and returns the controller that it describes."""
    field = Field(*site)
    with closing(Recorder(folder, MB)) as recorder:
        controller = recorder.recover(site[0])
        script = [(0, Started("first")), (0, Connected()), *((0, Received(m)) for m in field.statuses(NOW_S))]
        script += [(1, Tick()), *((2, Received(m)) for m in field.strike("line.mill_road", NOW_S + 2))]
        for after_s, event in script:
            effects = controller.handle(event, NOW_S + after_s)
            recorder.note(Entry.of_input(event, NOW_S + after_s))
            for output in (effect for effect in effects if isinstance(effect, Output)):
                recorder.note(Entry.of_output(output, NOW_S + after_s))
            if event == Tick():
                recorder.checkpoint(controller, NOW_S + after_s)
        assert recorder.commit()
    return controller


def execute(folder, statement):
    with closing(sqlite3.connect(folder / FILE_NAME)) as db, db:
        db.execute(statement)


def test_the_last_checkpoint_and_what_follows_rebuild_the_controller(tmp_path, site):
    before = record_a_fault(tmp_path, site)
    with closing(Recorder(tmp_path, MB)) as recorder:
        after = recorder.recover(site[0])
    assert (recorder.trouble, after.run_id) == (None, "first")
    assert after.state(NOW_S + 3) == before.state(NOW_S + 3)
    assert after.state(NOW_S + 3).faults == ("line.mill_road",)


def renamed(folder, old, new):
    shutil.copytree(DEMO_SITE.parent, folder / "site")
    for path in (folder / "site").glob("*.dss"):
        path.write_text(path.read_text().replace(old, new))
    return load_site(folder / "site" / "site.toml")[0]


def test_a_fault_on_a_line_that_has_been_renamed_since_a_crash_stops_switching_for_good(tmp_path, site):
    record_a_fault(tmp_path, site)
    network = renamed(tmp_path, "mill_road", "mill_lane")
    for _ in range(2):
        with closing(Recorder(tmp_path, MB)) as recorder:
            controller = recorder.recover(network)
        controller.handle(Started("second"), NOW_S + 60)
        alarms = [(alarm.code, alarm.device) for alarm in controller.state(NOW_S + 60).alarms]
        assert (recorder.trouble, ("model-changed", "line.mill_road") in alarms) == (None, True)


def overwrite_the_middle(folder):
    data = (folder / FILE_NAME).read_bytes()
    (folder / FILE_NAME).write_bytes(data[:4096] + b"\xa5" * (len(data) - 4096))


DAMAGE = {
    "garbage": lambda folder: (folder / FILE_NAME).write_bytes(b"not a database" * 100),
    "emptied": lambda folder: (folder / FILE_NAME).write_bytes(b""),
    "cut short": lambda folder: (folder / FILE_NAME).write_bytes((folder / FILE_NAME).read_bytes()[:5000]),
    "overwritten": overwrite_the_middle,
    "one word changed": lambda folder: execute(folder, "UPDATE entries SET body = replace(body, 'located', 'cleared')"),
    "an entry lost": lambda folder: execute(folder, "DELETE FROM entries WHERE name = 'switch-trip'"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_reported_and_the_file_is_left_as_evidence(tmp_path, site, damage):
    record_a_fault(tmp_path, site)
    DAMAGE[damage](tmp_path)
    evidence = (tmp_path / FILE_NAME).read_bytes()
    with closing(Recorder(tmp_path, MB)) as recorder:
        controller = recorder.recover(site[0])
        recorder.note(Entry.of_input(Tick(), NOW_S))
        recorder.maintain(controller, NOW_S + 100)
        assert not recorder.commit()
    assert "is damaged" in recorder.trouble
    assert (tmp_path / FILE_NAME).read_bytes() == evidence


def test_a_journal_that_is_deleted_under_the_agent_is_missed(tmp_path, site):
    with closing(Recorder(tmp_path, MB)) as recorder:
        recorder.recover(site[0])
        (tmp_path / FILE_NAME).unlink()
        recorder.note(Entry.of_output(command("close", "line.tie_docks"), NOW_S))
        assert not recorder.commit()
    assert "removed or replaced" in recorder.trouble


def test_a_later_format_is_refused(tmp_path, site):
    record_a_fault(tmp_path, site)
    execute(tmp_path, "PRAGMA user_version = 2")
    with pytest.raises(InputError, match="has format 2"):
        Recorder(tmp_path, MB).recover(site[0])


def test_growth_is_bounded_and_an_open_fault_outlives_its_entries(tmp_path, site):
    record_a_fault(tmp_path, site)
    filler = Entry.of_output(command("open", "line.sw_docks"), NOW_S + 5)
    with closing(Recorder(tmp_path, MB)) as recorder:
        controller = recorder.recover(site[0])
        for _ in range(200):
            for _ in range(100):
                recorder.note(filler)
            recorder.commit()
            recorder.maintain(controller, NOW_S + 5)
    assert (tmp_path / FILE_NAME).stat().st_size <= MB
    with closing(Journal(tmp_path, read_only=True)) as journal:
        assert next(journal.entries()).kind == "checkpoint"
        assert journal.latest("fault-location") is None
    with closing(Recorder(tmp_path, MB)) as recorder:
        assert recorder.recover(site[0]).state(NOW_S + 6).faults == ("line.mill_road",)


def test_routine_reports_take_no_lasting_room_and_push_out_no_incident(tmp_path, site):
    record_a_fault(tmp_path, site)
    report = Entry.of_input(Received(Field(*site).status("line.sw_docks", NOW_S)), NOW_S + 5)
    with closing(Recorder(tmp_path, MB)) as recorder:
        controller = recorder.recover(site[0])
        for second in range(300):
            for _ in range(100):
                recorder.note(report, is_routine=True)
            recorder.maintain(controller, NOW_S + second)
    with closing(Journal(tmp_path, read_only=True)) as journal:
        entries = list(journal.entries())
    assert entries[0].event() == Started("first")
    assert [entry.name for entry in entries if entry.kind == "checkpoint"] == ["periodic", "resume"]
    assert len(entries) < 2000


def test_the_export_reads_back_as_the_same_entries(tmp_path, site):
    record_a_fault(tmp_path, site)
    exported = [Entry.from_line(line) for line in gridmend("journal", "--state-dir", tmp_path).stdout.splitlines()]
    with closing(Journal(tmp_path, read_only=True)) as journal:
        stored = list(journal.entries())
    assert exported[0].event() == Started("first")
    assert [(*e[:3], json.loads(e.body)) for e in exported] == [(*e[:3], json.loads(e.body)) for e in stored]


def test_an_export_since_a_time_begins_at_a_checkpoint(tmp_path, site):
    record_a_fault(tmp_path, site)
    since = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(NOW_S + 2))
    lines = gridmend("journal", "--state-dir", tmp_path, "--since", since).stdout.splitlines()
    assert [json.loads(line)["name"] for line in lines][:2] == ["periodic", "switch-trip"]


def test_an_export_from_the_wrong_folder_says_so_and_makes_nothing(tmp_path):
    result = gridmend("journal", "--state-dir", tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "holds no journal.sqlite" in result.stderr


@pytest.mark.parametrize("line", ["", "[]", '{"journal": 2}', '{"journal": 1, "at_s": "noon"}', '{"topic": "a"}'])
def test_a_line_that_is_no_entry_is_refused(line):
    with pytest.raises(ValueError, match=r"journal|Expecting value"):
        Entry.from_line(line)


def test_a_state_directory_has_one_user_at_a_time(tmp_path):
    with sole_use_of(tmp_path), pytest.raises(InputError, match="another agent"), sole_use_of(tmp_path):
        pass
    with sole_use_of(tmp_path):
        pass


def test_a_state_directory_that_is_a_file_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="it is a file"), sole_use_of(tmp_path / "file"):
        pass
