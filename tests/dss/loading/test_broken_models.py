"""A model that cannot be used is refused with its file, line and cause."""

import pickle

import pytest

from gridmend.files.problems import Refusal
from tests.support.engines import compile_model
from tests.support.two_feeders import LOADS, MASTER, NEXT_LINE


def refusal_of(folder, text):
    (folder / "Master.dss").write_text(text)
    with pytest.raises(Refusal) as caught:
        compile_model(folder / "Master.dss")
    return caught.value


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Redirekt x.dss", "no command 'redirekt'. Did you mean 'redirect'?"),
        ("New Lien.x bus1=a", "no class 'lien'. Did you mean 'line'?"),
        ("New Line.x bus1=a lenght=3", "no line property 'lenght'. Did you mean 'length'?"),
        ("Set loadmlt=2", "Did you mean 'loadmult'?"),
        ("New Line.x bus1=a1 bus2=z linecode=none_such", '"none_such" not found'),
        ("New Load.x bus1=a1 kw=lots", 'Not a number: "lots"'),
        ("New Line.tie bus1=a1 bus2=b1", "already defined"),
        ("Redirect Mastr.dss", "Did you mean 'Master.dss'?"),
        (r"Redirect C:\Models\Loads.dss", "a path on another machine"),
        ("Redirect master.DSS", "already being read"),
        ("New Loadshape.s npts=2 csvfile=gone.csv", "gone.csv was not found"),
        ("New Capacitor.c bus1=a1 kv=0", "no voltage rating"),
        ("New Line.z bus1=a1 bus2=z linecode=main length=0\nCalcVoltageBases", 'Inversion Error for Line "z"'),
        ("MakePosSeq", "throws the phases away"),
    ],
)
def test_what_opendss_cannot_use(tmp_path, line, cause):
    message = str(refusal_of(tmp_path, f"{MASTER}{line}\n"))
    assert message.startswith(f"{tmp_path / 'Master.dss'}, line {NEXT_LINE}: ")
    assert cause in message


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("Disable Line.tei", "Did you mean 'line.tie'?"),
        ("Edit Line.tei enabled=no", "line.tei has not been defined"),
        ("Open Line.sw_a 3", "has no terminal 3"),
        ("New Load.x bus1=a1 kw=12,5 kv=12.47", "decimal point"),
        ("New Load.x bus1=a1 kw=1 200 pf=0.9", "would be read as pf"),
        ("New Line.x bus1=Main St bus2=a1", "Put quotes round a name with spaces"),
        ('New Load.x bus1="a1 kw=5', "never closed"),
        ('New Load.x bus1=a1 daily="" kw=5', "would ignore 'kw=5'"),
        ("New Load.x bus1=a1,, kw=5", "stray comma"),
        ("New Load.x bus1= kw=5", "a value is missing"),
        ("New Load.x bus1=a1 kw=NaN", "not a finite number"),
        ("New Load.x bus1=a1.A phases=1", "nodes as numbers"),
        ("Edit Line.a12 length=3000 units=feet", "no unit at all"),
        ("Edit Line.a12 switch=1", "as no"),
        ("Set cktmodel=positive", "positive-sequence"),
    ],
)
def test_what_opendss_would_misread_in_silence(tmp_path, line, cause):
    message = str(refusal_of(tmp_path, f"{MASTER}{line}\n"))
    assert f"line {NEXT_LINE}: " in message
    assert cause in message


def test_errors_in_several_files_come_together(tmp_path):
    (tmp_path / "Loads.dss").write_text(LOADS.replace("kw=500", "kww=500"))
    refusal = refusal_of(tmp_path, MASTER.replace(LOADS, "Redirect Loads.dss\n") + "Slove\n")
    places = [f"{tmp_path / 'Loads.dss'}, line 2", f"{tmp_path / 'Master.dss'}, line {NEXT_LINE - 2}"]
    assert [problem.object for problem in refusal.problems] == places
    assert str(pickle.loads(pickle.dumps(refusal))) == str(refusal)


def test_a_missing_file_does_not_make_every_later_line_an_error(tmp_path):
    refusal = refusal_of(tmp_path, MASTER.replace(LOADS, "Redirect Loads.dss\nEdit Load.a2 kw=1\n"))
    assert len(refusal.problems) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [("", "defines no circuit"), ("! only\n", "defines no circuit"), ("PK\x03\x00\x00x", "not a text")],
)
def test_a_file_that_is_no_model(tmp_path, text, cause):
    assert cause in str(refusal_of(tmp_path, text))


def test_a_name_that_fits_two_files_is_not_guessed(tmp_path):
    for name in ("loads.dss", "LOADS.dss"):
        (tmp_path / name).write_text(LOADS)
    if len(list(tmp_path.iterdir())) == 1:
        pytest.skip("this file system ignores letter case")
    assert "could be LOADS.dss or loads.dss" in str(refusal_of(tmp_path, MASTER.replace(LOADS, "Redirect Loads.dss\n")))


def test_a_model_cannot_steer_the_terminal(tmp_path):
    assert "\x1b" not in str(refusal_of(tmp_path, f"{MASTER}Disable Line.\x1b]0;x\n"))
