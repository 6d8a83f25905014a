"""The systemd unit and the Kubernetes manifests."""

import copy
import re
import subprocess
import sys

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import ValidationError

from gridmend.service.lifecycle import FINISH_TRANSFER_S
from tests.support.deployment import DEPLOY
from tests.support.outside import program

UNIT = (DEPLOY / "systemd" / "gridmend@.service").read_text()
MANIFESTS = {doc["kind"]: doc for doc in yaml.safe_load_all((DEPLOY / "kubernetes" / "agent.yaml").read_text())}


def analyze(folder, unit, *arguments):
    """`verify` wants the program to exist, so it is given one that does."""
    path = folder / "gridmend@north.service"
    path.write_text(unit.replace("/opt/gridmend/bin/gridmend", sys.executable))
    return subprocess.run([program("systemd-analyze"), *arguments, path], capture_output=True, text=True, timeout=120)


def test_systemd_accepts_every_line_of_the_unit(tmp_path):
    verdict = analyze(tmp_path, UNIT, "verify")
    assert (verdict.returncode, "gridmend" in verdict.stderr) == (0, False), verdict.stderr
    assert "WatchdogSecs" in analyze(tmp_path, UNIT.replace("WatchdogSec", "WatchdogSecs"), "verify").stderr


def test_systemd_rates_the_units_exposure_at_most_2_of_10(tmp_path):
    verdict = analyze(tmp_path, UNIT, "security", "--offline=true", "--threshold=20")
    assert verdict.returncode == 0, verdict.stdout


@pytest.mark.parametrize("kind", MANIFESTS)
def test_each_manifest_fits_the_kubernetes_api(kind):
    kubernetes_validate.validate(MANIFESTS[kind], "1.33", strict=True)


def test_the_kubernetes_check_notices_a_misspelt_key():
    wrong = copy.deepcopy(MANIFESTS["StatefulSet"])
    wrong["spec"]["template"]["spec"]["containers"][0]["securityContext"]["readOnlyRoot"] = True
    with pytest.raises(ValidationError):
        kubernetes_validate.validate(wrong, "1.33", strict=True)


def test_a_site_has_a_pair_of_agents_and_neither_waits_for_the_other_to_be_ready():
    agent = MANIFESTS["StatefulSet"]["spec"]
    assert (agent["replicas"], MANIFESTS["ResourceQuota"]["spec"]["hard"]["pods"]) == (2, "2")
    assert (agent["podManagementPolicy"], agent["updateStrategy"]["type"]) == ("Parallel", "OnDelete")
    assert agent["volumeClaimTemplates"][0]["spec"]["accessModes"] == ["ReadWriteOncePod"]


def test_every_supervisor_waits_for_a_transfer_to_be_finished():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    allowed_s = [
        MANIFESTS["StatefulSet"]["spec"]["template"]["spec"]["terminationGracePeriodSeconds"],
        re.search(r"^TimeoutStopSec=(\d+)$", UNIT, re.MULTILINE)[1],
        re.search(r"--stop-timeout (\d+)", (DEPLOY.parent / "docs" / "deployment.md").read_text())[1],
        *(it["stop_grace_period"].removesuffix("s") for it in services if it.get("command") == ["run"]),
    ]
    assert min(map(int, allowed_s)) >= FINISH_TRANSFER_S + 10
