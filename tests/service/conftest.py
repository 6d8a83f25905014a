import pytest
import structlog

from tests.support.mosquitto import Mosquitto


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture(autouse=True)
def _default_logging():
    yield
    structlog.reset_defaults()
