"""The codec against a second description of the payload, and against Eclipse Tahu's JavaScript codec."""

import gzip
import json
import subprocess
import zlib
from contextlib import suppress

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from hypothesis import given
from hypothesis import strategies as st

from gridmend.gateways.sparkplug.codec import MAX_INFLATED_BYTES, CodecError, DataType, Metric, Payload, decode, encode
from tests.support.outside import npm_package, program

# Field numbers and types from chapter 6 of the specification. A star marks a repeated field.
LAYOUT = {
    "PropertyValue": "type:uint32:1 is_null:bool:2 int_value:uint32:3 string_value:string:8",
    "PropertySet": "*keys:string:1 *values:PropertyValue:2",
    "Metric": "name:string:1 alias:uint64:2 timestamp:uint64:3 datatype:uint32:4 is_historical:bool:5 "
    "is_transient:bool:6 is_null:bool:7 properties:PropertySet:9 int_value:uint32:10 long_value:uint64:11 "
    "float_value:float:12 double_value:double:13 boolean_value:bool:14 string_value:string:15 bytes_value:bytes:16",
    "Payload": "timestamp:uint64:1 *metrics:Metric:2 seq:uint64:3 uuid:string:4 body:bytes:5",
}


def library_class():
    field_types = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="sparkplug.proto", syntax="proto2")
    for message, fields in LAYOUT.items():
        described = file.message_type.add(name=message)
        for name, kind, number in (field.split(":") for field in fields.split()):
            label = field_types.LABEL_REPEATED if name.startswith("*") else field_types.LABEL_OPTIONAL
            typed = {"type_name": f".{kind}"} if kind in LAYOUT else {"type": f"TYPE_{kind.upper()}"}
            described.field.add(name=name.lstrip("*"), number=int(number), label=label, **typed)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


Library = library_class()
VALUES = {
    DataType.INT8: ("int_value", st.integers(-128, 127)),
    DataType.INT16: ("int_value", st.integers(-(2**15), 2**15 - 1)),
    DataType.INT32: ("int_value", st.integers(-(2**31), 2**31 - 1)),
    DataType.UINT32: ("int_value", st.integers(0, 2**32 - 1)),
    DataType.INT64: ("long_value", st.integers(-(2**63), 2**63 - 1)),
    DataType.UINT64: ("long_value", st.integers(0, 2**64 - 1)),
    DataType.FLOAT: ("float_value", st.floats(-(2.0**100), 2.0**100, width=32)),
    DataType.DOUBLE: ("double_value", st.floats(allow_nan=False)),
    DataType.BOOLEAN: ("boolean_value", st.booleans()),
    DataType.STRING: ("string_value", st.text()),
}
COUNTS = st.none() | st.integers(0, 2**64 - 1)
METRICS = st.sampled_from(list(VALUES)).flatmap(
    lambda datatype: st.builds(
        Metric,
        name=st.none() | st.text(min_size=1),
        alias=COUNTS,
        timestamp_ms=COUNTS,
        datatype=st.just(datatype),
        value=st.none() | VALUES[datatype][1],
        is_historical=st.booleans(),
        quality=st.sampled_from([None, 0, 192, 500]),
    )
)


def in_library(payload):
    message = Library(timestamp=payload.timestamp_ms, seq=payload.seq)
    for metric in payload.metrics:
        field, value = VALUES[metric.datatype][0], metric.value
        if value is not None and field in ("int_value", "long_value"):
            value %= 2**32 if field == "int_value" else 2**64
        quality = {"keys": ["Quality"], "values": [{"type": 3, "int_value": metric.quality}]}
        message.metrics.add(
            name=metric.name,
            alias=metric.alias,
            timestamp=metric.timestamp_ms,
            datatype=metric.datatype,
            is_historical=metric.is_historical or None,
            is_null=value is None or None,
            properties=None if metric.quality is None else quality,
            **{field: value},
        )
    return message


@given(st.builds(Payload, COUNTS, st.lists(METRICS, max_size=4).map(tuple), COUNTS))
def test_both_directions_agree_with_the_protobuf_library(payload):
    assert decode(in_library(payload).SerializeToString()) == payload
    assert Library.FromString(encode(payload)) == in_library(payload)


@pytest.mark.parametrize(
    "properties",
    [
        {"keys": ["Quality"], "values": [{"type": 12, "string_value": "Good"}]},
        {"keys": ["Quality"], "values": [{"type": 3, "is_null": True}]},
        {"keys": ["engUnit", "Quality"], "values": [{"type": 3, "int_value": 192}]},
    ],
)
def test_a_quality_that_cannot_be_read_is_bad(properties):
    data = Library(metrics=[{"boolean_value": True, "properties": properties}]).SerializeToString()
    assert decode(data).metrics[0].quality == 0


def test_a_payload_cut_inside_a_metric_is_refused():
    data = Library(metrics=[{"name": "Position", "double_value": 1.5}]).SerializeToString()
    for size in range(1, len(data)):
        with pytest.raises(CodecError):
            decode(data[:size])


@given(st.binary(max_size=40))
def test_any_bytes_give_a_payload_or_the_codecs_own_error(data):
    with suppress(CodecError):
        assert len(decode(bytes([0x12, len(data)]) + data).metrics) == 1


@pytest.mark.parametrize(
    ("datatype", "value"),
    [(DataType.BOOLEAN, 1), (DataType.INT8, 0x81), (DataType.UINT8, -1), (DataType.INT32, 1.5), (None, 1)],
)
def test_a_value_is_never_bent_to_its_datatype(datatype, value):
    with pytest.raises(CodecError):
        encode(Payload(metrics=(Metric(datatype=datatype, value=value),)))


def tahu(script, given):
    head = "const tahu = require(process.argv[1]).get('spBv1.0'), given = JSON.parse(process.argv[2]);"
    command = [program("node"), "-e", head + script, npm_package("sparkplug-payload"), json.dumps(given)]
    return subprocess.run(command, capture_output=True, check=True, timeout=60).stdout


def test_it_reads_a_birth_that_tahu_made():
    stale = {"engUnit": {"type": "String", "value": "kW"}, "Quality": {"type": "Int32", "value": 500}}
    table = {"numOfColumns": 1, "columns": ["a"], "types": ["String"], "rows": [["b"]]}
    metrics = [
        {"name": "bdSeq", "type": "Int64", "value": 255},
        {"name": "Tap", "alias": 300, "type": "Int16", "value": -7, "timestamp": 1_700_000_000_123},
        {"name": "Leistung ü", "type": "Float", "value": 1.5, "properties": stale},
        {"name": "Pos", "type": "Boolean", "value": False, "isHistorical": True},
        {"name": "Gone", "type": "Int32", "value": None, "isNull": True},
        {"name": "Table", "type": "DataSet", "value": table},
    ]
    birth = {"timestamp": 1_700_000_000_999, "seq": 200, "uuid": "x", "metrics": metrics}
    assert decode(tahu("process.stdout.write(tahu.encodePayload(given))", birth)) == Payload(
        1_700_000_000_999,
        (
            Metric("bdSeq", datatype=DataType.INT64, value=255),
            Metric("Tap", 300, 1_700_000_000_123, DataType.INT16, -7),
            Metric("Leistung ü", datatype=DataType.FLOAT, value=1.5, quality=500),
            Metric("Pos", datatype=DataType.BOOLEAN, value=False, is_historical=True),
            Metric("Gone", datatype=DataType.INT32),
            Metric("Table", datatype=16),
        ),
        200,
    )


def test_tahu_reads_our_commands():
    ours = Payload(5, (Metric("Tap", None, 5, DataType.INT32, -7), Metric(None, 9, 5, DataType.BOOLEAN, False)))
    script = """const {metrics} = tahu.decodePayload(Buffer.from(given, 'hex'));
        console.log(JSON.stringify(metrics.map(m => [m.name || Number(m.alias), m.type, m.value])))"""
    assert json.loads(tahu(script, encode(ours).hex())) == [["Tap", "Int32", -7], [9, "Boolean", False]]


def compressed(body, **outer):
    return Library(uuid="SPBV1.0_COMPRESSED", body=body, **outer).SerializeToString()


@pytest.mark.parametrize("compress", [gzip.compress, zlib.compress])
def test_a_compressed_payload_is_read_with_its_sequence_number_inside_or_outside(compress):
    metrics = (Metric("Pos", datatype=DataType.INT32, value=2),)
    assert decode(compressed(compress(encode(Payload(5, metrics, 7))))) == Payload(5, metrics, 7)
    assert decode(compressed(compress(encode(Payload(5, metrics))), seq=7)) == Payload(5, metrics, 7)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (compressed(gzip.compress(bytes(MAX_INFLATED_BYTES + 1))), "once it is uncompressed"),
        (compressed(gzip.compress(b"abc" * 99)[:-9]), "cut short"),
        (compressed(b"plain"), "neither GZIP nor DEFLATE"),
        (compressed(gzip.compress(compressed(b""))), "twice"),
        (b'{"seq": 1, "metrics": []}', "it is JSON"),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_a_payload_that_cannot_be_unpacked_is_refused_with_the_cause(data, cause):
    with pytest.raises(CodecError, match=cause):
        decode(data)


@pytest.mark.parametrize("kind", ["UInt32", "Int32", "Int64", "UInt8"])
def test_tahu_reads_a_value_that_is_written_in_the_field_of_its_birth(kind):
    birth = {"metrics": [{"name": "Cmd", "type": kind, "value": 0}]}
    (born,) = decode(tahu("process.stdout.write(tahu.encodePayload(given))", birth)).metrics
    command = encode(Payload(metrics=(Metric("Cmd", datatype=born.datatype, value=2, wire_field=born.wire_field),)))
    script = "console.log(Number(tahu.decodePayload(Buffer.from(given, 'hex')).metrics[0].value))"
    assert json.loads(tahu(script, command.hex())) == 2
