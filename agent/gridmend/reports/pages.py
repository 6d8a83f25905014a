"""Renders the templates. Every value is escaped, so text from devices, logs and models stays text."""

import base64
import hashlib
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from gridmend.files.errors import InputError
from gridmend.grid.names import Names, renamed, short_name
from gridmend.grid.network import Network
from gridmend.reports import plan_words
from gridmend.reports.chart import duration
from gridmend.reports.plain_words import without_codes

NO_VALUE = "\N{EN DASH}"


def static_text(name: str) -> str:
    return (files(__package__) / "static" / name).read_text(encoding="utf-8")


def _number(value: float | None, decimals: int = 0) -> str:
    return NO_VALUE if value is None else f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _percent(part: float, whole: float) -> str:
    """Only all is 100% and only nothing is 0%: rounding may not hide that someone is still dark."""
    if not whole:
        return NO_VALUE
    share = round(100 * part / whole, 6)
    return f"{min(max(share, 1), 99) if 0 < share < 100 else share:.0f}%"


def _loading(share: float | None) -> str:
    return NO_VALUE if share is None else f"{share:.0%}"


class Templates:
    """The reports' templates, and those of any other packages that build on them.

    All text is shown with the utility's own names and without codes, unless it has been through the filter `as_is`.
    """

    def __init__(self, names: Names, *packages: str) -> None:
        def for_people(value: object) -> object:
            return without_codes(renamed(value, names)) if type(value) is str else value

        self._environment = Environment(
            loader=ChoiceLoader([PackageLoader(package) for package in (*packages, __package__)]),
            autoescape=True,
            undefined=StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            auto_reload=False,
            finalize=for_people,
        )
        self._environment.filters.update(
            number=_number,
            percent=_percent,
            loading=_loading,
            counted=plan_words.counted,
            duration=duration,
            short=lambda element: names.get(element) or short_name(element),
            as_is=escape,
        )
        self._environment.globals["words"] = plan_words

    def render(self, template: str, **values: object) -> str:
        return self._environment.get_template(template).render(values)


def write_report(path: Path, template: str, scripts: list[str], network: Network, **values: object) -> None:
    """Write a page that needs no other file, and whose policy lets it load nothing and run only these scripts."""
    style = "".join(map(static_text, ["base.css", "diagram.css", "report.css"]))
    script = "".join(map(static_text, scripts))
    page = Templates(network.names).render(
        template,
        network=network,
        style=Markup(style),
        script=Markup(script),
        policy=f"default-src 'none'; img-src data:; style-src '{_digest(style)}'; script-src '{_digest(script)}'",
        version=version("gridmend"),
        **values,
    )
    try:
        path.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"cannot write the report to {path}: {error.strerror}.") from error


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
