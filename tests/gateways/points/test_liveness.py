"""What proves that a gateway is alive, and what does not."""

import json

import pytest

from gridmend.gateways import Packet
from tests.support.dialects import Edge, ack, network_with, status

SW, TIE = "line.sw_hill", "line.tie_mill"
CHANNEL = 'dialect = "points"\n[channels.rtu]\ntopic = "rtu/{point}"\ncommand_topic = "set/{point}"\n'
WILL, ONLINE = 'will_topic = "lwt"\nwill_payload = "gone"\n', 'will_topic = "lwt"\nonline_payload = "up"\n'
POINTS = f"sw {SW} position single-point\ntie {TIE} position single-point\nc {SW} command single-command"
UNKNOWN = [status(SW, state="unknown"), status(TIE, state="unknown")]
CLOSED = [status(SW, state="closed")]


def reporting(keys):
    """Its gateway is alive, and has its points retained."""
    edge = Edge(network_with(CHANNEL + keys, POINTS))
    edge.hear("lwt", "up", may_be_replay=True)
    assert edge.hear("rtu/sw", "1", may_be_replay=True) == CLOSED
    edge.hear("rtu/tie", "0", may_be_replay=True)
    return edge


@pytest.mark.parametrize("farewell", ["gone", "Server is shutting down.", "", b"\xff"])
def test_anything_but_the_online_payload_means_offline(farewell):
    edge = reporting(ONLINE)
    assert edge.hear("lwt", farewell, may_be_replay=True) == UNKNOWN
    assert edge.command(SW, "open") == [ack(SW, "rejected")]
    assert edge.hear("rtu/sw", "1") == []
    assert (edge.hear("lwt", " UP\n", may_be_replay=True), edge.dialect.offline) == (CLOSED, set())


def test_an_online_payload_may_be_part_of_a_json_object():
    edge = Edge(network_with(CHANNEL + 'will_topic = "lwt"\nonline_payload = { state = "up", ok = true }', POINTS))
    assert edge.hear("lwt", {"state": "up", "ok": False}) == UNKNOWN
    edge.hear("lwt", {"state": "up", "ok": True, "time": 5})
    assert edge.hear("rtu/sw", "1") == CLOSED


def test_with_only_a_will_any_other_live_message_voids_the_points_until_they_report():
    edge = reporting(WILL)
    assert edge.hear("lwt", "hello", retain=True) == []
    assert edge.hear("lwt", "Server is shutting down.") == UNKNOWN
    assert edge.hear("rtu/sw", "1", retain=True) == []
    assert edge.hear("rtu/sw", "1", may_be_replay=True) == CLOSED


@pytest.mark.parametrize("keys", [WILL, ONLINE])
@pytest.mark.parametrize("is_new_process", [False, True])
def test_being_offline_outlasts_a_connection_and_a_process(keys, is_new_process):
    edge = reporting(keys)
    edge.hear("lwt", "gone")
    offline = edge.dialect.offline
    edge = Edge(network_with(CHANNEL + keys, POINTS)) if is_new_process else edge
    assert edge.connect(offline if is_new_process else ()) == UNKNOWN
    assert edge.hear("lwt", "up", retain=True) + edge.hear("rtu/sw", "1", retain=True) == []
    assert edge.hear("rtu/sw", "0", may_be_replay=True) == [status(SW, state="open")]


@pytest.mark.parametrize("keys", [WILL, ONLINE, "max_silence_s = 60"])
def test_what_a_bridge_sends_again_does_not_bring_a_gateway_back(keys):
    edge = reporting(keys)
    assert edge.hear("lwt", "gone") + edge.wait(60) == UNKNOWN
    for _ in range(2):
        for topic, payload in (("rtu/tie", "0"), ("lwt", "up"), ("rtu/sw", "1")):
            assert edge.hear(topic, payload, may_be_replay=True) == []
        edge.wait(30)
    assert edge.hear("rtu/sw", "1", may_be_replay=True) == []
    assert edge.hear("rtu/tie", "1", may_be_replay=True) == [*CLOSED, status(TIE, state="closed")]


def test_a_last_change_that_a_bridge_delivers_after_the_will_proves_nothing():
    edge = reporting(WILL)
    edge.hear("lwt", "gone", may_be_replay=True)
    assert (edge.hear("rtu/sw", "0", may_be_replay=True), edge.dialect.offline) == ([], {"rtu"})


@pytest.mark.parametrize(
    ("keys", "proof", "is_retained"), [(ONLINE, ("lwt", "up"), True), ("max_silence_s = 60", ("rtu/tie", "0"), False)]
)
def test_retained_values_wait_for_the_proof_that_the_channel_can_give(keys, proof, is_retained):
    edge = Edge(network_with(CHANNEL + keys, POINTS))
    assert edge.hear("rtu/sw", "1", retain=True) + edge.wait(30) == []
    assert (edge.hear(*proof, retain=is_retained)[:1], edge.native[0].retain) == (CLOSED, True)


NEURON = 'dialect = "points"\n[channels.n]\ntopic = "up"\nvalue = "values.{point}"\n'
TAGGED = f"pos {SW} position single-point\ntag {SW} tagged single-point"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('errors = "bad.tags"', {"values": {"pos": 1}, "bad": {"tags": {"tag": 3002}}}),
        ('errors = "bad"', {"bad": ["other", "tag"]}),
        ('errors = "bad"', {"values": {"tag": 0}, "bad": [{"name": "tag", "error": 1}]}),
        ("", {"values": {}, "errors": {"tag": 3002}}),
    ],
)
def test_a_tag_that_the_gateway_cannot_read_counts_as_hung(keys, message):
    edge = Edge(network_with(NEURON + keys, TAGGED))
    assert edge.hear("up", {"values": {"pos": 1, "tag": 0}, "errors": {}}) == [status(SW, state="closed", tagged=False)]
    assert (edge.hear("up", message)[0][2]["tagged"], edge.codes) == (True, ["gateway-point-error"])


@pytest.mark.parametrize(
    ("message", "blinds"),
    [
        ({"tags": [{"name": "tag", "value": 1}]}, True),
        ({"values": [{"tag": 1}]}, True),
        ('{"values": {"ta', True),
        ("<values/>", True),
        (b"\x08\x96", True),
        ({"uptime": 5}, False),
    ],
)
def test_a_message_in_another_format_is_reported_and_voids_what_it_may_have_changed(message, blinds):
    edge = Edge(network_with(NEURON, TAGGED))
    edge.hear("up", {"values": {"pos": 1, "tag": 0}})
    assert (edge.hear("up", {"values": {"other": 1}}), edge.codes) == ([], [])
    assert edge.hear("up", message) == [status(SW, state="unknown", tagged=True)] * blinds
    assert edge.codes == ["gateway-unreadable"]


def test_channels_of_two_shapes_may_share_a_topic():
    table = NEURON + '[channels.list]\ntopic = "up"\nitems = "list"\nid = "id"\nvalue = "v"'
    edge = Edge(
        network_with(table, f"a {SW} position single-point channel=n\nb {TIE} position single-point channel=list")
    )
    assert (edge.hear("up", {"values": {"a": 1}}), edge.codes) == (CLOSED, [])


@pytest.mark.parametrize(
    ("keys", "gaps_s", "codes"),
    [
        ("", [10, 10.2, 9.9, 10, 10], ["gateway-slow"]),
        ("interval_s = 10", [10, 10.2, 9.9, 10, 10], ["gateway-interval"]),
        ("", [1] * 5, ["gateway-interval"]),
        ("", [60, 17, 43, 60, 60, 60], []),
    ],
)
def test_the_real_interval_is_measured_and_compared_with_the_time_outs(keys, gaps_s, codes):
    edge, notices = Edge(network_with(NEURON + keys, TAGGED)), []
    for gap_s in [0, *gaps_s]:
        edge.wait(gap_s)
        edge.hear("up", {"values": {"pos": 1}})
        notices += edge.notices
    assert [notice.code for notice in notices] == codes
    assert all(f"every {max(gaps_s):.1f} s" in notice.text for notice in notices)


@pytest.mark.parametrize(("interval_s", "result"), [(0, "rejected"), (10, "accepted")])
def test_a_selection_that_is_confirmed_in_the_next_batch_is_in_time(interval_s, result):
    points = f"{POINTS}\nsel {SW} select single-command\nok {SW} selected single-point"
    edge = Edge(network_with(CHANNEL + f"interval_s = {interval_s}", points))
    edge.command(SW, "close")
    assert edge.wait(10.5) + edge.hear("rtu/ok", "1") == [ack(SW, result)]
    assert [(it.topic, it.expires_s - edge.now_s) for it in edge.commands] == [("set/c", 9.5)] * bool(interval_s)


def test_retained_points_are_read_together_so_that_no_tag_is_hung_in_passing():
    edge = Edge(network_with(CHANNEL, TAGGED))
    stored = [Packet("rtu/pos", b"1", retain=True), Packet("rtu/tag", b"0", retain=True)]
    (packet,) = edge.dialect.receive_stored(stored, edge.now_s).native
    assert json.loads(packet.payload).items() >= {"state": "closed", "tagged": False}.items()
