"""The shipped configuration and ACL, on a real Mosquitto."""

import pytest

from gridmend.files.errors import InputError
from gridmend.messages.wire import INBOUND, OUTBOUND, has_device_level
from gridmend.service.broker import Broker
from tests.support.deployment import ShippedMosquitto
from tests.support.mosquitto import Listener, wait_until


def native(models):
    return {f"gridmend/millbrook/{m.topic}" + ("/line.a" if has_device_level(m) else "") for m in models.values()}


def sparkplug(*verbs):
    return {f"spBv1.0/Millbrook/{level}{verb}/rtu1" for level in "ND" for verb in verbs}


APPROVALS = {"gridmend/millbrook/operator"}
WRITES = {"iotgateway/write", "/neuron/millbrook/write/req", "node-red/millbrook/write"}
REPORTS = {
    "iotgateway",
    "iotgateway/status",
    "/neuron/millbrook/rtu/a",
    "node-red/millbrook/points/a",
    "node-red/millbrook/status",
}
MAY_PUBLISH = {
    "agent": native(OUTBOUND) | sparkplug("CMD") | {"spBv1.0/STATE/gridmend-millbrook"} | WRITES,
    "gateway": native(INBOUND) - APPROVALS | sparkplug("BIRTH", "DATA", "DEATH") | REPORTS,
    "operator": APPROVALS,
}


@pytest.fixture(scope="module")
def mosquitto(tmp_path_factory):
    with ShippedMosquitto(tmp_path_factory.mktemp("mosquitto")) as mosquitto:
        yield mosquitto


@pytest.mark.parametrize("role", MAY_PUBLISH)
def test_each_role_may_publish_its_own_topics_and_no_others(mosquitto, role):
    with Listener(mosquitto.login("agent"), "#") as witness, Listener(mosquitto.login(role)) as client:
        for topic in sorted(set().union(*MAY_PUBLISH.values())):
            assert client.publish(topic, "try", qos=1)
        assert client.publish(min(MAY_PUBLISH[role]), "last", qos=1)
        wait_until(lambda: witness.messages and witness.messages[-1].payload == b"last")
    assert {message.topic for message in witness.messages} == MAY_PUBLISH[role]


@pytest.mark.parametrize("lack", ["tls", "certificate", "trusted certificate"])
def test_a_client_needs_a_certificate_from_the_brokers_ca(mosquitto, tmp_path, lack):
    stranger = ShippedMosquitto(tmp_path).certs / "millbrook-agent"
    files = {"cert_file": stranger / "tls.crt", "key_file": stranger / "tls.key"} if lack.startswith("trusted") else {}
    broker = Broker.from_url(mosquitto.url, ca_file=mosquitto.certs / "ca.crt", **files)
    with pytest.raises(InputError, match="cannot connect"), Listener(mosquitto.broker if lack == "tls" else broker):
        pass
