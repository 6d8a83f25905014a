"""A site and its conditions, packed so that a worker needs nothing from a disk."""

import hashlib
import io
import zipfile
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from gridmend.dss.loading.interpreter import read_script
from gridmend.grid.site import Site
from gridmend.grid.snapshot import Snapshot

SITE_FILE = "site.toml"
_NOT_FOR_PLANNING = {"gateway", "names", "reliability"}


@dataclass(frozen=True)
class Job:
    archive: bytes  # the site file and the model, zipped
    load_level: float
    outage_s: float
    solve_limit_s: float
    version: str  # of the gridmend that made it
    start: Snapshot

    @classmethod
    def pack(cls, site: Site, load_level: float = 1.0, outage_s: float = 0.0, start: Snapshot | None = None) -> "Job":
        buffer = io.BytesIO()
        with TemporaryDirectory(prefix="gridmend-") as scratch, zipfile.ZipFile(buffer, "w") as archive:
            master = read_script(site.model).write(Path(scratch))
            settings = site.model_dump(mode="json", exclude_none=True, exclude=_NOT_FOR_PLANNING) | {
                "model": master.name
            }
            master.with_name(SITE_FILE).write_bytes(tomli_w.dumps(settings).encode())
            for file in sorted(master.parent.iterdir()):
                # A bare ZipInfo has no time stamp, so equal sites give equal archives.
                archive.writestr(zipfile.ZipInfo(file.name), file.read_bytes(), zipfile.ZIP_DEFLATED)
        return cls(
            buffer.getvalue(), load_level, outage_s, site.policy.solve_limit_s, version("gridmend"), start or Snapshot()
        )

    def unpack(self, folder: Path) -> Path:
        """Gives the site file."""
        with zipfile.ZipFile(io.BytesIO(self.archive)) as archive:
            archive.extractall(folder)
        return folder / SITE_FILE

    @cached_property
    def fingerprint(self) -> str:
        """Equal for jobs whose results may stand in for each other."""
        conditions = f"{self.version} {self.load_level!r} {self.outage_s!r}"
        conditions += repr([sorted(it) if isinstance(it, frozenset) else it for it in vars(self.start).values()])
        return hashlib.sha256(conditions.encode() + self.archive).hexdigest()[:24]
