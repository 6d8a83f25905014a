"""Point lists as spreadsheets save them."""

import pytest

from gridmend.files.errors import InputError
from gridmend.gateways.point_list import read_point_list
from gridmend.grid.gateway import Point

CLEAN = "point,device,signal,map,scale\n007,line.a,position,double-point,\nA.kW,line.a,p-kw,,0.25\n"
POINTS = [
    Point(point="007", device="line.a", signal="position", map="double-point"),
    Point(point="A.kW", device="line.a", signal="p-kw", scale=0.25),
]


def read(tmp_path, content):
    path = tmp_path / "points.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_point_list(path)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("0.25", "0,25"),
        ("Umspannwerk Süd,,,,\n,,,,\n" + CLEAN + "\nEnd of list,,,,\n").encode("cp1252"),
        CLEAN.replace("A.kW", "# the meters, bay 2\npoint,device,signal,map,scale\nA.kW"),
        CLEAN.replace("007", '"=""007"""'),
        'N, Signal ,DEVICE,Point,Map,Scale\n"a,\nb",Position, Line.A ,"007" ,Double point\n,P_kW,line.a,A.kW,,.25,,\n',
    ],
    ids=["clean", "bom", "utf-16", "semicolons", "titles", "comment", "forced text", "typed"],
)
def test_every_way_of_saving_gives_the_same_points(tmp_path, content):
    assert [row.point for row in read(tmp_path, content)] == POINTS


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        (b"x,line.a,postion,,", "Did you mean 'position'?"),
        (b",line.a,p-kw,,", "the point is empty"),
        (b'x,line.a,p-kw,,"1,000"', "thousands or decimals"),
        (b"x,line.a,p-kw,,0,25", "more cells than the header"),
        (b"x,line.a,p-kw,,inf", "not a finite number"),
        (b"1.23E+11,line.a,p-kw,,", "a spreadsheet has rounded"),
        (b"S\xfcd,line.a,p-kw,,", "save it as CSV UTF-8"),
    ],
)
def test_a_doubtful_row_is_named_by_its_line_and_the_rest_are_read(tmp_path, row, problem):
    *good, bad = read(tmp_path, CLEAN.encode() + row)
    assert ([row.point for row in good], bad.place, bad.point) == (POINTS, "points.csv, line 4", None)
    assert problem in bad.problem


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("tag,device,signal\n", "no row names the columns"),
        (CLEAN.replace("scale", "Scale factor"), "line 1: if the column 'scale-factor' is 'scale'"),
        (CLEAN.replace("scale", "Map"), "two columns are called 'map'"),
        (CLEAN.replace("007", '"007'), "line 2: not valid CSV"),
    ],
)
def test_a_list_that_could_be_misread_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
