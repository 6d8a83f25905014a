"""A model may not run programs, write files or take the process down."""

import socket
from contextlib import nullcontext

import pytest

from gridmend.dss.loading import script
from gridmend.files.errors import InputError
from tests.support.engines import compile_model
from tests.support.millbrook import gridmend
from tests.support.two_feeders import MASTER, NEXT_LINE, write_site

CRASH = "Edit Line.a12 phases=100000\n"


def load(folder, ending):
    return compile_model(write_site(folder, MASTER + ending).with_name("Master.dss"))


@pytest.mark.parametrize("line", ["DOScmd touch {}", "dos touch {}", "var @do=doscmd\n@do touch {}"])
def test_a_model_cannot_run_a_command(tmp_path, monkeypatch, line):
    monkeypatch.setenv("DSS_CAPI_ALLOW_DOSCMD", "1")
    with pytest.raises(InputError, match="runs a program"):
        load(tmp_path, line.format(tmp_path / "ran"))
    assert not (tmp_path / "ran").exists()


def test_a_model_cannot_start_an_editor(tmp_path):
    editor = tmp_path / "editor"
    editor.write_text(f"#!/bin/sh\ntouch {tmp_path / 'ran'}\n")
    editor.chmod(0o755)
    engine = load(tmp_path, f"Set Editor={editor} ShowExport=yes\nSolve\nsho voltages\nFileEdit Master.dss\n")
    assert engine.Basic.DefaultEditor() != str(editor)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "line",
    [
        "New Generator.g bus1=a1 model=6 UserModel=mine.dll",
        "New Generator.g bus1=a1\n~ userm=mine.dll",
        "New Generator.g bus1=a1 balanced=no\nGenerator.g.ShaftModel=mine.dll",
        "New Storage.s bus1=a1\nBatchEdit Storage..* dynadll=mine.dll",
        "New Generator.g bus1=a1 D=1 mine.dll",
    ],
)
def test_a_model_cannot_load_a_library(tmp_path, line):
    with pytest.raises(InputError, match="native library"):
        load(tmp_path, line)


def test_a_model_writes_no_file(tmp_path, monkeypatch):
    folder, scratch = tmp_path / "model", tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(script, "TemporaryDirectory", lambda prefix: nullcontext(str(scratch)))
    engine = load(
        folder,
        f"""
        Set DataPath={folder} Recorder=yes Log=yes TraceControl=yes QueryLog=yes
        New EnergyMeter.m Line.brk_a
        Set DemandInterval=yes CaseName={tmp_path / "case"}
        New Generator.g bus1=a1 kv=12.47 kw=1 DebugTrace=yes
        New Loadshape.s npts=1 mult=[1] action=dblsave
        Solve
        EnergyMeter.m.action=zonedump
        Show Voltages
        Plot Profile
        exp currents {tmp_path / "currents.csv"}
        Save Circuit dir={tmp_path / "saved"}
        Dump
        AlignFile Master.dss
        """,
    )
    assert engine.Generators.AllNames() == ["g"]
    files = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*")}
    assert files == {"model", "model/Master.dss", "model/site.toml", "scratch", "scratch/model.dss"}


def test_an_engine_crash_is_survived_and_located(tmp_path):
    with pytest.raises(InputError, match=rf"line {NEXT_LINE}: OpenDSS crashed on `edit line\.a12 phases=100000`"):
        load(tmp_path, CRASH)
    assert load(tmp_path, "").Circuit.Name() == "two"


def test_an_engine_that_does_not_finish_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(script, "LOAD_LIMIT_S", 1.0)
    with pytest.raises(InputError, match="still busy after 1 s"):
        load(tmp_path, "Set MinIterations=2000000000 MaxIterations=2000000000\nSolve\n")


@pytest.mark.parametrize(
    "command",
    [
        "init Master.dss",
        "check site.toml",
        "plan site.toml --fault line.a12",
        "study site.toml",
        "replay site.toml log.jsonl",
        "simulate site.toml --broker {broker}",
        "console site.toml --broker {broker}",
        "run site.toml --broker {broker} --state-dir state",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_survives_an_engine_crash(tmp_path, command):
    write_site(tmp_path, MASTER + CRASH)
    (tmp_path / "log.jsonl").write_text("")
    with socket.socket() as unused:  # a port of our own on which nothing listens
        unused.bind(("127.0.0.1", 0))
        done = gridmend(*command.format(broker=f"mqtt://127.0.0.1:{unused.getsockname()[1]}").split(), cwd=tmp_path)
    assert done.returncode == 2
    assert f"line {NEXT_LINE}: OpenDSS crashed" in done.stdout + done.stderr
