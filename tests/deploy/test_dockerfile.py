"""The Dockerfile's own steps, carried out under a scratch folder in place of a container."""

import json
import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest
from dockerfile_parse import DockerfileParser
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from gridmend.sim.demo_site import DEMO_SITE
from tests.support.mosquitto import Listener, Mosquitto, free_port, wait_until
from tests.support.outside import ROOT, program


def test_every_dependency_is_pinned_to_a_version_that_the_project_allows():
    lines = [line for line in (ROOT / "deploy" / "requirements.txt").read_text().splitlines() if line[0] != "#"]
    pins = {canonicalize_name(name): version for name, version in (line.split("==") for line in lines)}
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"] + project["optional-dependencies"]["console"]):
        assert pins[canonicalize_name(needed.name)] in needed.specifier, f"{needed}: run deploy/pin.sh"


class Image:
    """Both stages share one folder, from which the first stage's sources are removed."""

    def __init__(self, folder):
        self.folder, self.workdir, self.settings = folder, folder, {}
        self.env = {"PATH": os.defpath}
        self.python = program("python3.11", "/usr/bin")  # the image's version, and one that any user may run
        self.is_root = os.geteuid() == 0
        with (ROOT / "Dockerfile").open("rb") as file:
            for step in DockerfileParser(fileobj=file).structure:
                self._follow(
                    step["instruction"],
                    re.sub(r"/(opt|usr/src|var/lib|etc)/gridmend", rf"{folder}\g<0>", step["value"]),
                )

    def _follow(self, instruction, value):
        if instruction == "FROM" and self.workdir != self.folder:
            shutil.rmtree(self.workdir)
            self.workdir = self.folder
        elif instruction == "WORKDIR":
            self.workdir = Path(value)
            self.workdir.mkdir(parents=True, exist_ok=True)
        elif instruction == "COPY" and not value.startswith("--from"):
            *sources, target = value.split()
            for source in sources:
                (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, self.workdir / target)
        elif instruction == "RUN":
            script = f'python() {{ "{self.python}" "$@"; }}; ' + ("" if self.is_root else "chown() { :; }; ")
            outside = {key: value for key, value in os.environ.items() if not key.startswith("PYTHON")}
            subprocess.run(["sh", "-c", script + value], cwd=self.workdir, env=outside, check=True, timeout=1200)
        elif instruction == "ENV":
            self.env |= dict(pair.split("=") for pair in value.replace("$PATH", self.env["PATH"]).split())
        self.settings[instruction] = value

    def start(self, command):
        """As the image's user, who can write nothing of it but the state directory."""
        user, group = map(int, self.settings["USER"].split(":"))
        identity = {"user": user, "group": group, "extra_groups": []} if self.is_root else {}
        return subprocess.Popen(command, cwd=self.workdir, env=self.env, **identity)

    def is_healthy(self):
        return self.start(json.loads(self.settings["HEALTHCHECK"].partition(" CMD ")[2])).wait(60) == 0


@pytest.mark.skipif(not os.environ.get("CI"), reason="it downloads and installs every dependency; set CI=true")
def test_the_install_steps_give_an_agent_that_runs_unprivileged_and_passes_its_health_check(tmp_path):
    with tempfile.TemporaryDirectory() as folder, Mosquitto(tmp_path) as mosquitto:
        Path(folder).chmod(0o755)
        image = Image(Path(folder))
        shutil.copytree(DEMO_SITE.parent, Path(image.env["GRIDMEND_SITE"]).parent)
        image.env |= {"GRIDMEND_BROKER": mosquitto.url, "GRIDMEND_HTTP": f"127.0.0.1:{free_port()}"}
        assert image.start(["python", "-c", "import gridmend.console.server"]).wait(120) == 0
        agent = image.start(json.loads(image.settings["ENTRYPOINT"]) + json.loads(image.settings["CMD"]))
        try:
            with Listener(mosquitto.broker, "gridmend/millbrook/agent") as bus:
                bus.wait_for("gridmend/millbrook/agent", online=True)
            wait_until(image.is_healthy)
            agent.terminate()
            assert agent.wait(60) == 0
        finally:
            agent.kill()
        assert not image.is_healthy()
        assert list(Path(image.settings["VOLUME"]).iterdir())
