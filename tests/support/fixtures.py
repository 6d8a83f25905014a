"""Fixtures that tests in more than one folder use."""

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.browser import chromium, tab


@pytest.fixture(scope="session")
def millbrook():
    return load_site(DEMO_SITE)[0]


# Playwright leaves an event loop running in this thread, so the browser may not outlive the tests that use it.
@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser):
    with tab(browser) as opened:
        yield opened
