"""Installs the product into a new environment, as a user would, and runs it away from the checkout."""

import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]
SOURCES = ("pyproject.toml", "README.md", ".gitignore", "agent", "feeders")


def run(*line, cwd, check=True):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_DIR"))}
    result = subprocess.run(line, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
    assert not (check and result.returncode), result.stdout + result.stderr
    return result


@pytest.fixture(scope="module")
def scripts(tmp_path_factory):
    """The folder of a new environment's programs, which is not on the PATH."""
    folder = tmp_path_factory.mktemp("user")
    venv.create(folder / "venv", with_pip=True)
    scripts = folder / "venv" / "bin"
    if run(scripts / "pip", "download", "--no-deps", "--retries=1", "hatchling", cwd=folder, check=False).returncode:
        pytest.skip("no package index can be reached")
    return scripts


@pytest.fixture
def source(tmp_path):
    """A copy of the project as it is now, committed or not."""
    copy = tmp_path / "source"
    copy.mkdir()
    for name in SOURCES:
        (shutil.copytree if (CHECKOUT / name).is_dir() else shutil.copy)(CHECKOUT / name, copy / name)
    return copy


def install_alone(scripts, requirement, source):
    """Once it is installed the source is removed, so nothing can be read from it."""
    run(scripts / "pip", "uninstall", "--yes", "gridmend", cwd=source.parent)
    run(scripts / "pip", "install", "--no-compile", requirement, cwd=source.parent)
    shutil.rmtree(source)


def test_from_a_wheel_that_was_built_from_the_source_archive(scripts, source, tmp_path):
    run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=source)
    install_alone(scripts, next(tmp_path.glob("*.whl")), source)
    assert "kW is back" in run(scripts / "gridmend", "demo", cwd=tmp_path).stdout

    (package,) = scripts.parent.glob("lib/*/site-packages/gridmend")
    assert (package / "py.typed").exists()
    site = package / "sim" / "millbrook"
    run(scripts / "gridmend", "replay", site / "site.toml", site / "logs/storm.csv", "--report=r.html", cwd=tmp_path)
    assert "line.orchard_road" in (tmp_path / "r.html").read_text()
    without_extra = run(scripts / "gridmend", "demo", "--console", cwd=tmp_path, check=False)
    assert without_extra.returncode == 2 and "`console` extra" in without_extra.stderr
    assert "simulate" in run(scripts / "gridmend", "--help", cwd=tmp_path).stdout


def test_from_a_git_url(scripts, source, tmp_path):
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for step in (("init",), ("add", "."), ("commit", "--message=test")):
        run(*git, *step, cwd=source)
    install_alone(scripts, f"git+{source.as_uri()}", source)
    assert "kW is back" in run(scripts / "gridmend", "demo", cwd=tmp_path).stdout
