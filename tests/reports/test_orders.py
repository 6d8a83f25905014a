"""Every form of an order shows the waits, who is interrupted, the date, the model's version and a line to sign."""

import html
import re
from datetime import UTC, datetime

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.grid.names import renamed
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.feeders import Feeder
from tests.support.millbrook import gridmend


@pytest.mark.parametrize(
    ("command", "option"), [("plan", None), ("plan", "--report"), ("study", "--orders"), ("study", "--report")]
)
def test_every_form_has_every_part(tmp_path, monkeypatch, millbrook, command, option):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    case = ["--fault", "line.mill_road"] if command == "plan" else ["--zone", "mill1", "--workers", 1]
    days = {f"{datetime.now(UTC):%Y-%m-%d}"}
    printed = gridmend(command, DEMO_SITE, *case, *([option, tmp_path / "order"] if option else [])).stdout
    order = html.unescape((tmp_path / "order").read_text()) if option else printed
    assert "Wait at least 1 min 28 s after step 7" in order
    assert "Interrupts 1,300 kW (2 customers) in zone docks1, from step 4 to step 5, about 3 s." in order
    assert "line.brk_harbour at 100% of its limit after step 8" in order
    assert re.search(r"Issued (\S+) ", order)[1] in days | {f"{datetime.now(UTC):%Y-%m-%d}"}
    assert f"model version {millbrook.model_version}" in order
    assert "Approved by: ____" in order


def test_the_models_version_follows_what_it_says_and_nothing_else(tmp_path):
    def version(name, *statements):
        (tmp_path / name).mkdir()
        return load_site(Feeder().chain("a", 100).add(*statements).write(tmp_path / name))[0].model_version

    assert version("first") == version("copy", "! a comment") != version("changed", "edit load.a1 kw=101")


def test_only_whole_names_are_replaced():
    names = {"line.sw1": "A 1", "load.x": "line.sw1"}
    assert renamed("`open line.sw1`, line.sw10 (load.x), line.sw1.", names) == "`open A 1`, line.sw10 (line.sw1), A 1."


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ({"line.brk_a": "CB", "line.sw_a2": "cb "}, "is the name of both"),
        ({"line.brk_a": "Line.SW_A2"}, "is the name of both"),
        ({"line.brk_z": "CB"}, "Did you mean 'line.brk_a'"),
        ({"line.brk_a": "two\x1blines"}, "on one line"),
    ],
)
def test_a_name_that_could_mislead_is_refused(tmp_path, names, cause):
    with pytest.raises(InputError, match=cause):
        load_site(Feeder().chain("a", 100, 100).write(tmp_path, names=names))
