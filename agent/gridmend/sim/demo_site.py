"""Where the demo site is: inside the package once installed, and under feeders/ in a checkout."""

from pathlib import Path

_HERE = Path(__file__).resolve()
_INSTALLED = _HERE.parent / "millbrook" / "site.toml"

DEMO_SITE = _INSTALLED if _INSTALLED.exists() else _HERE.parents[3] / "feeders" / "demo" / "site.toml"
DEMO_FAULT = "line.mill_road"
