"""Reads a site file from disk, and reports all that is wrong with it together."""

from collections.abc import Iterator
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gridmend.files.errors import InputError, suggestion
from gridmend.files.problems import Problem, Refusal, code_page_warning, log_warnings
from gridmend.files.text import decode, find_file, read_bytes
from gridmend.files.toml_text import line_of, parse
from gridmend.grid.site import Site

MAX_PU = 2.0
Key = tuple[str | int, ...]
Schema = dict[str, Any]

_BY_DEVICE = (
    ("der",),
    ("priority",),
    ("names",),
    ("limits", "amps"),
    ("protection", "devices"),
    ("protection", "units"),
    ("reliability", "faults_per_year"),
)
_EXPECTED = {
    "model_type": "should be a table, with a [heading] of its own",
    "dict_type": "should be a table, with a [heading] of its own",
    "tuple_type": 'should be a list, such as ["a", "b"]',
    "path_type": "should be a file name in quotes",
    "string_type": "should be text in quotes",
    "float_parsing": "should be a number with a decimal point, no unit and no quotes",
}


class Mistake(NamedTuple):
    key: Key
    text: str
    cure: str = ""


def read_site(path: Path) -> Site:
    """The site's settings, with the names of files made absolute."""
    site, problems = examine_site(path)
    if site is None or any(problem.severity == "error" for problem in problems):
        raise Refusal(problems)
    log_warnings(problems)
    return site


def examine_site(path: Path) -> tuple[Site | None, list[Problem]]:
    """The site without the settings that are wrong, unless that leaves no model, and a problem for each of those."""
    if path.suffix.lower() == ".dss":
        cure = f"`gridmend init {path}` prints one for it."
        return None, [_problem(str(path), "this is a model, not a site file.", cure)]
    try:
        text, guessed = decode(read_bytes(path), path)
        settings = parse(text, path)
    except Refusal as refusal:
        return None, list(refusal.problems)
    except InputError as error:
        return None, [_problem(str(path), str(error).removeprefix(f"{path}: "))]
    mistakes: list[Mistake] = []
    site = _validate(_tidy(settings, _schema(), (), mistakes), mistakes)
    site = site and _beside(site, path.resolve().parent, mistakes)
    located = [
        (line_of(text, [part for part in mistake.key if isinstance(part, str)]), mistake) for mistake in mistakes
    ]
    doubts = [code_page_warning(str(path))] if guessed and not repr(settings).isascii() else []
    return site, doubts + [
        _problem(f"{path}, line {line}" if line else str(path), mistake.text, mistake.cure)
        for line, mistake in sorted(located, key=lambda pair: pair[0] or 0)
    ]


def _problem(place: str, text: str, cure: str = "") -> Problem:
    return Problem(severity="error", code="site-setting", object=place, text=text, cure=cure)


def _beside(site: Site, folder: Path, mistakes: list[Mistake]) -> Site | None:
    try:
        model = find_file(folder, str(site.model))
    except InputError as error:
        mistakes.append(Mistake(("model",), f"model: {error}"))
        return None
    if not model.is_file():
        mistakes.append(Mistake(("model",), f"model: {model} is not a file.", "Name the OpenDSS master file."))
        return None
    try:
        gateway = site.gateway and site.gateway.beside(folder)
    except InputError as error:
        mistakes.append(Mistake(("gateway", "point_list"), f"gateway.point_list: {error}"))
        gateway = None
    return site.model_copy(update={"model": model, "gateway": gateway})


@cache
def _schema() -> Schema:
    return Site.model_json_schema()


def _plain(schema: Schema) -> Schema:
    """The schema behind a reference or an optional value."""
    if "$ref" in schema:
        return _plain(_schema()["$defs"][schema["$ref"].rpartition("/")[2]])
    choices = [choice for choice in schema.get("anyOf", ()) if choice.get("type") != "null"]
    return _plain(choices[0]) if len(choices) == 1 else schema


def _tidy(value: Any, schema: Schema, key: Key, mistakes: list[Mistake]) -> Any:
    """The value in the form that `Site` wants, where what was typed can mean only one thing. None if it is wrong."""
    schema = _plain(schema)
    kind = schema.get("type")
    if kind == "object" and isinstance(value, dict):
        return _tidy_table(value, schema, key, mistakes)
    if kind == "array" and isinstance(value, str | list):
        entries = [value] if isinstance(value, str) else value
        return [_tidy(entry, schema.get("items", {}), (*key, n), mistakes) for n, entry in enumerate(entries)]
    if kind in ("number", "integer") and isinstance(value, bool):
        mistakes.append(Mistake(key, f"{_dotted(key)} should be a number, not {str(value).lower()}."))
        return None
    if str(key[-1]).endswith("_pu") and isinstance(value, int | float) and value > MAX_PU:
        mistakes.append(Mistake(key, f"{_dotted(key)} = {value} is not per unit.", "Write 1.05 for 105%."))
        return None
    if isinstance(value, str) and value.strip().lower() in schema.get("enum", ()):
        return value.strip().lower()
    return value.strip() if isinstance(value, str) and len(key) == 1 else value


def _tidy_table(table: dict[str, Any], schema: Schema, key: Key, mistakes: list[Mistake]) -> dict[str, Any]:
    known, entry_schema = schema.get("properties", {}), schema.get("additionalProperties")
    by_device = key in _BY_DEVICE
    tidied: dict[str, Any] = {}
    for name, value in _devices(table) if by_device else table.items():
        here, spelt = (*key, name), name.strip().lower() if by_device else name
        if entry_schema is False and name not in known:
            mistakes.append(Mistake(here, f"{_dotted(here)} is not a known key.", _nearest_key(name, key, known)))
        elif spelt in tidied:
            mistakes.append(Mistake(here, f"{_dotted(here)} is given twice: letter case does not count.", "Keep one."))
        else:
            inner = known.get(name, entry_schema if isinstance(entry_schema, dict) else {})
            if (value := _tidy(value, inner, here, mistakes)) is not None:
                tidied[spelt] = value
    return tidied


def _devices(table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Without its quotes, TOML reads `load.hospital` as `hospital` in a table `load`."""
    for name, value in table.items():
        is_class = name.lower() in ("load", "line", "transformer", "reactor", "generator", "storage", "pvsystem")
        if is_class and isinstance(value, dict):
            yield from ((f"{name}.{short_name}", setting) for short_name, setting in value.items())
        else:
            yield name, value


def _nearest_key(name: str, table: Key, known: dict[str, Schema]) -> str:
    top = _schema()["properties"]
    homes = [f"under [{other}]" for other in top if name in _plain(top[other]).get("properties", ())]
    if name in top and _plain(top[name]).get("type") != "object":
        homes.insert(0, "at the top of the file, before any [heading]")
    if homes:
        return f"It belongs {homes[0]}."
    longer = [other for other in known if other.startswith(f"{name.lower()}_")]
    nearest = suggestion(longer[0] if len(longer) == 1 else name.lower(), known).strip()
    return nearest or f"The keys {'here' if table else 'at the top'} are {', '.join(known)}."


def _validate(settings: dict[str, Any], mistakes: list[Mistake]) -> Site | None:
    """Drops what is wrong and tries again. What is wrong then is only an echo of what was dropped."""
    for attempt in count():
        try:
            return Site.model_validate(settings)
        except ValidationError as invalid:
            errors = invalid.errors(include_url=False)
            if attempt == 0:
                reported = {mistake.key for mistake in mistakes}
                mistakes.extend(_explain(error) for error in errors if error["loc"] not in reported)
            if not sum(_drop(settings, error["loc"]) for error in errors):
                break
    return None


def _drop(table: dict[str, Any], key: Key) -> bool:
    """Removes the innermost setting that holds the key. False if there is none."""
    if not key or key[0] not in table:
        return False
    name = str(key[0])
    if not (isinstance(table[name], dict) and _drop(table[name], key[1:])):
        del table[name]
    return True


def _explain(error: ErrorDetails) -> Mistake:
    key, kind, given = error["loc"], error["type"], error["input"]
    if kind == "missing":
        cure = 'Add model = "Master.dss" at the top, with the name of the OpenDSS master file.'
        return Mistake(key, f"{_dotted(key)} is missing.", cure if key == ("model",) else "")
    if kind == "value_error":
        return Mistake(key, f"{_dotted(key)}: {error['msg'].removeprefix('Value error, ').rstrip('.')}.")
    if key == ("format",) and isinstance(given, int):
        return Mistake(key, f"format = {given!r} is not one that this gridmend reads.", "Upgrade, or write format = 1.")
    if key == ("name",) and isinstance(given, str):
        return Mistake(key, f"name = {given!r} cannot be part of an MQTT topic.", "Use a name without /, + or #.")
    expected = _EXPECTED.get(kind) or error["msg"].removeprefix("Input ").partition(", unable")[0]
    cure = suggestion(given, expected.split("'")[1::2]) if kind == "literal_error" and isinstance(given, str) else ""
    return Mistake(key, f"{_dotted(key)} {expected}, not {repr(given)[:60]}.", cure.strip())


def _dotted(key: Key) -> str:
    parts = (f"[{part}]" if isinstance(part, int) else f'."{part}"' if "." in part else f".{part}" for part in key)
    return "".join(parts).removeprefix(".")
