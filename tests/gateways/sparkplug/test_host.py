"""The host application."""

import json

import pytest

from gridmend.gateways.sparkplug.codec import DataType, Metric, Payload, decode, encode
from tests.support.dialects import NOW_MS, NOW_S, Edge, ack, network_with, status, with_policy

A, B, REGULATOR = "line.brk_mill", "line.sw_hill", "transformer.orchard_reg"
POINTS = f"""
Pos {A} position double-point channel=G/N/A
Lockout {A} lockout single-point channel=G/N/A
Cmd {A} command double-command channel=G/N/A
Pos {B} position double-point channel=G/N/B
"""
STATE = "spBv1.0/STATE/gridmend-millbrook"
UNKNOWN = [status(A, state="unknown"), status(B, state="unknown")]


class Node(Edge):
    def __init__(self, points=POINTS, **policy):
        super().__init__(with_policy(network_with('dialect = "sparkplug"', points), **policy))

    def say(self, verb, device, seq, *metrics, retain=False):
        topic = f"spBv1.0/G/{verb}/N" + (f"/{device}" if device else "")
        return self.hear(topic, encode(Payload(round(self.now_s * 1000), metrics, seq)), retain)

    def be_born(self, seq=0, bd_seq=7, first_alias=1, command_type=DataType.INT32):
        heard = self.say("NBIRTH", "", seq, bd(bd_seq))
        heard += self.say(
            "DBIRTH",
            "A",
            (seq + 1) % 256,
            Metric("Pos", first_alias, NOW_MS - 10**8, DataType.INT32, 2),
            Metric("Lockout", 10, None, DataType.BOOLEAN, False),
            Metric("Cmd", 11, None, command_type),
        )
        return heard + self.say("DBIRTH", "B", (seq + 2) % 256, Metric("Pos", 3 - first_alias, None, DataType.INT32, 2))

    @property
    def asks_for_rebirth(self):
        requests = [decode(packet.payload) for packet in self.sent if packet.topic == "spBv1.0/G/NCMD/N"]
        return [(m.name, m.value) for request in requests for m in request.metrics] == [("Node Control/Rebirth", True)]


def bd(number):
    return Metric("bdSeq", datatype=DataType.INT64, value=number)


def pos(alias, value, **flags):
    return Metric(alias=alias, datatype=DataType.INT32, value=value, **flags)


@pytest.fixture
def node():
    node = Node()
    node.be_born()
    node.wait(10)
    return node


def test_the_host_announces_itself_with_the_time_of_its_will_and_asks_for_births():
    node = Node()
    birth = node.sent[0]
    for packet, online in ((node.will, False), (birth, True)):
        assert (packet.topic, packet.qos, packet.retain) == (STATE, 1, True)
        assert json.loads(packet.payload) == {"online": online, "timestamp": NOW_MS}
    assert node.asks_for_rebirth
    node.wait(1)
    node.hear(STATE, {"online": False, "timestamp": 1})
    assert node.sent == [birth]
    node.hear(STATE, birth.payload)
    assert node.sent == []


def test_a_birth_gives_the_state_as_of_now():
    node = Node()
    assert node.be_born() == [status(A, state="closed", lockout=False), status(B, state="closed")]
    node.wait(20)
    node.say("DBIRTH", "B", 3, Metric("Pos", 2, NOW_MS - 10**8, DataType.INT32, 1))
    assert node.messages[0].ts_s == NOW_S + 20


def test_aliases_are_those_of_the_latest_birth(node):
    assert node.say("DDATA", "B", 3, pos(2, 1)) == [status(B, state="open")]
    node.be_born(first_alias=2)
    assert node.say("DDATA", "B", 3, pos(1, 1)) == [status(B, state="open")]
    assert (node.say("DDATA", "B", 4, pos(2, 1)), node.asks_for_rebirth) == (UNKNOWN, True)


@pytest.mark.parametrize("flags", [{"quality": 0}, {"quality": 500}, {"value": None}, {"value": 3}])
def test_bad_stale_null_and_unmapped_values_are_unknown(node, flags):
    assert node.say("DDATA", "B", 3, pos(2, **{"value": 1, **flags})) == [status(B, state="unknown")]
    assert node.say("DDATA", "B", 4, pos(2, 1, quality=192)) == [status(B, state="open")]


@pytest.mark.parametrize("is_historical", [False, True])
def test_a_historical_trip_is_not_heard(node, is_historical):
    lockout = Metric(alias=10, datatype=DataType.BOOLEAN, value=True, is_historical=is_historical)
    heard = node.say("DDATA", "A", 3, pos(1, 1, is_historical=is_historical), lockout)
    assert heard == ([] if is_historical else [status(A, state="open", lockout=True)])


def test_a_historical_value_in_a_birth_is_not_the_state(node):
    old = Metric("Pos", 2, None, DataType.INT32, 1, is_historical=True)
    assert node.say("DBIRTH", "B", 3, old) == [status(B, state="unknown")]
    assert node.say("DBIRTH", "B", 4, Metric("Pos", 2, None, DataType.INT32, 2), old) == [status(B, state="closed")]


def test_the_death_that_matches_the_birth_counts_at_once(node):
    assert (node.say("NDEATH", "", None, bd(7)), node.codes) == (UNKNOWN, ["gateway-offline"])
    assert node.say("DDATA", "B", 3, pos(2, 1)) == []
    assert (node.command(A, "open"), node.sent) == ([ack(A, "rejected")], [])


@pytest.mark.parametrize(("dead_s", "is_trip"), [(60, True), (3600, False)])
def test_a_lockout_found_at_a_rebirth_is_a_trip_only_after_a_short_absence(node, dead_s, is_trip):
    node.say("NDEATH", "", None, bd(7))
    node.wait(dead_s)
    node.say("NBIRTH", "", 0, bd(8))
    metrics = Metric("Pos", 1, None, DataType.INT32, 1), Metric("Lockout", 2, None, DataType.BOOLEAN, True)
    trip = {"lockout": True} if is_trip else {}
    assert node.say("DBIRTH", "A", 1, *metrics) == [status(A, state="open", **trip)]


def test_a_dead_device_leaves_its_neighbours_alone(node):
    assert node.say("DDEATH", "A", 3) == [status(A, state="unknown")]
    assert node.command(A, "open") == [ack(A, "rejected")]
    assert node.say("DDATA", "B", 4, pos(2, 1)) == [status(B, state="open")]


def test_a_node_birth_voids_its_devices_until_theirs(node):
    assert node.say("NBIRTH", "", 0, bd(8)) == UNKNOWN


def test_the_sequence_wraps_and_counts_devices_without_points():
    node = Node()
    node.be_born(seq=252)
    assert node.say("DDATA", "Z", 255, pos(99, 1)) == []
    assert node.say("DDATA", "B", 0, pos(2, 1)) == [status(B, state="open")]
    assert node.say("DDATA", "B", 0, pos(2, 1)) == []


def test_a_gap_blinds_the_node_until_it_is_filled(node):
    assert node.say("DDATA", "B", 4, pos(2, 2)) == UNKNOWN
    assert node.command(A, "open") == [ack(A, "rejected")]
    heard = node.say("DDATA", "B", 3, pos(2, 1))
    assert heard == [status(A, state="closed", lockout=False), status(B, state="open"), status(B, state="closed")]
    assert (node.wait(5), node.sent) == ([], [])


def test_a_gap_that_stays_leads_to_rebirth_requests_at_a_bounded_rate(node):
    node.say("DDATA", "B", 4, pos(2, 1))
    asked = []
    for _ in range(8):
        node.wait(1)
        asked.append(node.asks_for_rebirth)
    assert asked == [False, True, False, False, False, False, True, False]
    assert node.be_born()[-1] == status(B, state="closed")


@pytest.mark.parametrize(
    "lapse",
    [
        lambda node: node.say("DDATA", "B", 1, pos(2, 1)),
        lambda node: node.say("DDATA", "B", None, pos(2, 1)),
        lambda node: node.hear("spBv1.0/G/DDATA/N/B", b"\x12\x7f\x00"),
        lambda node: node.say("DBIRTH", "B", 3, Metric("Pos", 1, None, DataType.INT32, 1)),
    ],
    ids=["sequence goes back", "no sequence", "garbage", "alias taken"],
)
def test_whatever_breaks_the_thread_makes_the_node_unknown_and_asks_for_a_rebirth(node, lapse):
    assert (lapse(node), node.asks_for_rebirth) == (UNKNOWN, True)


def test_a_retained_birth_and_what_was_born_before_a_reconnect_are_not_believed(node):
    node.connect()
    node.say("NBIRTH", "", 0, bd(7), retain=True)
    assert node.say("DBIRTH", "B", 1, Metric("Pos", 2, None, DataType.INT32, 1), retain=True) == []
    assert node.say("DDATA", "B", 3, pos(2, 1)) == []


def test_a_metric_that_the_birth_lacks_is_reported(node):
    heard = node.say("DBIRTH", "B", 3, Metric("Position", 2, None, DataType.INT32, 1))
    assert (heard, node.codes) == ([status(B, state="unknown")], ["gateway-missing-point"])


def test_a_dcmd_has_the_alias_and_datatype_of_the_birth_and_no_sequence(node):
    node.command(A, "open")
    (packet,) = node.sent
    assert (packet.topic, packet.qos, packet.retain) == ("spBv1.0/G/DCMD/N/A", 0, False)
    assert decode(packet.payload) == Payload(NOW_MS + 10_000, (Metric(None, 11, NOW_MS + 10_000, DataType.INT32, 1),))
    assert node.say("DDATA", "A", 3, pos(1, 1))[-1] == ack(A, "done")


def test_a_double_command_is_not_squeezed_into_a_boolean():
    """Its open is 1, which would arrive as true: close."""
    node = Node()
    node.be_born(command_type=DataType.BOOLEAN)
    for action in ("open", "close"):
        assert (node.command(A, action), node.sent) == ([ack(A, "rejected")], [])


def test_a_nodes_own_metrics_go_by_name_and_keep_their_sign():
    node = Node(f"Tap {REGULATOR} tap channel=G/N\nTap {REGULATOR} tap-command channel=G/N")
    node.say("NBIRTH", "", 0, bd(0), Metric("Tap", None, None, DataType.INT8, 0))
    node.command(REGULATOR, "tap", -3)
    assert (node.sent[0].topic, decode(node.sent[0].payload).metrics[0].name) == ("spBv1.0/G/NCMD/N", "Tap")
    without_datatype = bytes.fromhex("1208 0a03546170 50fd01 1801")
    heard = node.hear("spBv1.0/G/NDATA/N", without_datatype)
    assert heard == [("tap-status", REGULATOR, {"tap": -3, "remote": True}), ack(REGULATOR, "done")]


def test_a_setting_group_is_written_and_is_unknown_once_its_node_has_died():
    relay = "line.brk_college"
    node = Node(f"Group {relay} group channel=G/N\nGroup {relay} group-command channel=G/N")
    node.say("NBIRTH", "", 0, bd(0), Metric("Group", None, None, DataType.INT8, 1))
    node.command(relay, "group", 2)
    assert [(it.name, it.value) for it in decode(node.sent[0].payload).metrics] == [("Group", 2)]
    heard = node.say("NDATA", "", 1, Metric("Group", None, None, DataType.INT8, 2))
    assert heard == [status(relay, group=2), ack(relay, "done")]
    assert node.say("NDEATH", "", None, bd(0)) == [status(relay, group=0)]


REBORN = [status(A, state="closed", lockout=False), status(B, state="closed")]


def test_a_quiet_node_is_asked_before_it_is_doubted_and_its_answer_blinds_nobody(node):
    assert (node.wait(19), node.asks_for_rebirth) == ([], False)
    assert (node.wait(1), node.asks_for_rebirth) == ([], True)
    node.wait(4)
    assert node.be_born() == REBORN
    assert (node.wait(30), node.asks_for_rebirth) == ([], True)
    assert (node.wait(5), node.codes) == (UNKNOWN, ["gateway-offline"])


@pytest.mark.parametrize("answers", [True, False])
def test_after_a_death_that_does_not_match_a_command_waits_for_the_node_to_answer(node, answers):
    assert (node.say("NDEATH", "", None, bd(6)), node.asks_for_rebirth) == ([], True)
    assert (node.command(A, "open"), node.sent) == ([], [])
    if answers:
        node.say("NBIRTH", "", 0, bd(7))
        assert node.sent == []
        position, command = Metric("Pos", 1, None, DataType.INT32, 2), Metric("Cmd", 40, None, DataType.INT32)
        node.say("DBIRTH", "A", 1, position, Metric("Lockout", 10, None, DataType.BOOLEAN, False), command)
        assert [(m.alias, m.value) for m in decode(node.sent[0].payload).metrics] == [(40, 1)]
    else:
        assert (node.wait(5), node.sent) == ([*UNKNOWN, ack(A, "rejected")], [])


def test_a_command_that_waits_is_void_if_the_birth_shows_a_change(node):
    node.say("NBIRTH", "", 0, bd(7))
    node.command(A, "open")
    metrics = Metric("Pos", 1, None, DataType.INT32, 3), Metric("Cmd", 11, None, DataType.INT32)
    assert (node.say("DBIRTH", "A", 1, *metrics)[-1], node.sent) == (ack(A, "rejected"), [])


def test_a_device_that_is_left_out_of_a_rebirth_is_unknown(node):
    assert node.say("NBIRTH", "", 0, bd(7)) == []
    node.say("DBIRTH", "B", 1, Metric("Pos", 2, None, DataType.INT32, 2))
    assert node.wait(2) == [status(A, state="unknown")]


def test_a_busy_node_renews_its_positions_before_they_are_too_old():
    node, born_s = Node(max_status_age_s=12), [NOW_S]
    node.be_born()
    seq = 3
    for _ in range(60):
        node.say("DDATA", "B", seq, pos(2, 2))
        seq += 1
        assert node.wait(1) == []
        if node.asks_for_rebirth:
            assert node.be_born() == REBORN
            born_s, seq = [*born_s, node.now_s], 3
    assert born_s == [NOW_S + 4 * count for count in range(16)]


def test_an_empty_name_beside_an_alias_is_no_name(node):
    assert node.say("DDATA", "B", 3, Metric("", 2, None, DataType.INT32, 1)) == [status(B, state="open")]


def test_a_name_that_was_never_born_is_reported_and_the_point_that_it_may_be_is_unknown():
    node = Node(f"DATA/Pos {B} position double-point channel=G/N/B")
    node.say("NBIRTH", "", 0, bd(0))
    node.say("DBIRTH", "B", 1, Metric("DATA/Pos", None, None, DataType.INT32, 2))
    node.wait(6)
    heard = node.say("DDATA", "B", 2, Metric("Humidity", None, None, DataType.INT32, 1))
    assert (heard, node.codes, node.asks_for_rebirth) == ([], ["gateway-rebirth"], True)
    heard = node.say("DDATA", "B", 3, Metric("Pos", None, None, DataType.INT32, 1))
    assert (heard, node.codes) == ([status(B, state="unknown")], ["gateway-rebirth"])


def test_a_payload_that_was_too_large_breaks_the_thread(node):
    assert node.hear("spBv1.0/G/DDATA/N/B", b"", is_too_large=True) == UNKNOWN
    assert "too large" in node.notices[0].text


def instance(name, *members, **fields):
    return Metric(name, datatype=DataType.TEMPLATE, members=members, **fields)


def test_members_of_templates_are_read_and_written():
    node = Node(f"SW/Io/Pos {B} position double-point channel=G/N\nSW/Cmd {B} command double-command channel=G/N")
    position, command = Metric("Pos", None, None, DataType.INT32, 2), Metric("Cmd", None, None, DataType.UINT8, 0)
    born = instance("SW", instance("Io", position), command, alias=4, template="Switch")
    assert node.say("NBIRTH", "", 0, bd(0), born) == [status(B, state="closed")]
    node.command(B, "open")
    write = Metric("Cmd", None, NOW_MS, DataType.UINT8, 1)
    assert decode(node.sent[0].payload).metrics == (
        instance(None, write, alias=4, timestamp_ms=NOW_MS, template="Switch"),
    )
    moved = instance("Io", Metric("Pos", None, None, DataType.INT32, 1))
    assert node.say("NDATA", "", 1, instance(None, moved, alias=4)) == [status(B, state="open"), ack(B, "done")]
    assert node.say("NDATA", "", 2, instance(None, command, alias=4)) == []
    for seq, spoilt in enumerate([instance(None, command, alias=4, quality=0), Metric(alias=4)], 3):
        assert node.say("NDATA", "", seq, spoilt) == [status(B, state="unknown")]


def test_a_whole_template_that_is_mapped_as_a_point_is_reported():
    node = Node(f"SW {B} position double-point channel=G/N")
    node.say("NBIRTH", "", 0, bd(0), instance("SW", Metric("Pos", None, None, DataType.INT32, 2)))
    assert node.codes == ["gateway-missing-point"]
