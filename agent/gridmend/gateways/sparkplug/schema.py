"""The fields of Sparkplug B's payload that a switching host needs, described to the protobuf library.

The numbers are those of chapter 6 of the specification. Text is taken as bytes, so that one name in a wrong encoding
does not spoil a whole birth.
"""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_SCALARS = {"int": "uint32", "long": "uint64", "float": "float", "double": "double", "bool": "bool", "text": "bytes"}
_Fields = dict[str, tuple[int, str]]  # a type in brackets is repeated


def _values(first: int) -> _Fields:
    return {f"as_{name}": (number, kind) for number, (name, kind) in enumerate(_SCALARS.items(), first)}


_MESSAGES: dict[str, _Fields] = {
    "Payload": {
        "timestamp": (1, "uint64"),
        "metrics": (2, "[Metric]"),
        "seq": (3, "uint64"),
        "uuid": (4, "bytes"),
        "body": (5, "bytes"),
    },
    "Metric": {
        "name": (1, "bytes"),
        "alias": (2, "uint64"),
        "timestamp": (3, "uint64"),
        "datatype": (4, "uint32"),
        "is_historical": (5, "bool"),
        "is_null": (7, "bool"),
        "properties": (9, "Properties"),
        **_values(first=10),
        "as_template": (18, "Template"),
    },
    "Properties": {"keys": (1, "[bytes]"), "values": (2, "[Property]")},
    "Property": {"type": (1, "uint32"), "is_null": (2, "bool"), **_values(first=3)},
    "Template": {"metrics": (2, "[Metric]"), "reference": (4, "bytes"), "is_definition": (5, "bool")},
}


def _payload_class() -> Any:
    file = descriptor_pb2.FileDescriptorProto(name="gridmend-sparkplug", syntax="proto2")
    for message, fields in _MESSAGES.items():
        described: Any = file.message_type.add(name=message)
        if "as_int" in fields:
            described.oneof_decl.add(name="value")
        for name, (number, spelt) in fields.items():
            kind = spelt.strip("[]")
            described.field.add(
                name=name,
                number=number,
                label="LABEL_OPTIONAL" if kind == spelt else "LABEL_REPEATED",
                oneof_index=0 if name.startswith("as_") else None,
                **({"type_name": f".{kind}"} if kind in _MESSAGES else {"type": f"TYPE_{kind.upper()}"}),
            )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Payload"))


WirePayload = _payload_class()
