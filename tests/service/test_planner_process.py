import os
import queue
import signal
from contextlib import closing, contextmanager

import pytest

from gridmend.control.effects import PlanRequest
from gridmend.control.events import Planned, PlannerFailed
from gridmend.files.errors import InputError
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.transitions import just_tripped
from gridmend.service import planner_process
from gridmend.service.planner_process import PlannerProcess
from gridmend.service.readiness.requests import PrepareRequest
from tests.support.mosquitto import wait_until
from tests.support.rig import FAULT, quick_site


@contextmanager
def running(site):
    answers, restarts = queue.Queue(), []
    with closing(PlannerProcess(site, answers.put, lambda: restarts.append(1))) as planner:
        snapshot = just_tripped(planner.start(), [FAULT])

        def ask(request_id, snapshot=snapshot):
            planner.submit(PlanRequest(request_id, snapshot))
            return answers.get(timeout=120)

        yield planner, ask, restarts


def send(planner, number):
    os.kill(planner._worker.process.pid, number)


def test_a_planner_that_dies_while_idle_is_replaced_before_it_is_needed(tmp_path):
    with running(quick_site(tmp_path)) as (planner, ask, restarts):
        send(planner, signal.SIGKILL)
        wait_until(lambda: restarts)
        assert ask("r1").plan.restored_kw > 0


def test_a_planner_that_hangs_fails_its_request_and_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(planner_process, "GRACE_S", 1.0)
    monkeypatch.setattr(planner_process, "FIRST_PLAN_S", 0.7)
    monkeypatch.setattr(planner_process, "PING_EVERY_S", 600.0)
    with running(quick_site(tmp_path, solve_limit_s=0.7)) as (planner, ask, restarts):
        frozen = planner._worker.process
        send(planner, signal.SIGSTOP)
        assert ask("r1") == PlannerFailed("r1", "its process gave no answer within 2 s")
        wait_until(lambda: restarts)
        assert frozen.exitcode == -signal.SIGKILL
        assert planner.is_ready


def test_a_planner_that_raises_says_where_and_the_next_request_gets_a_fresh_one(tmp_path):
    with running(quick_site(tmp_path)) as (_, ask, restarts):
        assert "it raised KeyError at" in ask("r1", Snapshot(faults=frozenset({"line.nowhere"}))).reason
        assert isinstance(ask("r2"), Planned)
        assert restarts == [1]


def test_a_replacement_never_plans_on_a_site_that_has_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(planner_process, "FAILED_STARTS_UNTIL_DEAD", 1)
    with running(quick_site(tmp_path)) as (planner, ask, _):
        quick_site(tmp_path, max_transfer_s=0)
        send(planner, signal.SIGKILL)
        wait_until(lambda: not planner.is_alive)
        assert "has changed on disk" in ask("r1").reason


def test_a_bad_site_is_reported_as_bad_input(tmp_path):
    (tmp_path / "site.toml").write_text('model = "missing.dss"')
    with pytest.raises(InputError, match=r"missing\.dss"), running(tmp_path / "site.toml"):
        pass


def test_preparing_gives_way_to_a_real_request_and_is_taken_up_again(tmp_path, monkeypatch):
    """The process is frozen until both wait in its pipe, so the first is certain to be overtaken."""
    monkeypatch.setattr(planner_process, "PING_EVERY_S", 600.0)
    answers = queue.Queue()
    with closing(PlannerProcess(quick_site(tmp_path), answers.put, lambda: answers.put("restarted"))) as planner:
        network, sent = planner.start(), []
        pipe = planner._worker._pipe
        pipe.send = lambda job, send=pipe.send: (send(job), sent.append(job))
        background = PrepareRequest("prepare-1", Snapshot(), min(network.zones_of(FAULT)))
        send(planner, signal.SIGSTOP)
        planner.prepare(background)
        wait_until(lambda: background in sent)
        planner.submit(PlanRequest("r1", just_tripped(network, [FAULT])))
        wait_until(lambda: sent[-1] is None)
        send(planner, signal.SIGCONT)
        assert [answers.get(timeout=120).request_id for _ in range(2)] == ["r1", "prepare-1"]
