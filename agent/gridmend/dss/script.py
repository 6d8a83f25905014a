"""Runs an OpenDSS script in an engine of its own."""

from pathlib import Path
from typing import Any

import opendssdirect

from gridmend.grid.errors import InputError

Engine = Any  # an OpenDSSDirect context, which has no type hints


def compile_model(model: Path) -> Engine:
    """A new engine that holds the model as its script leaves it."""
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Basic.AllowEditor(False)
    opendssdirect.Basic.AllowDOScmd(False)
    engine = opendssdirect.NewContext()
    try:
        engine.Text.Command(f'redirect "{model}"')
    except opendssdirect.DSSException as error:
        raise InputError(f"{model}: {error}") from error
    return engine
