from contextlib import ExitStack

import pytest

from gridmend.console.server import serving
from gridmend.messages.wire import payload_of, topic_of
from tests.support.console import TOKEN, notice
from tests.support.mosquitto import Listener, Mosquitto, wait_until


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


class PlayedAgent(Listener):
    """The agent's end of the bus, worked by a test."""

    def say(self, *messages):
        for message in messages:
            assert self.publish(topic_of("millbrook", message), payload_of(message), qos=1, retain=message.retain)

    @property
    def requests(self):
        return self.bodies("gridmend/millbrook/operator")

    def answer(self, text, code="operator-accepted"):
        """Answer the next request, and return it."""
        request = wait_until(lambda: self.requests)[0]
        self.messages.clear()
        self.say(notice(text, code, request_id=request["id"]))
        return request


@pytest.fixture
def agent(mosquitto):
    with PlayedAgent(mosquitto.broker, "gridmend/millbrook/operator") as played:
        yield played


@pytest.fixture
def serve(millbrook, mosquitto):
    """Starts a console and gives its address. `serve.close()` stops it."""
    with ExitStack() as stack:

        def start(**options):
            return stack.enter_context(serving(millbrook, mosquitto.broker, **{"token": TOKEN} | options))

        start.close = stack.close
        yield start
