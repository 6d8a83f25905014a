"""Parses a site file's TOML as people type it, and finds where in the text a key stands."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gridmend.files.problems import Problem, Refusal
from gridmend.files.text import plain_punctuation

MAX_SYNTAX_ERRORS = 20

_PATH_SETTING = re.compile(r'^(\s*(?:model|point_list)\s*=\s*)"([^"\n]*)"', re.MULTILINE)
_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)")
_CURES = (
    (r"=\s*(true|false|yes|no|on|off)\s*(#|$)", 'Write true or false in lower case, and put words in "quotes".'),
    (r"=\s*[-+]?\d+[, ']\d", "Write numbers with a decimal point and no thousands separator."),
    (r"=\s*\.\d", "Write a 0 before the decimal point."),
    (r"=\s*[\d.]+\s*[a-z%]+\s*(#|$)", "Leave the unit out: it is part of the key's name."),
    (r"=\s*\[?\s*[a-z][^\"']*$", 'Put text in "quotes".'),
    (r"^\s*(;|!|//)", "A comment begins with #."),
    (r"^[^=\"']*\*", 'Put a pattern in "quotes".'),
    (r"^\s*\w+\s*:", "Write key = value."),
    (r"\\", "Write / for \\, or put the text in 'single quotes'."),
    (r"^\s*(new|clear|redirect|compile)\b", "This looks like an OpenDSS model: `gridmend init` makes its site file."),
)


def parse(text: str, path: Path) -> dict[str, Any]:
    """Raises `Refusal` with each line that is not TOML."""
    lines = _PATH_SETTING.sub(_with_forward_slashes, text).split("\n")
    problems: list[Problem] = []
    while True:
        try:
            settings = tomllib.loads("\n".join(lines))
        except RecursionError:
            raise Refusal([_not_toml(str(path), "it is nested too deeply", "")]) from None
        except ValueError as error:
            position = _POSITION.search(str(error))
            number = int(position[1]) if position and position[1] else len(lines)
            line = lines[number - 1]
            if (plain := _PATH_SETTING.sub(_with_forward_slashes, plain_punctuation(line))) != line:
                lines[number - 1] = plain
                continue
            problems.append(_not_toml(f"{path}, line {number}", _POSITION.sub("", str(error)), line))
            # After a line that stands alone the search can go on; after others it would only find echoes.
            if not re.fullmatch(r"[^\[\]{}]*=[^\[\]{}]*", line) or len(problems) == MAX_SYNTAX_ERRORS:
                raise Refusal(problems) from None
            lines[number - 1] = ""
        else:
            if problems:
                raise Refusal(problems)
            return settings


def _with_forward_slashes(setting: re.Match[str]) -> str:
    r"""TOML would read the \n of "feeders\north.dss" as a line break."""
    if re.search(r"\\u[0-9a-fA-F]{4}", setting[2]):  # written by a program, which means its escapes
        return setting[0]
    path = re.sub(r"\\+", "/", setting[2])
    return f'{setting[1]}"{path}"'


def _not_toml(place: str, cause: str, line: str) -> Problem:
    cure = next((cure for pattern, cure in _CURES if re.search(pattern, line, re.IGNORECASE)), "")
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        cause, cure = "it is given twice", "Keep one."
    quoted = f"`{line.strip()[:80]}` is " if line.strip() else ""
    text = f"{quoted}not valid TOML: {cause[0].lower()}{cause[1:]}."
    return Problem(severity="error", code="site-syntax", object=place, text=text, cure=cure)


def line_of(text: str, key: Sequence[str]) -> int | None:
    """The first line that sets this key, or failing that the nearest table above it."""
    wanted, table = ".".join(key), ""
    best: tuple[int, int | None] = (0, None)
    for number, line in enumerate(text.split("\n"), 1):
        line = line.replace('"', "").replace("'", "").strip()
        if header := re.match(r"\[+\s*([^\]]*?)\s*\]", line):
            here = table = header[1]
        elif setting := re.match(r"([^#=]+?)\s*=", line):
            here = f"{table}.{setting[1]}".removeprefix(".")
        else:
            continue
        if f"{here}.".startswith(f"{wanted}."):
            return number
        if wanted.startswith(f"{here}."):
            best = max(best, (len(here), number), key=lambda found: found[0])
    return best[1]
