"""Models as Windows tools and converters save them must read as the plain one does."""

import codecs

import opendssdirect
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmend.dss.loading.interpreter import read_script
from gridmend.dss.loading.reader import load_model
from gridmend.dss.loading.script import run_script
from gridmend.dss.loading.syntax import join, split
from gridmend.grid.site import Site
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.engines import compile_model
from tests.support.two_feeders import BASES, CIRCUIT, LINES, LOADS, MASTER, OPEN_TIE


def save(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "Master.dss"


def network_of(master):
    return load_model(Site(model=master))[0]


def assert_is_the_plain_model(master):
    network = network_of(master)
    assert {name: load.kw for name, load in network.loads.items()} == {"load.a2": 300, "load.a4": 500, "load.b2": 700}
    assert [name for name, switch in network.switches.items() if not switch.normally_closed] == ["line.tie"]
    assert [zone.name for zone in network.zones] == ["a1", "a3", "b1", "sub"]
    assert {round(bus.kv, 2) for bus in network.buses.values()} == {12.47}


def warnings_of(master):
    return [problem for problem in run_script(read_script(master)).problems if problem.severity == "warning"]


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + MASTER.encode(),
        MASTER.encode("utf-16"),
        MASTER.encode("utf-16-le"),
        f"! Süd, 20 °C\n{MASTER}".encode("cp1252"),
        f"! Подстанция\n{MASTER}".encode("cp1251"),
        MASTER.replace("\n", "\r\n") + "\x1a",
        MASTER.replace("\n", "\r"),
        MASTER.replace(" kw", "\u00a0kw").replace("bus1=a4", "bus1=\u201ca4\u201d"),
        MASTER.upper().replace("=", " = ").replace(" KVAR", ",\tKVAR"),
        MASTER.replace(" kw=", "\n~ kw=").replace(" kvar=", " // more\nmore kvar="),
        MASTER.replace("New Load.a2", "  /* old\nNew Load.a2 bus1=a2 kw=1\n*/\nn object=Load.a2"),
        MASTER.replace("kw=300", "kw=1") + "Load.a2.kW=(100 3 *) kvar=100\n",
        "var @size=500 @tie=line.tie\n" + MASTER.replace("kw=500", "kw=@size").replace("Open Line.tie", "Open @tie"),
        MASTER.replace("a2 bus1=a2 kv=12.47 kw=300", "a2 3 a2 12.47 300"),
    ],
    ids=range(14),
)
def test_any_encoding_and_spelling(tmp_path, content):
    master = save(tmp_path, {"Master.dss": content})
    assert_is_the_plain_model(master)
    assert warnings_of(master) == []


@pytest.mark.parametrize(
    "line",
    [
        r"Redirect .\FEEDER DATA\loads.DSS",
        r'Redirect "feeder data\Loads.dss" ! a comment',
        "redir (Feeder Data/loads)",
        "cd feeder data\nRedirect loads.dss",
        'Set DataPath="Feeder Data\\"\nRedirect loads.dss',
        "Compile [Feeder Data/Empty.dss]\nRedirect Loads.dss",
        "Redirect [Feeder Data/Empty.dss]\nRedirect [Feeder Data/Loads.dss]",
    ],
)
def test_file_names_as_windows_reads_them(tmp_path, line):
    files = {"Feeder Data/Loads.dss": LOADS.encode("utf-8-sig"), "Feeder Data/Empty.dss": ""}
    assert_is_the_plain_model(
        save(tmp_path / "my (old) 'model'", files | {"Master.dss": MASTER.replace(LOADS, f"{line}\n")})
    )


def test_a_name_in_a_code_page_is_read_with_a_warning(tmp_path):
    master = save(tmp_path, {"Master.dss": MASTER.replace("Load.a4", "Load.MÜHLE").encode("cp1252")})
    assert network_of(master).loads["load.mühle"].kw == 500
    assert [(problem.code, problem.object) for problem in warnings_of(master)] == [("code-page", f"{master}, line 12")]


@pytest.mark.parametrize(
    "ending",
    [
        "Set mode=yearly number=8760 stepsize=1h\nSolve",
        "Solve mode=daily number=24",
        "Set mode=duty controlmode=time\nSolve\nSolve mode=faultstudy",
    ],
)
def test_a_time_series_leaves_the_normal_state_alone(tmp_path, ending):
    shapes = "New Loadshape.low npts=2 interval=12 mult=[0.1 0.2]\nBatchEdit Load..* daily=low yearly=low duty=low\n"
    engine = compile_model(save(tmp_path, {"Master.dss": MASTER + shapes + ending}))
    assert -engine.Circuit.TotalPower()[0] == pytest.approx(1500, rel=0.01)
    assert (engine.Solution.Mode(), engine.Solution.ControlMode()) == (0, 0)


def test_data_files_are_found_and_decoded(tmp_path):
    shape = r"New Loadshape.real npts=2 interval=1 mult=(file=Data\SHAPE.csv) useactual=yes"
    files = {
        "Master.dss": f"{CIRCUIT}{LINES}{LOADS}BusCoords data\\XY.csv\n{shape}\nEdit Load.a2 yearly=real\n{BASES}",
        "data/shape.csv": "120\r\n340\r\n".encode("utf-16"),
        "data/xy.csv": "A1,10,20\r\n\r\nb1,30,40\r\n".encode("utf-8-sig"),
    }
    network = network_of(save(tmp_path, files))
    assert network.loads["load.a2"].kw == 340
    assert (network.buses["a1"].xy, network.buses["b1"].xy) == ((10, 20), (30, 40))


def test_units_are_read_as_opendss_for_windows_reads_them(tmp_path):
    network = network_of(
        save(tmp_path, {"Master.dss": MASTER.replace("length=1 units=km", "length=500 units=Meters", 1)})
    )
    assert network.branches["line.a12"].ohms[0][0] == pytest.approx(network.branches["line.a34"].ohms[0][0] / 2)


def test_missing_voltage_bases_are_estimated_aloud(tmp_path, caplog):
    service = "New Transformer.t phases=1 buses=[a2.1 low.1] kvs=[7.2 0.277] kvas=[50 50]\n"
    network = network_of(save(tmp_path, {"Master.dss": CIRCUIT + LINES + LOADS + service + OPEN_TIE}))
    assert (network.buses["a4"].kv, network.buses["low"].kv) == pytest.approx((12.47, 0.48), rel=1e-3)
    assert "Set VoltageBases=[12.47 0.48]" in caplog.text


@pytest.mark.parametrize(
    ("ending", "code"),
    [
        ("BusCoords gone.csv", "coordinates"),
        (r'Set DataPath="C:\Users\pat\results"', "missing-folder"),
        ("/* never closed\nDisable Load.a2", "ignored-text"),
        ("/* note */ Disable Load.a2", "ignored-text"),
    ],
)
def test_what_is_passed_over_is_said(tmp_path, ending, code):
    master = save(tmp_path, {"Master.dss": MASTER + ending})
    assert_is_the_plain_model(master)
    assert [problem.code for problem in warnings_of(master)] == [code]


def test_the_circuit_is_the_one_that_opendss_itself_builds():
    master = DEMO_SITE.with_name("Master.dss")
    ours, theirs = compile_model(master), opendssdirect.NewContext()
    theirs.Text.Command(f'redirect "{master}"')
    for engine in (ours, theirs):
        engine.Solution.Solve()
    assert ours.Circuit.AllElementNames() == theirs.Circuit.AllElementNames()
    assert list(ours.Circuit.AllBusVolts()) == list(theirs.Circuit.AllBusVolts())


VALUES = st.one_of(
    st.from_regex(r"[a-z0-9._%-]{1,6}", fullmatch=True),
    st.builds(
        lambda pair, text: pair[0] + text + pair[1],
        st.sampled_from(["()", "[]", "{}", '""', "''"]),
        st.text("ab 1,=!/|", min_size=1, max_size=6),
    ),
)


@given(
    st.lists(st.tuples(st.sampled_from(["", "kw=", "Bus1 = ", "%r= "]), VALUES), max_size=5),
    st.sampled_from([" ", "\t", ", "]),
)
def test_the_engine_reads_the_words_that_were_vetted(pairs, gap):
    words = split(gap.join(name + value for name, value in pairs) + " ! kw=9")
    assert len(words) == len(pairs)
    parser = opendssdirect.Parser
    parser.CmdString(join(words))
    assert [(parser.NextParam(), parser.StrValue()) for _ in words] == [(word.name, word.value) for word in words]
    assert (parser.NextParam(), parser.StrValue()) == ("", "")
