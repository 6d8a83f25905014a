"""The Compose file, without a container engine."""

import os
import subprocess
import sys
from contextlib import ExitStack

import yaml

from gridmend.sim.broker import child_process
from tests.support.deployment import DEPLOY, ShippedMosquitto
from tests.support.mosquitto import Listener, free_port, wait_until
from tests.support.rig import quick_site

COMPOSE = DEPLOY / "compose.yaml"


def fits_the_schema(path):
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", path]
    return subprocess.run(command, capture_output=True, timeout=120).returncode == 0


def test_it_fits_the_compose_specification(tmp_path):
    assert fits_the_schema(COMPOSE)
    (tmp_path / "wrong.yaml").write_text(COMPOSE.read_text().replace("read_only", "readonly"))
    assert not fits_the_schema(tmp_path / "wrong.yaml")


def on_this_machine(service, mosquitto, folder):
    """A service's environment, with its mounts followed, its ports on loopback and its waits taken out."""
    mounts = {volume.split(":")[1]: volume.split(":")[0] for volume in service["volumes"]}
    certificates = mosquitto.certs.parent / mounts["/etc/gridmend/tls"]
    own = {key: value.replace("/etc/gridmend/tls", str(certificates)) for key, value in service["environment"].items()}
    own["GRIDMEND_BROKER"] = own["GRIDMEND_BROKER"].replace("mosquitto:8883", f"127.0.0.1:{mosquitto.port}")
    folder.mkdir()
    site = quick_site(folder, DEPLOY / mounts["/etc/gridmend/site"] / "site.toml")
    local = {"SITE": site, "STATE_DIR": folder, "LISTEN": free_port(), "AFTER_S": 0, "OPERATE_S": 0.02}
    local["HISTORY"] = folder / "console.sqlite"
    return os.environ | own | {f"GRIDMEND_{key}": str(value) for key, value in local.items()}


def test_its_services_restore_the_demo_site_through_the_acl(tmp_path):
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    with ExitStack() as stack:
        mosquitto = stack.enter_context(ShippedMosquitto(tmp_path))
        bus = stack.enter_context(Listener(mosquitto.login("operator"), "gridmend/millbrook/state"))
        for name in services.keys() - {"mosquitto"}:
            command = [sys.executable, "-m", "gridmend", *services[name]["command"]]
            environment = on_this_machine(services[name], mosquitto, tmp_path / name)
            stack.enter_context(child_process(command, tmp_path / f"{name}.log", environment))
        assert bus.wait_for("gridmend/millbrook/state", phase="restored")["restored_kw"] > 0
        wait_until(lambda: "http://127.0.0.1:" in (tmp_path / "console.log").read_text())
