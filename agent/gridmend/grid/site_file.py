"""Reads a site file from disk."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from gridmend.grid.errors import InputError
from gridmend.grid.site import Site


def read_site(path: Path) -> Site:
    """The site's settings, with `model` made absolute."""
    try:
        site = Site.model_validate(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, UnicodeError, tomllib.TOMLDecodeError, ValidationError) as error:
        raise InputError(f"{path}: {error}") from error
    return site.model_copy(update={"model": path.resolve().parent / site.model})
