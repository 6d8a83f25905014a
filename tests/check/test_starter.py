import subprocess
import sys

from gridmend.check.starter import starter_site
from gridmend.dss.loading.reader import load_site
from tests.support.millbrook import gridmend
from tests.support.two_feeders import BASES, CIRCUIT, LINES, LOADS, MASTER, write_site

DERS = """\
New Generator.diesel bus1=a4 kv=12.47 kw=400 kva=500 enabled=no
New Storage.battery bus1=b2 kv=12.47 kwrated=100 kva=100
New PVSystem.roof bus1=a2 kv=12.47 pmpp=20 kva=20
"""


def started(folder, master):
    """The starter site's text, and its network when it is saved somewhere else."""
    text = starter_site(write_site(folder / "model", master).with_name("Master.dss"))
    (folder / "starter.toml").write_text(text, encoding="utf-8")
    return text, load_site(folder / "starter.toml")[0]


def test_it_works_as_it_is_and_is_cautious(tmp_path):
    text, network = started(tmp_path, MASTER + DERS)
    assert network.remote == {"line.brk_a", "line.brk_b", "line.sw_a", "line.tie"}
    assert network.site.devices.protective == ("line.brk_a", "line.brk_b")
    assert (network.site.policy.mode, network.formers) == ("advisory", {})
    assert text.index("Ties, normally open") < text.index('"line.tie"')
    assert "pvsystem.roof" in text
    diesel, battery = network.site.der["generator.diesel"], network.site.der["storage.battery"]
    assert (diesel.p_max_kw, diesel.q_max_kvar, battery.p_max_kw, battery.q_max_kvar) == (400, 300, 100, None)


def test_odd_names_stay_names(tmp_path):
    master = MASTER.replace("Line.sw_a", "'Line.sw[1]\"#\\ü'").replace("Circuit.two", "Circuit.a+b#")
    _, network = started(tmp_path, master + 'New Line.sw1"#\\ü bus1=a2 bus2=c\n')
    assert network.remote == {"line.brk_a", "line.brk_b", 'line.sw[1]"#\\ü', "line.tie"}
    assert network.name == "a-b-"


def test_with_no_switches_it_says_what_to_do(tmp_path):
    lines = LINES.replace(" switch=yes", "").replace("bus1=a4 bus2=b2", "bus1=a4 bus2=b2_open")
    text, network = started(tmp_path, CIRCUIT + lines + LOADS + BASES)
    assert network.remote == set()
    assert '# "line.sw_a",' in text
    assert "stub bus b2_open" in text


def test_the_output_can_be_planned_with_wherever_it_is_saved(tmp_path):
    write_site(tmp_path / "my models")
    for target, cwd, model in (
        ("beside.toml", ".", "my models\\MASTER.dss"),
        ("x/apart.toml", "my models", "Master.dss"),
    ):
        (tmp_path / target).parent.mkdir(exist_ok=True)
        with (tmp_path / target).open("wb") as output:
            subprocess.run(
                [sys.executable, "-m", "gridmend", "init", model], cwd=tmp_path / cwd, stdout=output, check=True
            )
        assert '"restored_kw":500' in "".join(
            gridmend("plan", tmp_path / target, "--fault", "line.a12", "--json").stdout.split()
        )
    if sys.platform == "linux":
        assert 'model = "my models/Master.dss"' in (tmp_path / "beside.toml").read_text()
