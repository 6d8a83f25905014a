"""What `check` and `init` need to know of a model beyond its `Network`."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from gridmend.dss.loading.interpreter import Script, read_script
from gridmend.dss.loading.script import Engine, run_script
from gridmend.dss.loading.survey import DER_KINDS, kind_of, switched
from gridmend.dss.loading.syntax import split
from gridmend.files.problems import Problem

DEFAULT_AMPS = {"normal": 400.0, "emergency": 600.0}
DEFAULT_KVA = 1000.0
_RATES_A_TRANSFORMER = frozenset({"kva", "kvas", "xfmrcode", "like", "normhkva", "emerghkva", "normamps", "emergamps"})
_RATING_PROPERTY = {"normal": "normamps", "emergency": "emergamps"}
_CONDUCTOR_KINDS = ("wiredata", "cndata", "tsdata")
# The properties by which an object takes its rating from another, and that other's class.
_RATED_BY = {
    "linecode": "linecode",
    "geometry": "linegeometry",
    **dict.fromkeys(("wire", "wires"), "wiredata"),
    **dict.fromkeys(("cncable", "cncables"), "cndata"),
    **dict.fromkeys(("tscable", "tscables"), "tsdata"),
}


class Nameplate(NamedTuple):
    kw: float
    kva: float


@dataclass(frozen=True)
class Inventory:
    problems: list[Problem]  # those that did not stop the model from loading
    defined: Collection[str]  # every object
    enabled: Mapping[str, list[str]]  # class -> its elements that are in service
    models: Mapping[str, int]  # the OpenDSS `model` number of each load and generator in service
    nameplates: Mapping[str, Nameplate]  # of each generator, storage unit and PV system
    unrated: Mapping[str, str]  # line left at the default rating -> the object on which to set one
    unrated_transformers: list[str]
    fuses: Mapping[str, str]  # each in service -> what it is on


def take_inventory(model: Path, rating: str = "emergency") -> Inventory:
    script = read_script(model)
    engine, _, problems = run_script(script)
    enabled: dict[str, list[str]] = defaultdict(list)
    models, nameplates, unrated, fuses, of_default_size = {}, {}, {}, {}, []
    rated = _rated_objects(script, rating)
    for name in (name.lower() for name in engine.Circuit.AllElementNames()):
        engine.Circuit.SetActiveElement(name)
        kind = kind_of(name)
        if engine.CktElement.Enabled():
            enabled[kind].append(name)
            if kind in ("load", "generator"):
                models[name] = int(engine.Properties.Value("model"))
            elif kind == "fuse":
                fuses[name] = switched(engine)
            elif kind == "transformer" and float(engine.Properties.Value("kva")) == DEFAULT_KVA:
                of_default_size.append(name)
        if kind in DER_KINDS:
            nameplates[name] = _nameplate(engine, kind)
        elif kind == "line" and (owner := _owner_of_default_rating(engine, name, rating, rated)):
            unrated[name] = owner
    sized = _sized_transformers(script)
    unsized = [name for name in of_default_size if name not in sized and "transformer..*" not in sized]
    return Inventory(problems, script.origins.keys(), dict(enabled), models, nameplates, unrated, unsized, fuses)


def _sized_transformers(script: Script) -> set[str]:
    """Those whose size the script gives, since a real one may happen to equal the default."""
    lines = (split(it.text.lower()) for it in script.statements if "transformer." in it.text[:24].lower())
    return {words[1].value for words in lines if any(word.name in _RATES_A_TRANSFORMER for word in words)}


def _nameplate(engine: Engine, kind: str) -> Nameplate:
    kw = float(engine.Properties.Value({"generator": "kw", "storage": "kwrated", "pvsystem": "pmpp"}[kind]))
    return Nameplate(kw, float(engine.Properties.Value("kva")))


def _owner_of_default_rating(engine: Engine, line: str, rating: str, rated: set[str]) -> str | None:
    amps = engine.CktElement.EmergAmps() if rating == "emergency" else engine.CktElement.NormalAmps()
    if amps > 0 and (amps != DEFAULT_AMPS[rating] or line in rated):
        return None
    for key in ("linecode", "geometry"):
        if shared := engine.Properties.Value(key).lower():
            return f"{_RATED_BY[key]}.{shared}"
    return line


def _rated_objects(script: Script, rating: str) -> set[str]:
    """The objects whose rating the script gives, since a real one may happen to equal the default."""
    rated: set[str] = set()
    kinds = ("line", *_RATED_BY.values())
    for statement in script.statements:
        verb, _, rest = statement.text.partition(" ")
        if verb in ("new", "edit", "batchedit") and (kind := kind_of(rest.lstrip("\"'").lower())) in kinds:
            target, *words = split(rest.lower())
            # A conductor's emergency rating follows its normal one; a line's does not.
            giving = _RATING_PROPERTY.values() if kind in _CONDUCTOR_KINDS else [_RATING_PROPERTY[rating]]
            references = {**_RATED_BY, "like": kind}
            referred = {f"{references[w.name]}.{w.value.split()[0]}" for w in words if w.name in references}
            if any(word.name in giving for word in words) or referred & rated:
                is_all = verb == "batchedit" and target.value == f"{kind}..*"
                rated.update([name for name in script.origins if kind_of(name) == kind] if is_all else [target.value])
    return rated
