import os
import re
import subprocess
import sys

import psutil
from playwright.sync_api import expect

from tests.support.browser import chromium, click_on, tab
from tests.support.millbrook import gridmend


def test_the_story_has_a_transfer_an_island_and_a_staged_pickup_and_leaves_nothing_behind(tmp_path):
    meant_for_a_real_agent = {"GRIDMEND_CA_FILE": "missing.pem", "TMPDIR": str(tmp_path)}
    result = gridmend("demo", cwd=tmp_path, env=os.environ | meant_for_a_real_agent)
    assert (result.returncode, result.stderr) == (0, "")
    for sequence in (
        ["line.brk_mill has locked out", "open line.sw_market", "start generator.hill_diesel"],
        ["open line.sw_docks", "close line.tie_docks"],
        [
            "close line.tie_hospital",
            "until cold load has decayed",
            "close line.sw_hospital",
            "stays dark in zone bridge, mill1",
        ],
    ):
        assert re.search(".*".join(sequence), result.stdout, re.DOTALL), result.stdout
    assert re.search(r"1,8\d\d of 2,0\d\d kW is back", result.stdout)
    assert not list(tmp_path.iterdir())


def test_a_viewer_strikes_a_fault_in_the_console_and_sigterm_stops_every_part():
    line = [sys.executable, "-m", "gridmend", "demo", "--console"]
    with chromium() as browser, subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = next(words.split()[1] for words in demo.stdout if words.startswith("Open "))
            parts = psutil.Process(demo.pid).children()
            sockets = [socket for part in (psutil.Process(demo.pid), *parts) for socket in part.net_connections()]
            assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
            with tab(browser) as page:
                page.goto(url)
                expect(page.locator(".phase")).to_have_text("Normal")
                click_on(page, page.locator('.targets [data-element="line.park_road"]').first)
                page.get_by_role("button", name="Strike a simulated fault").click()
                expect(page.locator(".phase")).to_have_text("Restored")
                page.get_by_role("button", name="Repair faults").click()
                assert any("is cleared" in words for words in demo.stdout)
                page.get_by_role("button", name="Return to normal").click()
                page.locator("dialog [name=by]").fill("viewer")
                page.locator("dialog [name=confirm]").click()
                expect(page.locator(".phase")).to_have_text("Normal")
        finally:
            demo.terminate()
        assert "close line.sw_college" in demo.stdout.read()
    assert demo.returncode == 0
    assert len(parts) == 2 and not any(part.is_running() for part in parts)
