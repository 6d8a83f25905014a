"""Warns where OpenDSS leaves a switch in another position than the model's author seems to mean."""

from collections.abc import Iterator

from gridmend.dss.loading.interpreter import Script
from gridmend.dss.loading.survey import Survey, kind_of
from gridmend.dss.loading.syntax import split
from gridmend.files.problems import Problem, warning

_OPERATING_KINDS = ("swtcontrol", "recloser", "relay", "fuse")
_OPERATING = tuple(
    f"{verb} {quote}{kind}." for verb in ("new", "edit") for quote in ("", '"') for kind in _OPERATING_KINDS
)


def open_point_problems(script: Script, survey: Survey) -> Iterator[Problem]:
    commanded, settings = _intentions(script)
    for name, verb in commanded.items():
        if verb == "open" and kind_of(name) == "line" and name in survey.elements and _conducts(survey, name):
            text = "`Open` opens it, but OpenDSS closes it again: its control is defined, edited or reset afterwards."
            cure = "Put the `Open` last, after any `Set mode` or `Reset`, or give its control State=open Normal=open."
            yield warning("reclosed", name, text, cure)
    for control, setting in settings.items():
        name = setting.get("switchedobj") or setting.get("monitoredobj", "")
        if name not in survey.elements or setting.get("enabled", "y")[0] not in "yt":
            continue
        wishes = [key for key in ("action", "state", "normal") if setting.get(key, "c").lstrip()[:1] in ("o", "t")]
        element = survey.elements[name]
        if wishes and _conducts(survey, name) and name not in commanded:
            is_locked = setting.get("lock", "n")[0] in "yt"
            why = ": Lock=yes blocks it" if is_locked else ""
            text = f"{control} has {wishes[0].title()}=open, but OpenDSS leaves the switch closed{why}."
            yield warning("not-opened", name, text, "If it is an open point, write State=open before any Lock.")
        elif element.open_poles and not wishes and name not in commanded and kind_of(control) != "swtcontrol":
            text = f"{control} opens it on the normal load when the model solves, so it counts as open."
            yield warning("tripped-on-load", name, text, "Give it its real settings: an unset pickup is 1 A.")


def _conducts(survey: Survey, name: str) -> bool:
    return survey.elements[name].closed and not survey.elements[name].open_contacts


def _intentions(script: Script) -> tuple[dict[str, str], dict[str, dict[str, str]]]:
    """The last `Open` or `Close` of each element, and the last settings of each device that operates one."""
    commanded: dict[str, str] = {}
    settings: dict[str, dict[str, str]] = {}
    for statement in script.statements:
        if statement.text.startswith(("open ", "close ")):
            verb, target, *_ = split(statement.text)
            commanded[target.value] = verb.value
        elif statement.text.startswith(_OPERATING):
            _, target, *words = split(statement.text.lower())
            settings.setdefault(target.value, {}).update((word.name, word.value) for word in words)
        elif statement.text == "clear":
            commanded, settings = {}, {}
    return commanded, settings
