"""Writing commands to points."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmend.gateways import Packet
from tests.support.dialects import NOW_MS, Edge, ack, network_with, status

SW, OTHER, REGULATOR = "line.tie_docks", "line.sw_docks", "transformer.orchard_reg"
BARE = 'dialect = "points"\n[channels.rtu]\ntopic = "rtu/{point}"\ncommand_topic = "rtu/{point}/set"\n'
DIRECT = f"pos {SW} position double-point\ncmd {SW} command double-command\nother {OTHER} position double-point\n"
SELECTED = DIRECT + f"sel {SW} select double-command\nok {SW} selected single-point\n"
SELECT, CLOSE = Packet("rtu/sel/set", b"2"), Packet("rtu/cmd/set", b"2")


def test_the_reported_position_is_the_acknowledgement():
    edge = Edge(network_with(BARE, DIRECT))
    assert (edge.command(SW, "close"), edge.sent) == ([], [Packet("rtu/cmd/set", b"2", qos=0, retain=False)])
    assert edge.hear("rtu/pos", "1") == [status(SW, state="open")]
    assert edge.hear("rtu/other", "2") == [status(OTHER, state="closed")]
    assert edge.hear("rtu/pos", "0") == [ack(SW, "accepted")]
    assert edge.hear("rtu/pos", "2") == [status(SW, state="closed"), ack(SW, "done")]
    assert edge.hear("rtu/pos", "0") == [status(SW, state="unknown")]


def test_neither_a_retained_nor_an_older_position_acknowledges():
    edge = Edge(network_with(BARE + 'value = "v"\ntime = "t"\ntime_unit = "ms"', DIRECT))
    edge.command(SW, "close")
    assert edge.hear("rtu/pos", {"v": 2, "t": NOW_MS - 30_000}) == [status(SW, state="closed")]
    assert edge.hear("rtu/pos", {"v": 2, "t": NOW_MS}, retain=True) == [status(SW, state="closed")]


@given(st.text(min_size=1) | st.sampled_from(['x","v":1},{"id":"y', "{value}", "\\1"]))
def test_a_name_stays_data_in_a_template(name):
    table = """dialect = "points"
    [channels.out]
    command_topic = "write"
    command_payload = { "{point}" = "{value}", note = "{device} {point}", id = "{command_id}", until = "{expires_ms}" }
    """
    point = {"point": f"p{name}", "device": SW, "signal": "command", "map": "boolean-command"}
    edge = Edge(network_with(table, points=[point]))
    edge.command(SW, "close")
    expected = {f"p{name}": True, "note": f"{SW} p{name}", "id": "c1", "until": NOW_MS + 10_000}
    assert json.loads(edge.sent[0].payload) == expected


def test_open_and_close_may_be_pulses_on_points_of_their_own():
    maps = "[maps.trip]\nopen = true\n[maps.shut]\nclose = true"
    edge = Edge(network_with(BARE + maps, f"t {SW} command trip\nc {SW} command shut\nt2 {OTHER} command trip"))
    edge.command(SW, "close")
    assert edge.sent == [Packet("rtu/c/set", b"true")]
    assert (edge.command(OTHER, "close"), edge.sent) == ([ack(OTHER, "rejected")], [])


def test_a_tap_is_written_in_the_gateways_own_count():
    edge = Edge(network_with(BARE, f"t {REGULATOR} tap offset=-17\nw {REGULATOR} tap-command offset=-17"))
    edge.command(REGULATOR, "tap", 0)
    assert edge.sent == [Packet("rtu/w/set", b"17")]
    assert ack(REGULATOR, "done") not in edge.hear("rtu/t", "16")
    assert ack(REGULATOR, "done") in edge.hear("rtu/t", "17")


def test_a_device_without_command_points_is_commanded_natively():
    edge = Edge(network_with(BARE, DIRECT))
    edge.command(OTHER, "open")
    assert [packet.topic for packet in edge.sent] == [f"gridmend/millbrook/command/{OTHER}"]


def test_select_goes_first_where_nothing_confirms_it():
    edge = Edge(network_with(BARE, DIRECT + f"sel {SW} select double-command"))
    edge.command(SW, "close")
    assert edge.sent == [SELECT, CLOSE]


def test_operate_waits_for_a_new_confirmation_and_goes_once():
    edge = Edge(network_with(BARE, SELECTED))
    edge.hear("rtu/ok", "1")
    edge.command(SW, "close")
    sent = [edge.sent]
    for flag in "10101":
        edge.hear("rtu/ok", flag)
        sent.append(edge.sent)
    assert sent == [[SELECT], [], [], [CLOSE], [], []]


@pytest.mark.parametrize(
    ("trouble", "answers"),
    [
        (lambda edge: edge.wait(3), [ack(SW, "rejected")]),
        (lambda edge: edge.hear("rtu/other", "2")[1:], [ack(SW, "rejected")]),
        (lambda edge: edge.connect(), []),
        (lambda edge: edge.command(OTHER, "open"), []),
    ],
    ids=["time-out", "another switch moves", "reconnect", "next command"],
)
def test_a_selection_that_was_overtaken_never_operates(trouble, answers):
    edge = Edge(network_with(BARE, SELECTED))
    edge.hear("rtu/other", "1")
    edge.command(SW, "close")
    assert trouble(edge) == answers
    edge.hear("rtu/ok", "1")
    assert edge.sent == []


def test_no_operate_goes_out_after_the_command_expired():
    edge = Edge(network_with(BARE, SELECTED, select_timeout_s=60))
    edge.command(SW, "close")
    edge.wait(11)
    assert (edge.hear("rtu/ok", "1"), edge.sent) == ([ack(SW, "rejected")], [])


def test_a_gateways_answer_must_be_for_this_command():
    table = BARE + 'value = "v"\ncommand_id = "id"\n[maps.reply]\naccepted = true\nrejected = false'
    edge = Edge(network_with(table, DIRECT + f"reply {SW} result reply"))
    edge.command(SW, "close")
    assert edge.hear("rtu/reply", {"v": False, "id": "c0"}) + edge.hear("rtu/reply", {"v": True}) == []
    assert edge.hear("rtu/reply", {"v": True, "id": "c1"}) == [ack(SW, "accepted")]


@pytest.mark.parametrize(("position", "result"), [("1", "rejected"), ("0", "failed")])
def test_a_refusal_after_the_device_began_to_move_leaves_its_position_in_doubt(position, result):
    edge = Edge(network_with(BARE + "[maps.reply]\nrejected = 9", DIRECT + f"reply {SW} result reply"))
    edge.command(SW, "close")
    edge.hear("rtu/pos", position)
    assert edge.hear("rtu/reply", "9") == [ack(SW, result)]


def test_nothing_is_written_to_a_gateway_that_is_offline():
    edge = Edge(network_with(BARE + 'will_topic = "lwt"\nwill_payload = "0"', DIRECT))
    edge.hear("lwt", "0")
    assert (edge.command(SW, "close"), edge.sent) == ([ack(SW, "rejected")], [])


def test_a_setting_group_is_written_in_the_relays_own_count_and_confirmed_by_its_report():
    relay = "line.brk_college"
    edge = Edge(network_with(BARE, f"g {relay} group offset=1\nw {relay} group-command offset=1"))
    edge.command(relay, "group", 2)
    assert edge.sent == [Packet("rtu/w/set", b"1")]
    assert edge.hear("rtu/g", "0") == [status(relay, group=1)]
    assert edge.hear("rtu/g", "1") == [status(relay, group=2), ack(relay, "done")]
    assert edge.hear("rtu/g", "banana") == [status(relay, group=0)]
