"""The web console, as one more client of the bus. Only `web`, `guard` and `server` need the `console` extra."""

from importlib.util import find_spec

from gridmend.files.errors import InputError


def require_extra() -> None:
    """Refuse with the cure if the web stack is not installed."""
    if missing := [package for package in ("starlette", "uvicorn") if find_spec(package) is None]:
        raise InputError(
            f"the console needs {' and '.join(missing)}. Install gridmend with its `console` extra: "
            "in a checkout, pip install '.[console]'."
        )
