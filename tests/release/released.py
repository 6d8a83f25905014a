"""Where the files of each release are kept."""

from pathlib import Path

RELEASE = Path(__file__).parent / "v0.1.0"  # commit 4e7cf78
SITES = RELEASE / "millbrook"
SITE = SITES / "site.toml"
