"""The steps in docs/gateways.md, as a user would paste them."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from gridmend.sim.demo_site import DEMO_SITE
from tests.support.mosquitto import Listener, Mosquitto
from tests.support.outside import ROOT, program

PAGE = (ROOT / "docs" / "gateways.md").read_text(encoding="utf-8")


def test_the_steps_up_to_the_rehearsal_work_as_pasted(tmp_path):
    for path in (*DEMO_SITE.parent.glob("*.dss"), *DEMO_SITE.parent.glob("*.csv")):
        shutil.copy(path, tmp_path)
    steps = PAGE[PAGE.index("**1. ") : PAGE.index("**6. ")]
    init, *commands = re.findall(r"^    (gridmend .*)$", steps, re.MULTILINE)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", steps, re.DOTALL))
    (tmp_path / "points.csv").write_text(blocks["csv"])
    (tmp_path / "table.toml").write_text(blocks["toml"])
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with Mosquitto(tmp_path) as mosquitto, Listener(mosquitto.broker, "gridmend/+/plan") as bus:
        script = "\n".join([init, "cat table.toml >> site.toml", *commands]).replace(
            "mqtt://127.0.0.1:1883", mosquitto.url
        )
        with (tmp_path / "output").open("w") as output:
            line = [program("sh"), "-ec", script]
            shell = subprocess.Popen(
                line, cwd=tmp_path, env=environment, stdout=output, stderr=output, start_new_session=True
            )
        try:
            assert shell.wait(120) == 0, (tmp_path / "output").read_text()
            assert re.search(r"^Mode +advisory$", (tmp_path / "output").read_text(), re.MULTILINE)
            assert bus.wait_for("gridmend/", status="proposed")["faults"] == ["line.mill_road"]
        finally:
            os.killpg(shell.pid, signal.SIGKILL)


def test_every_notice_of_a_gateway_is_documented():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "agent/gridmend/gateways").rglob("*.py"))
    codes = set(re.findall(r'"(gateway-[a-z-]+)"', sources))
    assert len(codes) > 6
    assert [code for code in codes if f"`{code}`" not in PAGE] == []
