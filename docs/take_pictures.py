"""Follows the walk-through on the demo site and saves its pictures. Run `python -m docs.take_pictures`."""

import subprocess
import sys
from pathlib import Path

from playwright.sync_api import expect

from tests.support.browser import chromium, click_on, tab

DOCS = Path(__file__).parent
PATIENCE_MS = 180_000


def walk_through(page):
    def picture(name):
        page.mouse.move(0, 0)
        page.wait_for_timeout(1200)  # the page redraws once a second
        page.screenshot(path=DOCS / f"{name}.png")

    def press(label, within="body"):
        page.locator(within).get_by_role("button", name=label, exact=True).first.click()

    def confirm():
        page.get_by_label("Your name").fill("Operator")
        page.locator("dialog [name=confirm]").click()

    def wait_for(phase):
        expect(page.locator(".phase")).to_have_text(phase, timeout=PATIENCE_MS)

    wait_for("Normal")
    press("Readiness")
    expect(page.locator("body")).to_contain_text("14 of 14 zones have a current plan", timeout=PATIENCE_MS)
    picture("pictures/readiness")

    press("Now")
    click_on(page, page.locator('.targets [data-element="line.mill_road"]').first)
    picture("pictures/device")
    press("Strike a simulated fault")
    wait_for("Awaiting approval")
    if page.locator("#close-device").is_visible():
        page.locator("#close-device").click()
    picture("console")

    press("Approve", "#actions")
    picture("pictures/approval")
    confirm()
    wait_for("Restored")
    expect(page.locator("#plan")).to_contain_text("With a crew", timeout=PATIENCE_MS)
    picture("pictures/restored")

    press("Repair faults")
    press("Return to normal")
    confirm()
    wait_for("Awaiting approval")
    picture("pictures/return")
    press("Approve", "#actions")
    confirm()
    wait_for("Normal")


def main():
    line = [sys.executable, "-m", "gridmend", "demo", "--console", "--advisory"]
    with chromium() as browser, tab(browser) as page, subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as demo:
        try:
            page.set_viewport_size({"width": 1280, "height": 800})
            page.goto(next(words.split()[1] for words in demo.stdout if words.startswith("Open ")))
            walk_through(page)
        finally:
            demo.terminate()


if __name__ == "__main__":
    main()
