"""The simulated gateway speaks whatever channel a site describes."""

import pytest

from gridmend.gateways.bindings import bind_or_refuse
from gridmend.messages.base import timestamp
from gridmend.messages.inbound import TapStatus
from gridmend.sim.gateway.points import PointsGateway
from gridmend.sim.gateway.rtu import Rtu
from tests.support.dialects import NOW_S, Edge, ack, network_with, status

SW, REGULATOR = "line.sw_hill", "transformer.orchard_reg"
POINTS = f"""
a.pos {SW} position double-point
a.sel {SW} select double-command
a.cmd {SW} command double-command
tap {REGULATOR} tap offset=-17
set {REGULATOR} tap-command offset=-17
"""
CHANNELS = {
    "bare": 'topic = "rtu/{point}"\ncommand_topic = "set/{point}"',
    "flat": """topic = "site/+"
        value = "values.{point}"
        time = "ts"
        time_unit = "rfc3339"
        command_topic = "rpc"
        command_payload = { id = "{command_id}", params = { "{point}" = "{value}" } }""",
    "one a message": """topic = "events"
        id = "tag"
        value = "data.v"
        quality = "data.q"
        good = [192, 216]
        command_topic = "set/{point}"
        command_payload = "v={value}" """,
    "list": 'topic = "all"\nitems = ""\nid = "n"\nvalue = "v"\ncommand_topic = "set/{point}"',
}


@pytest.mark.parametrize("channel", CHANNELS)
def test_reports_and_writes_go_round(channel):
    network = network_with(f'dialect = "points"\n[channels.c]\n{CHANNELS[channel]}', POINTS)
    bindings = bind_or_refuse(network, network.site.gateway)
    rtu, edge = Rtu(network, bindings), Edge(network)
    gateway = PointsGateway(network.site.gateway, bindings, rtu)

    def heard(packets):
        return [message for packet in packets for message in edge.hear(packet.topic, packet.payload)]

    def commands(packets):
        writes = [write for packet in packets for write in gateway.receive(packet, NOW_S)[0]]
        return [(c.device, c.action, c.value) for write in writes if (c := rtu.write(*write, NOW_S)[0])]

    assert status(SW, state="closed") in heard(gateway.connected(NOW_S))
    edge.command(SW, "open")
    select, operate = edge.sent
    assert commands([operate]) == []
    assert commands([select, operate]) == [(SW, "open", None)]
    edge.command(REGULATOR, "tap", -4)
    assert commands(edge.sent) == [(REGULATOR, "tap", -4)]
    moved = rtu.take(TapStatus(ts=timestamp(NOW_S), device=REGULATOR, tap=-4))
    assert ack(REGULATOR, "done") in heard(gateway.report(moved, NOW_S))
    rtu.bad.add(SW)
    assert status(SW, state="unknown") in heard(gateway.connected(NOW_S))
