"""Lists what the product offers to other programs, one line for each name."""

import ast
import inspect
import json
import re
import subprocess
import sys
from typing import Literal, get_args, get_origin

import typer

from gridmend.cli.main import build_app
from tests.support.outside import ROOT

PROGRAMS = ["gridmend.sim.failures"] + [
    f"benchmarks.{name}"
    for name in ("agent_latency", "agent_memory", "agent_throughput", "check_study", "planner", "study", "synthetic")
]


def command_line():
    """Commands, their arguments in order, their flags with each one's choices, and the variables behind them."""
    root = typer.main.get_command(build_app())
    for name, command in {"": root, **root.commands}.items():
        head = f"gridmend {name}".strip()
        yield head
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        for parameter in command.params:
            is_argument = parameter in arguments
            words = [f"argument {arguments.index(parameter) + 1}"] if is_argument else parameter.opts
            for word in [*words, *parameter.secondary_opts]:
                yield f"{head} {word}"
                yield from (f"{head} {word} = {choice}" for choice in _choices(command, parameter.name))
                if parameter.envvar:
                    yield f"{head} {word} from {parameter.envvar}"
                if not parameter.required:
                    yield f"{head} {word} is optional"


def _choices(command, name):
    declared = inspect.signature(command.callback).parameters.get(name)
    kinds = get_args(declared.annotation)[:1] if declared else ()
    kinds += tuple(inner for kind in kinds for inner in get_args(kind))  # it may be `Literal[...] | None`
    return [choice for kind in kinds if get_origin(kind) is Literal for choice in get_args(kind)]


def programs():
    for module in PROGRAMS:
        line = [sys.executable, "-m", module, "--help"]
        usage = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=True).stdout
        yield from (f"python -m {module} {flag}" for flag in re.findall(r"^  (?:-h, )?(--[\w-]+)", usage, re.MULTILINE))


def schemas():
    """Every field of every message, of the plan and of the site file. Other tests hold `schemas/` to the code."""
    for path in sorted((ROOT / "schemas").rglob("*.json")):
        schema = json.loads(path.read_text(encoding="utf-8"))
        name = path.relative_to(ROOT / "schemas").with_suffix("").as_posix()
        yield from _fields(name, schema, schema.get("$defs", {}), ())


def _fields(name, schema, definitions, within):
    yield name
    if (reference := schema.get("$ref")) and reference not in within:
        yield from _fields(name, definitions[reference.rpartition("/")[2]], definitions, (*within, reference))
    yield from (f"{name} = {value}" for value in schema.get("enum", [schema["const"]] if "const" in schema else []))
    if isinstance(schema.get("type"), str):
        yield f"{name} is {schema['type']}"
    for key, field in schema.get("properties", {}).items():
        yield from _fields(f"{name}.{key}", field, definitions, within)
        if key not in schema.get("required", ()):
            yield f"{name}.{key} is optional"
    for inner in (*schema.get("anyOf", ()), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(inner, dict):
            yield from _fields(name, inner, definitions, within)


def topics():
    document = (ROOT / "schemas" / "asyncapi.yaml").read_text(encoding="utf-8")
    return re.findall(r"^\s+address: (.*)$", document, re.MULTILINE)


def literals():
    """Every string in the source. Event codes, routes and a few variables are named nowhere else."""
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "agent").rglob("*.py"))
    return {node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)}


def metrics(page):
    declared = re.findall(r"^# TYPE (gridmend_\w+) (\w+)", page, re.MULTILINE)
    return [f"{name} {kind}" for name, kind in declared if not name.endswith("_created")]  # the client library's own


def keys_of(document, name):
    """The path of each key in a JSON document, but for keys that are devices' names."""
    if isinstance(document, dict):
        for key, value in document.items():
            if "." not in key:
                yield f"{name}.{key}"
                yield from keys_of(value, f"{name}.{key}")
    elif isinstance(document, list):
        for value in document:
            yield from keys_of(value, name)
