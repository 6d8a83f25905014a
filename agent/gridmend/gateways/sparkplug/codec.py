"""Sparkplug B payloads to and from plain values."""

import zlib
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any

from google.protobuf.message import DecodeError

from gridmend.gateways.sparkplug.schema import WirePayload
from gridmend.grid.gateway import Raw

GOOD, BAD = 192, 0  # the Quality property
MAX_INFLATED_BYTES = 4 * 2**20
_COMPRESSED = b"SPBV1.0_COMPRESSED"
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class DataType(IntEnum):
    INT8 = 1
    INT16 = 2
    INT32 = 3
    INT64 = 4
    UINT8 = 5
    UINT16 = 6
    UINT32 = 7
    UINT64 = 8
    FLOAT = 9
    DOUBLE = 10
    BOOLEAN = 11
    STRING = 12
    TEXT = 14
    UUID = 15  # the last of the single values
    TEMPLATE = 19


_SIGNED_BITS: dict[int, int] = {DataType.INT8: 8, DataType.INT16: 16, DataType.INT32: 32, DataType.INT64: 64}
_UNSIGNED_BITS: dict[int, int] = {DataType.UINT8: 8, DataType.UINT16: 16, DataType.UINT32: 32, DataType.UINT64: 64}


class CodecError(ValueError):
    """The bytes are no Sparkplug payload, or the value does not fit its datatype."""


@dataclass(frozen=True, slots=True)
class Metric:
    name: str | None = None
    alias: int | None = None
    timestamp_ms: int | None = None
    datatype: int | None = None
    value: Raw | None = None  # None if it is null, or not a scalar
    is_historical: bool = False
    quality: int | None = None  # None counts as good
    members: "tuple[Metric, ...] | None" = None  # of a template's instance
    template: str | None = None  # the name of that template
    wire_field: str | None = field(default=None, compare=False)  # not every node uses the one that its datatype has


@dataclass(frozen=True, slots=True)
class Payload:
    timestamp_ms: int | None = None
    metrics: tuple[Metric, ...] = ()
    seq: int | None = None


def with_sign(value: Raw | None, datatype: int | None) -> Raw | None:
    """Integers travel unsigned, and data messages leave the datatype to the birth."""
    bits = _SIGNED_BITS.get(datatype or 0)
    if bits is None or type(value) is not int:
        return value
    half = 1 << (bits - 1)
    return (value + half) % (2 * half) - half


def decode(data: bytes) -> Payload:
    outer = wire = _parsed(data)
    if outer.uuid == _COMPRESSED:
        wire = _parsed(_inflated(outer.body))
        if wire.uuid == _COMPRESSED:
            raise CodecError("it is compressed twice")
    payload = Payload(_given(wire, "timestamp"), tuple(map(_metric, wire.metrics)), _given(wire, "seq"))
    return replace(payload, seq=_given(outer, "seq")) if payload.seq is None else payload


def _parsed(data: bytes) -> Any:
    try:
        return WirePayload.FromString(data)
    except DecodeError:
        is_json = data.lstrip().startswith((b"{", b"["))
        raise CodecError("it is JSON, not protobuf" if is_json else "it is cut short, or not protobuf") from None


def _inflated(body: bytes) -> bytes:
    inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
    try:
        data = inflater.decompress(body, MAX_INFLATED_BYTES + 1)
    except zlib.error:
        raise CodecError("its compressed body is damaged, or neither GZIP nor DEFLATE") from None
    if len(data) > MAX_INFLATED_BYTES:
        raise CodecError(f"it has more than {MAX_INFLATED_BYTES} bytes once it is uncompressed")
    if not inflater.eof:
        raise CodecError("its compressed body is cut short")
    return data


def _given(wire: Any, name: str) -> Any:
    return getattr(wire, name) if wire.HasField(name) else None


def _metric(wire: Any) -> Metric:
    datatype, wire_field, template = _given(wire, "datatype"), wire.WhichOneof("value"), wire.as_template
    is_instance = wire_field == "as_template" and not (template.is_definition or wire.is_null)
    return Metric(
        name=wire.name.decode(errors="replace") or None,  # some nodes send an empty name beside an alias
        alias=_given(wire, "alias"),
        timestamp_ms=_given(wire, "timestamp"),
        datatype=datatype,
        value=with_sign(_scalar(wire), datatype),
        is_historical=wire.is_historical,
        quality=_quality(wire.properties),
        members=tuple(map(_metric, template.metrics)) if is_instance else None,
        template=template.reference.decode(errors="replace") or None,
        wire_field=wire_field,
    )


def _scalar(wire: Any) -> Raw | None:
    name = wire.WhichOneof("value")
    if wire.is_null or name in (None, "as_template"):
        return None
    value: Raw | bytes = getattr(wire, name)
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _quality(properties: Any) -> int | None:
    """A Quality that cannot be read is bad."""
    keys = [key.lower() for key in properties.keys]
    if b"quality" not in keys:
        return None
    quality = _scalar(properties.values[keys.index(b"quality")]) if len(keys) == len(properties.values) else None
    return quality if type(quality) is int else BAD


def encode(payload: Payload) -> bytes:
    metrics = [_wire_fields(metric) for metric in payload.metrics]
    return bytes(WirePayload(timestamp=payload.timestamp_ms, metrics=metrics, seq=payload.seq).SerializeToString())


def _wire_fields(metric: Metric) -> dict[str, object]:
    fields: dict[str, object] = {
        "name": None if metric.name is None else metric.name.encode(),
        "alias": metric.alias,
        "timestamp": metric.timestamp_ms,
        "datatype": metric.datatype,
        "is_historical": metric.is_historical or None,
    }
    if metric.quality is not None:
        fields["properties"] = {"keys": [b"Quality"], "values": [{"type": DataType.INT32, "as_int": metric.quality}]}
    if metric.members is not None:
        members, reference = list(map(_wire_fields, metric.members)), metric.template and metric.template.encode()
        return fields | {"as_template": {"metrics": members, "reference": reference, "is_definition": False}}
    if metric.value is None:
        return fields | {"is_null": True}
    return fields | _wire_value(metric.value, metric.datatype or 0, metric.wire_field)


def _wire_value(value: Raw, datatype: int, wire_field: str | None) -> dict[str, object]:
    """Nothing is converted that could change its meaning: a double command's 1, open, must not arrive as true."""
    if datatype in (DataType.STRING, DataType.TEXT) and isinstance(value, str):
        return {"as_text": value.encode()}
    if datatype == DataType.BOOLEAN and isinstance(value, bool):
        return {wire_field: int(value)} if wire_field in ("as_int", "as_long") else {"as_bool": value}
    if datatype in (DataType.FLOAT, DataType.DOUBLE) and not isinstance(value, str):
        usual = "as_float" if datatype == DataType.FLOAT else "as_double"
        name = wire_field if wire_field in ("as_float", "as_double") else usual
        if name == "as_double" or abs(value) < 3e38:
            return {name: float(value)}
    if (bits := _SIGNED_BITS.get(datatype) or _UNSIGNED_BITS.get(datatype)) and isinstance(value, int):
        lowest = -(1 << (bits - 1)) if datatype in _SIGNED_BITS else 0
        if lowest <= value < lowest + (1 << bits):
            is_short = wire_field == "as_int" and 0 <= value < 2**32 if bits == 64 else wire_field != "as_long"
            return {"as_int": value % 2**32} if is_short else {"as_long": value % 2**64}
    raise CodecError(f"{value!r} does not fit the Sparkplug datatype {datatype}")
