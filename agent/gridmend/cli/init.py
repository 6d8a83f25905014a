"""`gridmend init`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gridmend.check.starter import starter_site
from gridmend.files.errors import InputError
from gridmend.files.text import find_file


def init(model: Annotated[Path, typer.Argument(metavar="MODEL.dss", help="The OpenDSS master file.")]) -> None:
    """Print a commented site file for an OpenDSS model.

    It lists the switches, ties, protective devices and generators found, with islanding off and advisory mode on.
    Save it with `> site.toml`, then run `gridmend check site.toml`.
    """
    master = find_file(Path.cwd(), str(model))
    if not master.is_file():
        raise InputError(f"{model} is not a file. Name the model's master file.")
    text = starter_site(master.parent.resolve() / master.name, _folder_of_output())
    sys.stdout.buffer.write(text.encode(errors="replace"))  # TOML is UTF-8, whatever the terminal's encoding


def _folder_of_output() -> Path | None:
    """Where the site file is being saved, if the system tells."""
    target = Path("/dev/stdout").resolve()
    return target.parent if target.suffix == ".toml" else None
