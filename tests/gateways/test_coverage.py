"""What `gridmend check` says of a site's points."""

import json
import subprocess
import sys

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.gateways import dialect_for
from gridmend.gateways.coverage import coverage_findings
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.dialects import network_with, with_policy
from tests.support.outside import ROOT

EXAMPLES = ROOT / "deploy" / "gateways"
SW = "line.sw_hill"
CHANNEL = 'dialect = "points"\n[channels.rtu]\n'
BARE = CHANNEL + 'topic = "{point}"\ncommand_topic = "set/{point}"\n'
GOOD = f"a {SW} position single-point"


@pytest.mark.parametrize("site", [DEMO_SITE, *sorted(EXAMPLES.glob("*.toml"))])
def test_the_shipped_sites_have_no_findings(site):
    assert coverage_findings(load_site(site)[0]) == []


def test_check_finds_devices_with_no_points_and_points_with_no_device(tmp_path):
    site = (EXAMPLES / "kepware.toml").read_text().replace("../..", ROOT.as_posix())
    (tmp_path / "site.toml").write_text(site)
    rows = [row for row in (EXAMPLES / "kepware.csv").read_text().splitlines() if SW not in row]
    (tmp_path / "KEPWARE.CSV").write_text("\n".join([rows[0], "Spare1,,,", "X,line.sw_hil,p-kw,", *rows[1:]]))
    command = [sys.executable, "-m", "gridmend", "check", tmp_path / "site.toml", "--json"]
    problems = json.loads(subprocess.run(command, capture_output=True, timeout=120).stdout)["problems"]
    assert {(p["severity"], p["code"], p["object"]) for p in problems} >= {
        ("warning", "device-without-points", SW),
        ("warning", "point-without-device", "Spare1 (KEPWARE.CSV, line 2)"),
        ("error", "point-without-device", "X (KEPWARE.CSV, line 3)"),
    }


@pytest.mark.parametrize(
    ("points", "code", "device"),
    [
        (GOOD, "device-without-command", SW),
        (f"a {SW} command single-command", "device-without-status", SW),
        ("a line.brk_mill position single-point", "device-without-lockout", "line.brk_mill"),
        ("a capacitor.college_bank command single-command", "command-without-remote", "capacitor.college_bank"),
    ],
)
def test_a_device_that_is_half_mapped_is_a_warning(points, code, device):
    found = coverage_findings(network_with(BARE, points))
    assert ("warning", code, device) in {(p.severity, p.code, p.object) for p in found}


@pytest.mark.parametrize(
    ("table", "points", "message"),
    [
        (BARE, "a line.sw_hil position single-point", "Did you mean 'line.sw_hill'?"),
        (BARE, f"a {SW} position", "needs a map"),
        (BARE, f"a {SW} position double", "there is no map 'double'"),
        (BARE, f"a {SW} position double-command", "does not suit a position"),
        (BARE, f"a {SW} command double-point", "does not suit a command"),
        (BARE + '[maps.m]\nopen = 1\nclosed = "1.0"', f"a {SW} position m", "means both open and closed"),
        (BARE, f"a {SW} tap", "as a switch, which has no tap"),
        (BARE, f"a {SW} p-kw scale=0", "the scale is 0"),
        (BARE, f"{GOOD}\nb {SW} position single-point", "already a point for the position"),
        (BARE, f"{GOOD}\na line.sw_quay position single-point", f"already bound to {SW}"),
        (BARE, f"a {SW} command single-command\na line.sw_quay command single-command", "already bound"),
        (BARE, f"{GOOD} channel=rt", "Did you mean 'rtu'?"),
        (BARE, f"a/# {SW} position single-point", "has a + or #"),
        (BARE, f"gridmend/millbrook/operator {SW} position single-point", "own topics"),
        (BARE + 'command_payload = \'{"id": "{point}"}\'', GOOD, "write the payload as a TOML table"),
        (BARE + 'command_payload = ["{valeu}"]', GOOD, "Did you mean 'value'?"),
        (CHANNEL + 'topic = "all"', GOOD, "nothing says which point a report is for"),
        (CHANNEL + 'topic = "{point}"', f"a {SW} command single-command", "has no command_topic"),
        ('dialect = "sparkplug"', f"{GOOD} channel=G", "group/node"),
        ('dialect = "sparkplug"', "", "has no points"),
    ],
)
def test_the_agent_does_not_start_on_a_mistake(table, points, message):
    with pytest.raises(InputError) as refusal:
        dialect_for(network_with(table, points))
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("keys", "policy", "warns"),
    [
        ("", {}, True),
        ('will_topic = "lwt"\nonline_payload = 1', {}, False),
        ("max_silence_s = 30", {}, False),
        ("", {"max_status_age_s": 30}, False),
    ],
)
def test_a_channel_with_no_way_to_notice_a_dead_gateway_is_a_warning(keys, policy, warns):
    found = coverage_findings(with_policy(network_with(BARE + keys, GOOD), **policy))
    assert any(problem.code == "gateway-without-liveness" for problem in found) is warns
