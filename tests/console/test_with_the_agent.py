"""`gridmend demo --console`, worked from a browser: real agent, planner, simulator and broker."""

import re
import subprocess
import sys

import pytest
from playwright.sync_api import expect

from tests.support.browser import click_on


@pytest.fixture
def demo_url():
    line = [sys.executable, "-u", "-m", "gridmend", "demo", "--console", "--advisory"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as demo:
        try:
            yield next(found[0] for said in demo.stdout if (found := re.search(r"http://\S+", said)))
        finally:
            demo.terminate()
            demo.communicate(timeout=60)


def act(page, name):
    page.locator("#actions").get_by_role("button", name=name).click()
    page.get_by_label("Your name").fill("Ana")
    page.locator("dialog [name=confirm]").click()


def test_an_operator_sees_a_whole_incident_through(page, demo_url):
    phase = page.locator(".phase")
    page.goto(demo_url)
    expect(phase).to_have_text("Normal")
    click_on(page, page.locator('.targets [data-element="line.college_green"]'))
    page.get_by_role("button", name="Strike a simulated fault").click()
    expect(phase).to_have_text("Awaiting approval")
    expect(page.locator("#drawing .zone.dark")).not_to_have_count(0)

    act(page, "Abort")
    expect(page.locator(".waiting")).to_contain_text("Ana aborted the plan")
    act(page, "Resume")
    act(page, "Approve")
    expect(phase).to_have_text("Restored")
    expect(page.locator(".summary")).to_contain_text("Approved by Ana")
    expect(page.locator("#drawing .zone.dark")).to_have_count(0)
    expect(page.locator("#drawing .zone.faulted")).to_have_count(1)

    page.get_by_role("button", name="Repair faults").click()
    act(page, "Return to normal")
    act(page, "Approve")
    expect(phase).to_have_text("Normal")
    expect(page.locator("#drawing .changed")).to_have_count(0)
