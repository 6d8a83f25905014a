"""The part of Sparkplug B's protobuf payload that a switching host needs. Other fields are skipped."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

from gridmend.grid.gateway import Raw

GOOD, BAD = 192, 0  # the Quality property
_VARINT, _FIXED64, _BYTES, _FIXED32 = 0, 1, 2, 5  # protobuf's wire types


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


_SIGNED_BITS: dict[int, int] = {DataType.INT8: 8, DataType.INT16: 16, DataType.INT32: 32, DataType.INT64: 64}
_UNSIGNED_BITS: dict[int, int] = {DataType.UINT8: 8, DataType.UINT16: 16, DataType.UINT32: 32, DataType.UINT64: 64}
_Fields = dict[tuple[int, int], int | bytes]  # by field number and wire type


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
    fields = list(_fields(data))
    metrics = tuple(_metric(dict(_fields(_bytes(value)))) for key, value in fields if key == (2, _BYTES))
    return Payload(_integer(dict(fields), 1), metrics, _integer(dict(fields), 3))


def _metric(fields: _Fields) -> Metric:
    datatype, properties = _integer(fields, 4), fields.get((9, _BYTES))
    return Metric(
        name=_text(fields, 1),
        alias=_integer(fields, 2),
        timestamp_ms=_integer(fields, 3),
        datatype=datatype,
        value=None if _integer(fields, 7) else with_sign(_scalar(fields, first=10), datatype),
        is_historical=bool(_integer(fields, 5)),
        quality=None if properties is None else _quality(_bytes(properties)),
    )


def _scalar(fields: _Fields, first: int) -> Raw | None:
    """Metrics and properties both number their values int, long, float, double, boolean, string."""
    for offset, wire_type, layout in ((2, _FIXED32, "<f"), (3, _FIXED64, "<d")):
        if (packed := fields.get((first + offset, wire_type))) is not None:
            return float(struct.unpack(layout, _bytes(packed))[0])
    if (short := _integer(fields, first)) is not None:
        return short & 0xFFFFFFFF
    if (truth := _integer(fields, first + 4)) is not None:
        return bool(truth)
    long = _integer(fields, first + 1)
    return _text(fields, first + 5) if long is None else long


def _quality(property_set: bytes) -> int | None:
    """A Quality that cannot be read is bad."""
    fields = list(_fields(property_set))
    keys = [_bytes(value).lower() for key, value in fields if key == (1, _BYTES)]
    values = [_bytes(value) for key, value in fields if key == (2, _BYTES)]
    if b"quality" not in keys:
        return None
    if len(keys) != len(values):
        return BAD
    value = dict(_fields(values[keys.index(b"quality")]))
    quality = _scalar(value, first=3)
    return quality if type(quality) is int and not _integer(value, 2) else BAD


def _integer(fields: _Fields, number: int) -> int | None:
    value = fields.get((number, _VARINT))
    return value if isinstance(value, int) else None


def _text(fields: _Fields, number: int) -> str | None:
    value = fields.get((number, _BYTES))
    return value.decode(errors="replace") if isinstance(value, bytes) else None


def _bytes(value: int | bytes) -> bytes:
    if isinstance(value, int):
        raise TypeError("a varint where the wire type promised bytes")
    return value


def _fields(data: bytes) -> Iterator[tuple[tuple[int, int], int | bytes]]:
    at = 0
    while at < len(data):
        tag, at = _read_varint(data, at)
        number, wire_type = tag >> 3, tag & 7
        if number == 0 or wire_type not in (_VARINT, _FIXED64, _BYTES, _FIXED32):
            raise CodecError("it is not protobuf")
        if wire_type == _VARINT:
            value, at = _read_varint(data, at)
            yield (number, wire_type), value
            continue
        size, at = _read_varint(data, at) if wire_type == _BYTES else (8 if wire_type == _FIXED64 else 4, at)
        if at + size > len(data):
            raise CodecError("it is cut short")
        yield (number, wire_type), data[at : at + size]
        at += size


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for index, byte in enumerate(data[at : at + 10]):
        value |= (byte & 0x7F) << (7 * index)
        if byte < 0x80:
            return value & (2**64 - 1), at + index + 1
    raise CodecError("it is cut short, or not protobuf")


def encode(payload: Payload) -> bytes:
    metrics = b"".join(_field(2, _encoded_metric(metric)) for metric in payload.metrics)
    return _field(1, payload.timestamp_ms) + metrics + _field(3, payload.seq)


def _encoded_metric(metric: Metric) -> bytes:
    encoded = _field(1, None if metric.name is None else metric.name.encode()) + _field(2, metric.alias)
    encoded += _field(3, metric.timestamp_ms) + _field(4, metric.datatype) + _field(5, metric.is_historical or None)
    encoded += _field(7, metric.value is None or None)
    if metric.quality is not None:
        quality = _field(1, DataType.INT32) + _field(3, metric.quality)
        encoded += _field(9, _field(1, b"Quality") + _field(2, quality))
    return encoded if metric.value is None else encoded + _encoded_value(metric.value, metric.datatype or 0)


def _encoded_value(value: Raw, datatype: int) -> bytes:
    """Nothing is converted that could change its meaning: a double command's 1, open, must not arrive as true."""
    if datatype in (DataType.STRING, DataType.TEXT) and isinstance(value, str):
        return _field(15, value.encode())
    if datatype == DataType.BOOLEAN and isinstance(value, bool):
        return _field(14, int(value))
    if datatype == DataType.FLOAT and not isinstance(value, str) and abs(value) < 3e38:
        return _varint(12 << 3 | _FIXED32) + struct.pack("<f", value)
    if datatype == DataType.DOUBLE and not isinstance(value, str):
        return _varint(13 << 3 | _FIXED64) + struct.pack("<d", value)
    if (bits := _SIGNED_BITS.get(datatype) or _UNSIGNED_BITS.get(datatype)) and isinstance(value, int):
        lowest = -(1 << (bits - 1)) if datatype in _SIGNED_BITS else 0
        if lowest <= value < lowest + (1 << bits):
            return _field(11, value % 2**64) if bits == 64 else _field(10, value % 2**32)
    raise CodecError(f"{value!r} does not fit the Sparkplug datatype {datatype}")


def _field(number: int, value: int | bytes | None) -> bytes:
    if value is None:
        return b""
    if isinstance(value, bytes):
        return _varint(number << 3 | _BYTES) + _varint(len(value)) + value
    return _varint(number << 3 | _VARINT) + _varint(value)


def _varint(value: int) -> bytes:
    encoded = bytearray()
    while value > 0x7F:
        encoded.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*encoded, value])
