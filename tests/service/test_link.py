import socket
import threading
from dataclasses import replace

import pytest

from gridmend.files.errors import InputError
from gridmend.service import connection, subscribing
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


def retain(broker, topics, payload):
    with Link(broker, "field") as field:
        for number, topic in enumerate(topics, 1):
            assert field.publish(topic, payload, qos=0 if number % 5000 else 1, retain=True)
            assert number % 5000 or field.flush(60)


def test_30_000_retained_messages_come_whole_from_a_default_mosquitto(mosquitto):
    topics = [f"status/{number // 100}/line.sw_{number}" for number in range(30_000)]
    retain(mosquitto.broker, topics, b"x" * 150)
    with Listener(mosquitto.broker, "status/#") as late:
        assert sorted(message.topic for message in late.messages) == sorted(topics)


def test_many_topics_are_subscribed_to_in_groups_that_fit_the_brokers_queue(mosquitto):
    topics = [f"status/{number}" for number in range(5000)]
    retain(mosquitto.broker, topics, b"x" * 8000)
    with Listener(mosquitto.broker, *topics) as late:
        assert len(late.messages) == len(topics)


def test_a_broker_that_drops_retained_messages_is_named_as_the_cause(mosquitto, monkeypatch):
    retain(mosquitto.broker, (f"status/{number}" for number in range(5000)), b"x" * 20_000)
    monkeypatch.setattr(connection, "HANDSHAKE_S", 3)
    is_sent = threading.Event()

    def stall_until_it_has_dropped_some(_):
        is_sent.is_set() or wait_until(lambda: "being dropped" in mosquitto.log.read_text())
        is_sent.set()

    monkeypatch.setattr(subscribing, "MAX_READINGS", 2)  # a third might be lucky
    with pytest.raises(InputError, match=r"retained messages on status/#.*max_queued_messages"):
        Link(mosquitto.broker, "late", subscriptions=["status/#"], on_message=stall_until_it_has_dropped_some).connect()


def test_no_more_messages_are_in_flight_than_the_broker_takes():
    """The broker is played by hand, since Mosquitto answers too fast to tell."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = Link(Broker("127.0.0.1", server.getsockname()[1], mqtt_version="5"), "test")
        link.start()
        client, _ = server.accept()
        with client:
            client.settimeout(60)
            client.recv(999)
            client.sendall(bytes([0x20, 6, 0, 0, 3, 0x21, 0, 2]))  # CONNACK, with a Receive Maximum of 2
            wait_until(lambda: link.is_up)
            for _ in range(10):
                link.publish("t", "counted", qos=1)
            link.publish("t", "last")
            received = b""
            while b"last" not in received:
                received += client.recv(999)
        link.close()
    assert received.count(b"counted") == 2


@pytest.mark.parametrize(("version", "plain_may_be_replay"), [("5", False), ("3.1.1", True)])
def test_a_live_message_shows_whether_its_sender_had_it_retained(mosquitto, version, plain_may_be_replay):
    broker, heard = replace(mosquitto.broker, mqtt_version=version), []
    with Link(broker, "field") as field:
        field.publish("a", "stored", qos=1, retain=True)
        assert field.flush(60)
        with Link(broker, "test", subscriptions=["a"], on_message=heard.append, tells_replays=True):
            field.publish("a", "kept", retain=True)
            field.publish("a", "plain")
            wait_until(lambda: len(heard) == 3)
    assert [(it.retained, it.may_be_replay) for it in heard] == [
        (True, True),
        (False, True),
        (False, plain_may_be_replay),
    ]
