import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmend.messages.inbound import SwitchStatus, SwitchTrip
from gridmend.messages.outbound import Command
from gridmend.messages.wire import INBOUND, MessageError, parse_inbound, parse_outbound, payload_of, topic_of

TS = "2026-03-01T12:00:00Z"


def parse(topic, payload):
    text = payload if isinstance(payload, bytes) else json.dumps({"ts": TS} | payload).encode()
    return parse_inbound("north", f"gridmend/north/{topic}", text)


def test_defaults_letter_case_and_unknown_fields():
    trip = parse("switch-trip/Line.Rec1", {"vendor": {"x": 1}, "device": "line.other", "id": 7})
    assert trip == SwitchTrip(ts=TS, id="7", device="line.rec1", lockout=True, cause="fault")


def test_a_field_that_is_left_out_stays_out():
    status = parse("switch-status/line.a", {"tagged": True})
    assert json.loads(payload_of(status)) == {"ts": TS, "tagged": True}


@pytest.mark.parametrize("ts", ["2026-03-01T13:00:00+01:00", "2026-03-01t12:00:00.000000001z", "2026-03-01 12:00:00Z"])
def test_the_spellings_of_rfc_3339(ts):
    assert parse("switch-trip/line.a", {"ts": ts}).ts_s == 1772366400


@pytest.mark.parametrize(
    ("topic", "payload", "cause"),
    [
        ("switch-trip/line.a", b"", "empty"),
        ("switch-trip/line.a", b"\xff\xfe\x00", "not JSON"),
        ("switch-trip/line.a", b"[]", "not a JSON object"),
        ("switch-trip/line.a", b"[" * 10_000, "not JSON"),
        ("switch-trip/line.a", b" " * 20_000, "the limit is 16384"),
        ("switch-trip/line.a", b'{"a":' * 17 + b"1" + b"}" * 17, "nested more than 16"),
        ("switch-trip/line.a", b"{}", "ts: Field required"),
        ("switch-trip/line.a", {"ts": 1772366400}, "RFC 3339"),
        ("switch-trip/line.a", {"ts": "2026-03-01T12:00:00"}, "timezone"),
        ("switch-trip/line.a", {"lockout": "perhaps"}, "lockout"),
        ("switch-status/line.a", {"state": "ajar"}, "state"),
        ("measurement/line.a", {"p_kw": float("nan")}, "not JSON"),
        ("measurement/line.a", {"p_kw": "inf"}, "p_kw"),
        ("operator", {"action": "approve", "by": "kim"}, "approve needs plan_id"),
        ("operator", {"action": "pause"}, "by: Field required"),
        ("operator/line.a", {}, "names no device"),
        ("switch-trip", {}, "must name a device"),
        ("command/line.a", {}, "followed by one of"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_malformed_message_is_refused_with_its_cause(topic, payload, cause):
    with pytest.raises(MessageError, match=cause):
        parse(topic, payload)


@pytest.mark.parametrize("device", ["line.sw#1", "line.a+b", "line.a/b", "line.brücke"])
def test_any_device_name_survives_a_topic(device):
    status = SwitchStatus(ts=TS, device=device, state="open")
    command = Command(ts=TS, command_id="c", plan_id="p", step=1, device=device, action="open", expires_at=TS)
    assert not set("#+") & set(topic_of("north", command))
    assert parse_inbound("north", topic_of("north", status), payload_of(status)) == status
    assert parse_outbound("north", topic_of("north", command), payload_of(command)) == command


FIELDS = sorted({field for model in INBOUND.values() for field in model.model_fields})
VALUES = st.recursive(st.none() | st.booleans() | st.integers() | st.floats() | st.text(), st.lists, max_leaves=3)


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.sampled_from(sorted(INBOUND)), st.dictionaries(st.sampled_from(FIELDS), VALUES, max_size=3))
def test_whatever_is_accepted_can_be_written_and_read_again(kind, fields):
    try:
        message = parse(kind if kind == "operator" else f"{kind}/line.a", fields)
    except MessageError:
        return
    assert parse_inbound("north", topic_of("north", message), payload_of(message)) == message
