"""Messages to and from MQTT topics and payloads."""

from collections.abc import Mapping
from typing import TypeVar, get_args

from pydantic import ValidationError
from pydantic_core import from_json

from gridmend.messages.base import Message
from gridmend.messages.inbound import FieldMessage, Inbound
from gridmend.messages.outbound import Command, Outbound

MAX_PAYLOAD_BYTES = 16_384  # of a message to the agent; a real one has about 150
MAX_NESTING = 16
MAX_AHEAD_S = 60.0  # how far a `ts` may lie in the future
MAX_LATE_S = 15.0  # a report this late may only have waited in a gateway's batch

INBOUND: Mapping[str, type[Inbound]] = {model.topic: model for model in get_args(Inbound)}
OUTBOUND: Mapping[str, type[Outbound]] = {model.topic: model for model in get_args(Outbound)}

_WILDCARDS = {ord("#"): "%23", ord("+"): "%2b"}  # legal in an OpenDSS name, but not in a topic
M = TypeVar("M", bound=Message)


class MessageError(ValueError):
    """A message that cannot be used. It is logged and dropped."""


def root(site_name: str) -> str:
    """The prefix of all a site's topics."""
    return f"gridmend/{site_name}/"


def has_device_level(model: type[Message]) -> bool:
    return issubclass(model, FieldMessage | Command)


def topic_filter(site_name: str, model: type[Message]) -> str:
    """What to subscribe to for one kind of message."""
    return root(site_name) + model.topic + ("/#" if has_device_level(model) else "")


def topic_of(site_name: str, message: Message) -> str:
    if not isinstance(message, FieldMessage | Command):
        return root(site_name) + message.topic
    return f"{root(site_name)}{message.topic}/{message.device.translate(_WILDCARDS)}"


def payload_of(message: Message) -> bytes:
    in_topic = {"device"} if isinstance(message, FieldMessage) else None
    return message.model_dump_json(exclude=in_topic, exclude_none=True).encode()


def parse_inbound(site_name: str, topic: str, payload: bytes) -> Inbound:
    """A message to the agent, or MessageError."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise MessageError(f"the payload has {len(payload)} bytes, and the limit is {MAX_PAYLOAD_BYTES}")
    return _parse(INBOUND, site_name, topic, payload)


def parse_outbound(site_name: str, topic: str, payload: bytes) -> Outbound:
    """A message from the agent, or MessageError."""
    return _parse(OUTBOUND, site_name, topic, payload)


def _parse(models: Mapping[str, type[M]], site_name: str, topic: str, payload: bytes) -> M:
    prefix = root(site_name)
    kind, _, device = topic.removeprefix(prefix).partition("/")
    model = models.get(kind)
    if not topic.startswith(prefix) or model is None:
        raise MessageError(f"the topic is not under {prefix} followed by one of {', '.join(models)}")
    if bool(device) != has_device_level(model):
        raise MessageError(f"a {kind} topic {'names no' if device else 'must name a'} device")
    fields = _json_object(payload)
    if issubclass(model, FieldMessage):
        fields["device"] = _unescaped(device)
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        problems = (": ".join([*map(str, problem["loc"]), problem["msg"]]) for problem in error.errors())
        raise MessageError("; ".join(problems)) from None


def _unescaped(device: str) -> str:
    device = device.lower()
    for wildcard, escape in _WILDCARDS.items():
        device = device.replace(escape, chr(wildcard))
    return device


def _json_object(payload: bytes) -> dict[str, object]:
    if not payload:
        raise MessageError("the payload is empty")
    try:
        fields = from_json(payload.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
    except ValueError as error:
        raise MessageError(f"the payload is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise MessageError("the payload is not a JSON object")
    if payload.count(b"{") + payload.count(b"[") > MAX_NESTING and _is_deeper(fields, MAX_NESTING):
        raise MessageError(f"the payload is nested more than {MAX_NESTING} deep")
    return fields


def _is_deeper(value: object, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    children = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_is_deeper(child, levels - 1) for child in children)
