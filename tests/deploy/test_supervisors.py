"""The systemd unit and the Kubernetes manifests."""

import copy
import subprocess
import sys

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import ValidationError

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


def test_a_site_never_has_two_agents():
    agent = MANIFESTS["StatefulSet"]["spec"]
    assert (agent["replicas"], MANIFESTS["ResourceQuota"]["spec"]["hard"]["pods"]) == (1, "1")
    assert agent["volumeClaimTemplates"][0]["spec"]["accessModes"] == ["ReadWriteOncePod"]
