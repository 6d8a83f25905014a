"""The metrics that a node's births have declared. A template's member is named `instance/member`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gridmend.gateways.sparkplug.codec import GOOD, Metric, with_sign
from gridmend.grid.gateway import Raw

Lineage = tuple[Metric, ...]  # a metric as it was born, after the instances that it lies in


class Births:
    """A device id is empty for the node itself. Methods raise LookupError for what breaks the rules on aliases."""

    def __init__(self) -> None:
        self._born: dict[str, dict[str, Lineage]] = {}
        self._aliases: dict[int, tuple[str, str]] = {}

    def has(self, device_id: str, name: str | None = None) -> bool:
        return device_id in self._born and (name is None or name in self._born[device_id])

    def bury(self, device_id: str) -> None:
        for outermost, *_ in self._born.pop(device_id, {}).values():
            if outermost.alias is not None:
                self._aliases.pop(outermost.alias, None)

    def declare(self, device_id: str, metrics: Sequence[Metric]) -> dict[str, Metric]:
        """Returns the value of each name."""
        self.bury(device_id)
        born = self._born[device_id] = {}
        for name, lineage in _lineages(metrics, "", ()):
            if lineage[-1].is_historical and name in born:
                continue
            born[name], owner = lineage, (device_id, name)
            alias = lineage[0].alias if len(lineage) == 1 else None  # a member's counts only within its instance
            if alias is not None and self._aliases.setdefault(alias, owner) != owner:
                raise LookupError(f"two metrics have the alias {alias}")
        return {name: lineage[-1] for name, lineage in born.items()}

    def values(self, device_id: str, metrics: Sequence[Metric], prefix: str = "") -> Iterator[tuple[str, Metric]]:
        """The name and value of all that a data message says of the present."""
        born = self._born[device_id]
        for metric in metrics:
            if metric.is_historical:
                continue
            name = prefix + metric.name if metric.name else self._name_of(device_id, metric.alias, prefix)
            lineage = born.get(name)
            yield name, replace(metric, value=with_sign(metric.value, lineage[-1].datatype) if lineage else None)
            if lineage and lineage[-1].members is not None and (metric.members is None or _is_bad(metric)):
                yield from ((member, Metric()) for member in born if member.startswith(f"{name}/"))
            elif metric.members:
                yield from self.values(device_id, [_within(metric, member) for member in metric.members], f"{name}/")

    def _name_of(self, device_id: str, alias: int | None, prefix: str) -> str:
        if alias is None:
            raise LookupError("a metric has neither a name nor an alias")
        if prefix:
            born = self._born[device_id].items()
            names = [name for name, it in born if it[-1].alias == alias and name == f"{prefix}{it[-1].name}"]
        else:
            names = [name for owner, name in filter(None, [self._aliases.get(alias)]) if owner == device_id]
        if len(names) != 1:
            raise LookupError(f"no birth gave the alias {alias}")
        return names[0]

    def command(self, device_id: str, name: str, raw: Raw, now_ms: int) -> Metric:
        """The metric that writes this value, in the shape and the field that the birth used."""
        *instances, born = self._born[device_id][name]
        metric = Metric(born.name, None, now_ms, born.datatype, raw, wire_field=born.wire_field)
        for it in reversed(instances):
            metric = Metric(it.name, None, now_ms, it.datatype, members=(metric,), template=it.template)
        alias = (instances[0] if instances else born).alias
        return metric if alias is None else replace(metric, name=None, alias=alias)


def _lineages(metrics: Sequence[Metric], prefix: str, above: Lineage) -> Iterator[tuple[str, Lineage]]:
    for metric in metrics:
        if metric.name is not None:
            lineage = (*above, _within(above[-1], metric) if above else metric)
            yield prefix + metric.name, lineage
            yield from _lineages(metric.members or (), f"{prefix}{metric.name}/", lineage)


def _is_bad(metric: Metric) -> bool:
    return metric.quality not in (None, GOOD)


def _within(instance: Metric, member: Metric) -> Metric:
    return replace(
        member,
        timestamp_ms=member.timestamp_ms or instance.timestamp_ms,
        is_historical=member.is_historical or instance.is_historical,
        quality=instance.quality if _is_bad(instance) else member.quality,
    )
