"""Service restoration for distribution feeders. The names here are the public API; see docs/python-api.md."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from gridmend.api import DarkArea, InputError, Plan, Planner, Replay, Step, load_site, plan, replay, switching_order

__all__ = [
    "DarkArea",
    "InputError",
    "Plan",
    "Planner",
    "Replay",
    "Step",
    "load_site",
    "plan",
    "replay",
    "switching_order",
]


class _Package(ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing the package `gridmend.replay` would otherwise put it in place of the function of that name.
        if not (name in __all__ and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # Loaded on first use, so that the agent's own process never holds OpenDSS or the solver.
        if name not in __all__:
            raise AttributeError(f"module 'gridmend' has no attribute {name!r}")
        return getattr(import_module("gridmend.api"), name)
