"""The Chromium on PATH, driven by Playwright, which downloads no browser here."""

import os
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

PATIENCE_MS = 60_000
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

expect.set_options(timeout=PATIENCE_MS)


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("Chromium is not installed")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # its sandbox refuses to start as root
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET, chromium_sandbox=not is_root)


@contextmanager
def tab(browser, **options):
    """A page that fails the test if a script raises or the content policy has to block something."""
    troubles = []
    with browser.new_context(viewport={"width": 1400, "height": 900}, **options) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("pageerror", troubles.append)
        page.on("console", lambda line: troubles.append(line.text) if "Content Security Policy" in line.text else None)
        yield page
    assert troubles == []


def view_box(viewer):
    """A diagram's left, top, width and height."""
    return [float(number) for number in viewer.locator("> svg").get_attribute("viewBox").split()]


def click_on(page, path):
    """Click a point that lies on an SVG path, which the middle of its box need not."""
    x, y = path.evaluate(
        """path => {
            const point = path.getPointAtLength(path.getTotalLength() / 2).matrixTransform(path.getScreenCTM());
            return [point.x, point.y];
        }"""
    )
    page.mouse.click(x, y)
