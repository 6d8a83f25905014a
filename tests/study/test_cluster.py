"""A study on a real Dask scheduler with two worker processes, all on loopback."""

import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.study import cluster
from gridmend.study.contingencies import contingencies
from gridmend.study.job import Job
from gridmend.study.results import Study
from gridmend.study.workers import plan_locally
from tests.support.millbrook import gridmend
from tests.support.mosquitto import free_port
from tests.support.two_feeders import write_site

distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Gives the scheduler's address, a client, and each worker's process by its name."""
    with ExitStack() as stack:

        def start(program, *arguments):
            folder = tmp_path / f"machine-{len(list(tmp_path.glob('machine-*')))}"
            folder.mkdir()
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *arguments, *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        port = free_port()
        address = f"tcp://127.0.0.1:{port}"
        start("scheduler", "--port", str(port))
        options = ["--no-nanny", "--nthreads", "1", "--local-directory", "."]
        workers = {name: start("worker", address, "--name", name, *options) for name in ("first", "second")}
        client = stack.enter_context(distributed.Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield address, client, workers


def steps_of(cases):
    return {case.name: [(step.device, step.action) for step in case.plan.steps] for case in cases}


def test_a_worker_killed_half_way_loses_no_case_and_none_needs_the_disk(tmp_path, dask, monkeypatch):
    address, client, workers = dask
    folder = shutil.copytree(DEMO_SITE.parent, tmp_path / "site")
    network, _ = load_site(folder / "site.toml")
    job, wanted = Job.pack(network.site), contingencies(network, 2, ["mill1", "hill1"])
    shutil.rmtree(folder)

    cases = []
    for case in cluster.plan_on_cluster(job, wanted, address):
        cases.append(case)
        if len(cases) == len(wanted) // 2:
            names = {place: worker["name"] for place, worker in client.scheduler_info()["workers"].items()}
            busy = [names[place] for place, tasks in client.processing().items() if tasks]
            workers[busy[0]].kill()
    assert len(client.nthreads()) == 1
    assert steps_of(cases) == steps_of(plan_locally(job, wanted))

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    done = gridmend("study", write_site(tmp_path / "other"), "--scheduler", address, "--json")
    assert [case.plan.restored_kw for case in Study.model_validate_json(done.stdout).cases] == [0, 0, 300, 500]


def test_a_scheduler_that_is_not_there(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_LIMIT_S", 0.5)
    network, _ = load_site(write_site(tmp_path))
    with socket.socket() as unused, pytest.raises(InputError, match="no Dask scheduler answers"):
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        list(cluster.plan_on_cluster(Job.pack(network.site), contingencies(network), address))
