import json
import tomllib
from functools import reduce

import pytest
import yaml
from jsonschema import Draft7Validator, Draft202012Validator

from gridmend.dss.loading.reader import load_site
from gridmend.messages.wire import INBOUND, OUTBOUND, MessageError, parse_inbound, payload_of, topic_of
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.field import Field
from schemas.generate import FOLDER, generated
from tests.support.outside import ROOT, npm_package

TS = "2026-03-01T12:00:00Z"


def validator(name):
    return Draft202012Validator(json.loads((FOLDER / f"{name}.json").read_text()))


@pytest.fixture(scope="module")
def api():
    return yaml.safe_load((FOLDER / "asyncapi.yaml").read_text())


def test_the_files_are_what_the_models_generate():
    files = [*FOLDER.rglob("*.json"), *FOLDER.rglob("*.yaml")]
    kept = {file.relative_to(FOLDER).as_posix(): file.read_text() for file in files}
    assert kept == generated(), "run: python -m schemas.generate"


@pytest.mark.parametrize("name", ["plan", "site", *(f"messages/{topic}" for topic in {**INBOUND, **OUTBOUND})])
def test_each_is_a_json_schema(name):
    Draft202012Validator.check_schema(validator(name).schema)


@pytest.mark.parametrize("site", [DEMO_SITE, *sorted(ROOT.glob("deploy/gateways/*.toml"))], ids=lambda site: site.name)
def test_shipped_site_files_fit_and_a_misspelt_key_does_not(site):
    settings = tomllib.loads(site.read_text())
    validator("site").validate(settings)
    assert not validator("site").is_valid({**settings, "polcy": {}})


def test_what_the_field_publishes_fits_its_schema_and_its_channel(api):
    field = Field(*load_site(DEMO_SITE))
    said = [*field.measurements(0), *field.statuses(0), *field.strike("line.mill_road", 1, "indicators")]
    said += field.repair("line.mill_road", 2)
    assert len({message.topic for message in said}) >= 6
    for message in said:
        validator(f"messages/{message.topic}").validate(json.loads(payload_of(message)))
        address = api["channels"][message.topic]["address"]
        assert address.format(site="s", device=message.device, element=message.device) == topic_of("s", message)


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        ("switch-status", {"state": "open"}),
        ("switch-status", {"ts": TS, "state": "ajar"}),
        ("ack", {"ts": TS, "result": "done"}),
        ("der-status", {"ts": TS, "p_max_kw": -1}),
    ],
)
def test_schema_and_agent_refuse_the_same(kind, body):
    assert not validator(f"messages/{kind}").is_valid(body)
    with pytest.raises(MessageError):
        parse_inbound("s", f"gridmend/s/{kind}/line.a", json.dumps(body).encode())


def test_asyncapi_fits_the_published_schema(api):
    published = npm_package("@asyncapi/specs") / "schemas" / "3.0.0-without-$id.json"
    check = Draft7Validator(json.loads(published.read_text()))
    check.validate(api)
    wrong = {**api["operations"]["send-command"], "bindings": {"mqtt": {"qos": 7}}}
    assert not check.is_valid({**api, "operations": {"send-command": wrong}})


def references(node):
    if isinstance(node, dict) and "$ref" in node:
        yield node["$ref"]
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from references(child)


def test_asyncapi_references_resolve_and_commands_are_never_retained(api):
    targets = [reduce(dict.get, reference.split("/")[1:], api) for reference in references(api)]
    assert targets and all(targets)
    assert api["operations"]["send-command"]["bindings"]["mqtt"] == {"qos": 0, "retain": False}
