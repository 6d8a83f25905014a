import pytest

from gridmend.dss.loading.coordinates import read_coordinates
from gridmend.dss.loading.reader import load_site
from tests.support.two_feeders import MASTER, write_site

PLACES = {"a1": (1320.0, 40.5), "a2": (-2500.0, 7.0)}


def read(folder, text, *, is_lat_long=False):
    (folder / "xy.csv").write_text(text, encoding="utf-8")
    problems = []
    rows = map(str.split, read_coordinates(folder / "xy.csv", problems, is_lat_long=is_lat_long).decode().splitlines())
    return {bus: (float(x), float(y)) for bus, x, y in rows}, problems


@pytest.mark.parametrize(
    "text",
    [
        "a1 1320 40.5\na2, -2500,7\n",
        'a1,"1,320",40.5\na2,"-2,500",7\n',
        "a1 1320,0  40,5\na2 -2500 7\n",
        ",a1,,1320,40.5\n,a2,,-2500,7\n",
        "Survey 2024 export\na1,1320,40.5\na2 -2500,7\n",
        "a1;1320;40,5\na2;-2500;7\n",
        "a1;1.320,0;40,5\na2;-2.500;7\n",
        "a1;1 320;40.5\na2;\u22122500;7\n",
        "sep=;\nBus;X;Y\na1;1320;40.5\n;;\na2;-2500;7\n",
        "a1\t1,320\t40.5\t\na2\t-2,500\t7\t\n",
        'a1,1320,"40,5"\na2,-2500,7\n',
        "Positions, from GIS\n\nno,Northing,Easting,Bus,note\n1,40.5,1320,a1,x\n2,7,-2500,a2,\n",
        "// survey\na1, 1.32e3, 40.5 ! pole 7\n'a2', -2500, 7, extra\n",
    ],
)
def test_as_tools_and_spreadsheets_save_them(tmp_path, text):
    assert read(tmp_path, text) == (PLACES, [])


@pytest.mark.parametrize("row", ["a3,n/a,n/a", "a3,,5", "a3,5", "a3,#REF!,4", "a3,1e999,4", "a3,nan,4"])
@pytest.mark.parametrize("line", [1, 2])
def test_a_bad_row_costs_only_its_own_bus_and_is_named(tmp_path, row, line):
    rows = ["a1,1320,40.5", "a2,-2500,7"]
    rows.insert(line - 1, row)
    places, problems = read(tmp_path, "\n".join(rows))
    assert places == PLACES
    assert [problem.object for problem in problems] == [f"{tmp_path / 'xy.csv'}, line {line}"]


def test_an_unquoted_separator_inside_a_number_is_not_guessed_at(tmp_path):
    places, problems = read(tmp_path, "a0,1,320,40.5\na1,1320,40.5\na2,-2500,7\n")
    assert (places, len(problems)) == (PLACES, 1)


def test_headings_say_which_is_the_latitude(tmp_path):
    assert read(tmp_path, "bus,lon,lat\na1,-119.1,46.6\n", is_lat_long=True)[0] == {"a1": (46.6, -119.1)}


def test_they_reach_the_network(tmp_path):
    (tmp_path / "xy.csv").write_text('a1,"1,320",40.5\na3,n/a,n/a\na2,-2500,7\n')
    network, _ = load_site(write_site(tmp_path, MASTER + "BusCoords xy.csv\n"))
    assert {name: bus.xy for name, bus in network.buses.items() if bus.xy} == PLACES
