"""Programs and npm packages that tests check against. A test skips where one is missing."""

import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def program(name, folders=None):
    found = shutil.which(name, path=folders)
    if not found:
        pytest.skip(f"{name} is not installed")
    return found


def npm_package(name):
    folder = ROOT / "tests" / "node_modules" / name
    if not folder.is_dir():
        pytest.skip(f"{name} is not installed: npm install --prefix tests --no-package-lock")
    return folder
