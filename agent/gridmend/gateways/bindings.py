"""Checks a site's points against its network, and binds each to its device."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from gridmend.files.errors import InputError, suggestion
from gridmend.files.problems import Problem, Refusal
from gridmend.gateways.point_list import Row, read_point_list
from gridmend.gateways.signals import ACTIONS, SIGNALS, Kind, kind_of
from gridmend.gateways.templates import POINT, keys_of, payload_problem, placeholders_in, topic_problem
from gridmend.gateways.value_maps import PRESETS, clash, meanings_of, number, spelling
from gridmend.grid.gateway import Channel, Gateway, JsonPath, Point, Raw, Signal, ValueMap
from gridmend.grid.network import Network

LARGEST_NUMBER = 1e9  # what the native messages take
Meaning = str | float | None  # None is unknown


def warning(code: str, subject: str, text: str, cure: str) -> Problem:
    return Problem(severity="warning", code=code, object=subject, text=text, cure=cure)


def _error(code: str, subject: str, text: str) -> Problem:
    text += "" if text.endswith((".", "?")) else "."
    return Problem(severity="error", code=code, object=subject, text=text, cure="Correct it, or remove it.")


@dataclass(frozen=True, eq=False)
class Binding:
    """A point that has been checked."""

    device: str
    kind: Kind
    signal: Signal
    channel: str
    point: str
    path: JsonPath | None
    raws: Mapping[str, tuple[Raw, ...]]  # meaning -> values; empty for a number
    scale: float
    offset: float
    bounds: tuple[float, float]

    @property
    def is_written(self) -> bool:
        return SIGNALS[self.signal].is_written

    @cached_property
    def _meanings(self) -> Mapping[float | str, str]:
        return {spelling(raw): meaning for meaning, raws in self.raws.items() for raw in raws}

    def meaning(self, raw: Raw) -> Meaning:
        if self.raws:
            return self._meanings.get(spelling(raw))
        if (value := number(raw)) is None:
            return None
        value = round(value * self.scale + self.offset, 6)
        is_possible = self.bounds[0] <= value <= self.bounds[1] and (
            self.signal not in ("tap", "group") or value.is_integer()
        )
        return value if is_possible else None

    def raw(self, meaning: str | float) -> Raw:
        if isinstance(meaning, str):
            return self.raws[meaning][0]
        value = round((meaning - self.offset) / self.scale, 6)
        return int(value) if value.is_integer() else value

    @property
    def roles(self) -> tuple[str, ...]:
        """What a device may have only one point for. Open and close may be written to different points."""
        return (
            tuple(f"{self.signal} {action}" for action in self.raws)
            if self.is_written and self.raws
            else (self.signal,)
        )


def bind(network: Network, gateway: Gateway) -> tuple[list[Binding], list[Problem]]:
    """The points that can be used, and all that is wrong with the others."""
    problems = [
        _error("bad-channel", f"gateway.channels.{name}", problem)
        for name, channel in gateway.channels.items()
        for problem in _channel_problems(channel)
    ]
    bindings: list[Binding] = []
    claims: dict[tuple[object, ...], str] = {}
    for row in _rows(gateway):
        subject = f"{row.name} ({row.place})" if row.name else row.place
        try:
            if row.problem:
                raise InputError(row.problem)
            if row.point is None:
                cure = "Name its device, unless the point is a spare."
                problems.append(warning("point-without-device", subject, "it has no device.", cure))
                continue
            binding = _binding(network, gateway, row.point)
            _claim(claims, binding, row.place)
            bindings.append(binding)
        except InputError as error:
            is_stray = row.point is not None and row.point.device not in network.elements
            code = "point-without-device" if is_stray else "bad-point"
            problems.append(_error(code, subject, str(error)))
    return bindings, problems


def _rows(gateway: Gateway) -> list[Row]:
    inline = [Row(f"gateway.points, entry {at}", point.point, point) for at, point in enumerate(gateway.points, 1)]
    return inline + (read_point_list(gateway.point_list) if gateway.point_list else [])


def _claim(claims: dict[tuple[object, ...], str], binding: Binding, place: str) -> None:
    """A row that was copied and only half edited would tie one switch to another's point."""
    for role in binding.roles:
        if (other := claims.setdefault((binding.device, role), place)) != place:
            raise InputError(f"there is already a point for the {role} of {binding.device} ({other})")
    if binding.signal in ("position", "running", "tap", "group", "command", "tap-command", "group-command"):
        written = [spelling(raws[0]) for raws in binding.raws.values() if binding.is_written]
        address = (binding.is_written, binding.channel, binding.point, binding.path)
        for raw in written or [""]:
            if (other := claims.setdefault((*address, raw), binding.device)) != binding.device:
                raise InputError(f"the point is already bound to {other}")


def _binding(network: Network, gateway: Gateway, point: Point) -> Binding:
    device = network.element_named(point.device)
    kind = kind_of(network, device)
    if kind not in SIGNALS[point.signal].kinds:
        raise InputError(f"the model has {device} as a {kind}, which has no {point.signal}")
    if point.scale == 0:
        raise InputError("the scale is 0")
    top = network.regulators[device].max_tap if point.signal == "tap" else LARGEST_NUMBER
    bounds = (0 if point.signal in ("p-max-kw", "energy-kwh") else -top, top)
    if point.signal.startswith("group"):
        if device not in network.grouped:
            raise InputError(f"[protection] gives {device} no setting groups")
        bounds = (1, max(network.grouped[device].groups))
    channel = _edge_address(point) if gateway.dialect == "sparkplug" else _channel_name(gateway, point)
    raws = _raws(gateway, point, kind)
    return Binding(
        device, kind, point.signal, channel, point.point, point.path, raws, point.scale, point.offset, bounds
    )


def _raws(gateway: Gateway, point: Point, kind: Kind) -> dict[str, tuple[Raw, ...]]:
    signal, maps = SIGNALS[point.signal], {**PRESETS, **gateway.maps}
    if not signal.meanings:
        if point.map:
            raise InputError(f"a {point.signal} is a number, and takes a scale and an offset in place of a map")
        return {}
    wanted = [meaning for meaning in signal.meanings if not signal.is_written or meaning in ACTIONS[kind]]
    fitting = ", ".join(name for name in maps if _suits(maps[name], point.signal, wanted))
    choice = f"use {fitting}, or your own" if fitting else "write one under [gateway.maps]"
    if not point.map:
        raise InputError(
            f"a {point.signal} needs a map, since 1 means closed on one gateway and open on another; {choice}"
        )
    if point.map not in maps:
        raise InputError(f"there is no map {point.map!r}.{suggestion(point.map, maps)}")
    if not _suits(maps[point.map], point.signal, wanted):
        raise InputError(
            f"the map {point.map!r} does not suit a {point.signal}, which has {', '.join(wanted)}; {choice}"
        )
    raws = meanings_of(maps[point.map], wanted)
    # One value may well select a device for any action.
    if point.signal != "select" and (both := clash(raws)):
        raise InputError(f"in the map {point.map!r}, {both}")
    return raws


def _suits(value_map: ValueMap, signal: Signal, wanted: list[str]) -> bool:
    """`open` is both a position and a command, so it alone does not show that the right map was taken."""
    given = meanings_of(value_map, wanted).keys()
    if SIGNALS[signal].is_written:
        return bool(given) and not value_map.closed
    return bool(given) if signal == "result" else given >= set(wanted) - {"moving"}


def _edge_address(point: Point) -> str:
    ids = (point.channel or "").split("/")
    if len(ids) not in (2, 3) or not all(ids) or topic_problem(f"spBv1.0/{point.channel}"):
        raise InputError(f"the channel must be group/node or group/node/device, not {point.channel or ''!r}")
    if point.path is not None:
        raise InputError("a Sparkplug metric has no path")
    return "/".join(ids)


def _channel_name(gateway: Gateway, point: Point) -> str:
    if point.channel is None and len(gateway.channels) > 1:
        raise InputError(f"it needs a channel: one of {', '.join(gateway.channels)}")
    name = point.channel.strip().lower() if point.channel else next(iter(gateway.channels))
    if name not in gateway.channels:
        raise InputError(f"there is no channel {name!r}.{suggestion(name, gateway.channels)}")
    channel, is_written = gateway.channels[name], SIGNALS[point.signal].is_written
    topic = channel.command_topic if is_written else channel.topic
    if topic is None:
        raise InputError(f"the channel {name!r} has no {'command_topic' if is_written else 'topic'}")
    if POINT in topic and (problem := topic_problem(topic.replace(POINT, point.point))):
        raise InputError(problem)
    return name


def _channel_problems(channel: Channel) -> Iterator[str]:
    for topic in filter(None, (channel.topic, channel.command_topic, channel.will_topic)):
        if set(placeholders_in(topic)) - {"point"}:
            yield f"the topic {topic!r} may hold no placeholder but {POINT}"
        elif problem := topic_problem(
            topic, is_filter=topic != channel.command_topic and topic != channel.will_topic and POINT not in topic
        ):
            yield problem
    if channel.topic and channel.id is None and POINT not in channel.topic + "".join(keys_of(channel.value)):
        yield f"nothing says which point a report is for: give id, or put {POINT} in topic or value"
    if problem := payload_problem(channel.command_payload):
        yield problem
    used = {*placeholders_in(channel.command_topic), *placeholders_in(channel.command_payload)}
    if channel.command_topic and not used & {"point", "device"}:
        yield f"nothing says which point a command is for: put {POINT} in command_topic or command_payload"


def bind_or_refuse(network: Network, gateway: Gateway) -> list[Binding]:
    """A point that is left out for a mistake could be the tag that protects a crew, so any error stops the start."""
    bindings, problems = bind(network, gateway)
    if any(problem.severity == "error" for problem in problems):
        raise Refusal(problems)
    if not bindings:
        raise InputError("the [gateway] table has no points. Give point_list, or [[gateway.points]].")
    return bindings
