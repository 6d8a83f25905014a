import socket
from dataclasses import replace

import pytest

from gridmend.files.errors import InputError
from gridmend.service.broker import Broker
from gridmend.service.link import Link, Message
from gridmend.sim.broker import embedded_broker
from tests.support.mosquitto import Listener, Mosquitto, free_port, wait_until


@pytest.mark.parametrize(("asked", "spoken"), [("auto", "5"), ("5", "5"), ("3.1.1", "3.1.1")])
def test_every_retained_message_is_in_before_the_link_is_up(mosquitto, asked, spoken):
    broker = replace(mosquitto.broker, mqtt_version=asked)
    with Link(broker, "field") as field:
        for number in range(1500):  # more than Mosquitto queues at QoS 1
            field.publish(f"status/{number}", b"closed", qos=1, retain=True)
        assert field.flush(60)
    with Listener(broker, "status/#") as late:
        assert len(late.messages) == 1500
        assert all(message.retained for message in late.messages)
        assert late.mqtt_version == spoken


def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1(tmp_path):
    with embedded_broker(tmp_path) as url:
        with Listener(Broker.from_url(url), "a/#") as link:
            link.publish("a/line.b", "hello")
            assert wait_until(lambda: link.messages) == [Message("a/line.b", b"hello", False)]
            assert link.mqtt_version == "3.1.1"
        with pytest.raises(InputError, match="unsupported protocol version"):
            Link(Broker.from_url(url, mqtt_version="5"), "test").connect()


def test_an_unreachable_broker_is_named_with_the_cause():
    port = free_port()
    with pytest.raises(InputError, match=f"mqtt://127.0.0.1:{port}: Connection refused"):
        Link(Broker("127.0.0.1", port), "test").connect()


def test_a_broker_that_is_down_at_start_is_reached_later(tmp_path):
    mosquitto, causes = Mosquitto(tmp_path), []
    link = Link(mosquitto.broker, "test", on_down=causes.append)
    link.start()
    wait_until(lambda: len(causes) >= 2)
    with mosquitto:
        wait_until(lambda: link.is_up)
        link.close()
    assert causes[0] == "Connection refused"
    wait_until(lambda: not link.is_alive)


@pytest.mark.parametrize("qos", [0, 1])
def test_nothing_published_in_a_gap_is_delivered_after_it(mosquitto, qos):
    with Listener(mosquitto.broker, "command/#") as link:
        mosquitto.kill()
        link.publish("command/racing", b"close", qos=qos, retain=True)
        wait_until(lambda: not link.is_up)
        assert not link.publish("command/late", b"close", qos=qos, retain=True)
        mosquitto.start()
        wait_until(lambda: link.is_up)
        link.publish("command/fresh", b"open", qos=qos)
        assert [message.topic for message in wait_until(lambda: link.messages)] == ["command/fresh"]


def test_a_handler_that_raises_loses_one_message_and_not_the_link(mosquitto):
    heard = []
    with Link(mosquitto.broker, "test", subscriptions=["n"], on_message=lambda m: heard.append(int(m.payload))) as link:
        link.publish("n", "not a number")
        link.publish("n", "7")
        assert wait_until(lambda: heard) == [7]


def test_the_will_is_sent_when_the_connection_breaks_and_not_on_a_close(mosquitto):
    wills = iter([b"first", b"second"])
    with Listener(mosquitto.broker, "gone") as watcher:
        with Link(mosquitto.broker, "test", will=lambda: Message("gone", next(wills))) as link:
            broken = link._connection
            broken._client.socket().shutdown(socket.SHUT_RDWR)
            wait_until(lambda: link.is_up and link._connection is not broken)
        watcher.publish("gone", b"end")
        wait_until(lambda: len(watcher.messages) >= 2)
    assert [message.payload for message in watcher.messages] == [b"first", b"end"]


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("mqtt://broker.example", "mqtt://broker.example:1883"),
        (" MQTTS://Broker.example/ ", "mqtts://broker.example:8883"),
        ("mqtt://agent@[::1]:1999", "mqtt://[::1]:1999"),
    ],
)
def test_addresses_are_read_as_people_type_them(url, expected):
    assert Broker.from_url(url).url == expected


@pytest.mark.parametrize(
    "url", ["", "host:1883", "http://host", "mqtt://", "mqtt://host:x", "mqtt://host:99999", "mqtt://a..b", "mqtt://[:"]
)
def test_a_malformed_address_shows_the_right_form(url):
    with pytest.raises(InputError, match="must look like mqtt://HOST:PORT"):
        Broker.from_url(url)


@pytest.mark.parametrize("url", ["mqtt://agent:s3cret@host", "mqtt://agent:s3cret/x@host", "agent:s3cret@host"])
def test_a_password_in_the_address_is_refused_and_not_repeated(url):
    with pytest.raises(InputError) as refusal:
        Broker.from_url(url)
    assert "s3cret" not in str(refusal.value)
