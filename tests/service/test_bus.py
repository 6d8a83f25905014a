"""The bus on a real broker, with the test as the agent's loop, so that it can lag behind on purpose."""

import time

import pytest

from gridmend.control.events import Claimed, Connected, Disconnected, Inhibited, Received
from gridmend.dss.loading.reader import load_site
from gridmend.messages.outbound import Notice
from gridmend.service import inbox as limits
from gridmend.service.bus import Bus
from gridmend.service.inbox import Inbox
from gridmend.service.link import Link
from gridmend.service.metrics import Metrics
from gridmend.service.standby.claim import commander_id
from gridmend.service.standby.presence import Past, Presence
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.millbrook import command
from tests.support.mosquitto import Listener, wait_until
from tests.support.rig import ROOT

STATUS = '{"ts": "2026-01-01T00:00:00Z", "state": "open"}'


class Loop:
    def __init__(self, network, broker):
        self.inbox, self.metrics, self.news = Inbox(), Metrics(), []
        presence = Presence(network.site.policy, "run", Past(), time.time())
        self.bus = Bus(network, broker, self.inbox, presence, self.metrics)

    def run_until(self, kind, count=1):
        def turn():
            for arrival in self.inbox.take(0):
                self.news += self.bus.news_of(arrival, time.time())
            self.news += self.bus.tick(time.time())
            return sum(isinstance(event, kind) for event in self.news) >= count

        wait_until(turn)

    def dropped(self, reason):
        return self.metrics.registry.get_sample_value("gridmend_messages_dropped_total", {"reason": reason})

    def send(self, command_id, age_s=0):
        order = command("close", "line.tie_docks", command_id=command_id, now_s=time.time() - age_s)
        return self.bus.send(order, time.time()) is not None


@pytest.fixture(scope="module")
def network():
    return load_site(DEMO_SITE)[0]


@pytest.fixture
def field(mosquitto):
    with Listener(mosquitto.broker, ROOT + "command/#") as listener:
        listener.publish(ROOT + "switch-status/line.tie_docks", STATUS, qos=1, retain=True)
        assert listener.flush(60)
        yield listener


@pytest.fixture
def loop(network, mosquitto, field):
    loop = Loop(network, mosquitto.broker)
    loop.bus.start()
    loop.run_until(Received)
    yield loop
    loop.bus.close()


def test_retained_statuses_follow_connected(loop):
    assert [type(event) for event in loop.news] == [Connected, Claimed, Received]
    assert loop.news[2].retained


def test_a_command_decided_before_a_gap_does_not_leave_on_the_new_connection(loop, mosquitto, field):
    mosquitto.kill()
    wait_until(lambda: loop.inbox.has_ordered and not field.is_up)
    mosquitto.start()
    wait_until(lambda: loop.bus._native.link.is_up and field.is_up)
    assert not loop.send("stale")
    loop.run_until(Connected, 2)
    assert loop.news[-2:] == [Disconnected(), Connected()]
    assert loop.send("fresh")
    assert [body["command_id"] for body in wait_until(lambda: field.bodies(ROOT))] == ["fresh"]


def test_an_expired_command_does_not_leave(loop):
    assert not loop.send("expired", age_s=11)


def test_a_full_backlog_stops_commands_raises_an_alarm_and_reads_the_field_again(loop, field, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BACKLOG", 10)
    for _ in range(11):
        field.publish(ROOT + "switch-status/line.sw_docks", STATUS)
    wait_until(lambda: len(loop.inbox) > 10)
    assert not loop.send("blind")
    loop.run_until(Connected, 2)
    assert [event.code for event in loop.news if isinstance(event, Notice)] == ["backlog-overflow"]
    assert (loop.news[-1].message.device, loop.news[-1].retained) == ("line.tie_docks", True)
    assert loop.dropped("backlog") == 1
    assert loop.send("informed")


def test_a_second_agent_is_mute(loop, field):
    field.publish(ROOT + "agent", '{"ts": "2000-01-01T00:00:00Z", "online": true, "instance": "1-elder"}')
    loop.run_until(Connected, 2)
    assert [event.code for event in loop.news if isinstance(event, Inhibited)] == ["second-agent"]
    assert not loop.send("from the second")


def test_a_commander_that_has_not_noticed_its_successor_is_cut_off_by_the_broker(loop, mosquitto, field):
    stalled = loop.bus._claim.link
    with Link(mosquitto.broker, "successor", sole_id=commander_id("millbrook")) as successor:
        stalled.publish(ROOT + "command/line.a", '{"command_id": "stale"}')
        wait_until(lambda: not stalled.is_alive)
        assert not loop.send("stale too")
        successor.publish(ROOT + "command/line.a", '{"command_id": "fresh"}')
        assert [body["command_id"] for body in wait_until(lambda: field.bodies(ROOT))] == ["fresh"]


def test_oversized_and_malformed_messages_are_counted_and_the_next_one_is_read(loop, field):
    for payload in (b" " * 1_000_000, b"{", b"\xff", STATUS):
        field.publish(ROOT + "switch-status/line.sw_docks", payload)
    loop.run_until(Received, 2)
    assert (loop.dropped("too-large"), loop.dropped("malformed")) == (1, 2)
