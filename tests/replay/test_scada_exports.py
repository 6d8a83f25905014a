"""Logs as SCADA systems and historians export them."""

import json
from datetime import UTC, datetime, timedelta

import pytest
import tomli_w
from openpyxl import Workbook

import gridmend
from gridmend.files.errors import InputError
from gridmend.gateways.sparkplug.codec import DataType, Metric, Payload, encode
from gridmend.grid.site_file import read_site
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.millbrook import gridmend as run
from tests.support.outside import ROOT

BEGAN = datetime(2026, 2, 17, 23, 5, 9, 750_000, UTC)
POSITION, LOCKOUT, LOCATED = "Millbrook.BRK_MILL.Position", "Millbrook.BRK_MILL.Lockout", "Millbrook.MARKET.Fault"
TAG = "Millbrook.TIE_HOSPITAL.Tag"
LOCATOR = {"point": LOCATED, "device": "market_street", "signal": "fault-located", "map": "single-point"}
TRIP = [(0, POSITION, 1), (0.02, LOCKOUT, 1), (3, LOCATED, 1)]


def at(seconds):
    return BEGAN + timedelta(seconds=seconds)


def stamp(seconds):
    return f"{at(seconds):%Y-%m-%d %H:%M:%S.%f}"[:-3]


def site_with(folder, example="kepware", **gateway):
    settings = read_site(ROOT / "deploy" / "gateways" / f"{example}.toml").model_dump(mode="json", exclude_none=True)
    settings["gateway"] |= {"points": [LOCATOR]} | gateway
    (folder / "site.toml").write_text(tomli_w.dumps(settings))
    return folder / "site.toml"


def replayed(folder, lines, site=None):
    (folder / "log").write_text("\n".join(lines) + "\n")
    return gridmend.replay(site or site_with(folder), folder / "log")


def restores(found):
    closes = [command.device for command in found.commands if command.action == "close"]
    return found.skipped == 0 and {"line.brk_mill", "line.tie_hospital"} <= set(closes)


@pytest.mark.parametrize(
    "lines",
    [
        [f"{stamp(s)},{point},{value},Good" for s, point, value in TRIP],
        [f"{stamp(s)},{point},{value},Good" for s, point, value in TRIP[1:]],
        [f"{stamp(0)},{point},{value},Good" for _, point, value in reversed(TRIP)],
        [
            "Event report",
            "",
            "Timestamp;Tag;Value;Quality",
            *(f"{stamp(s)};{p.lower()};{v};Normal" for s, p, v in TRIP),
        ],
        [
            "time,point,value",
            f"{stamp(0)},{POSITION},OPEN",
            f"{stamp(0)},{LOCKOUT},ALARM",
            f"{stamp(3)},{LOCATED},ALARM",
            f"{stamp(4)},{LOCATED},NORMAL",
        ],
    ],
    ids=["no header", "lockout without position", "one instant", "historian", "words"],
)
def test_rows_of_points_go_through_the_point_list_and_its_maps(tmp_path, lines):
    found = replayed(tmp_path, lines)
    assert restores(found), found.skipped_lines
    assert (found.incidents[0].began_at - BEGAN).total_seconds() == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("row", "is_used"), [("ALARM,Good", False), ("0,Bad", False), ("7,Good", False), ("NORMAL,Good", True)]
)
def test_a_tag_counts_if_it_is_set_or_cannot_be_read(tmp_path, row, is_used):
    found = replayed(tmp_path, [f"{stamp(-60)},{TAG},{row}", *(f"{stamp(s)},{p},{v},Good" for s, p, v in TRIP)])
    assert ("line.tie_hospital" in [command.device for command in found.commands]) == is_used


def test_a_quality_that_is_not_understood_is_named(tmp_path):
    found = replayed(tmp_path, [f"{stamp(s)},{point},{value},Gut" for s, point, value in TRIP])
    assert found.skipped == len(TRIP)
    assert f"its quality is 'Gut', so {POSITION} is unknown" in found.skipped_lines[0]


@pytest.mark.parametrize("prefix", ["", "{:.3f} "])
def test_a_capture_of_a_gateways_batches(tmp_path, prefix):
    batches = (
        (s, {"values": [{"id": p, "v": v, "q": True, "t": round(1000 * at(s).timestamp())}]}) for s, p, v in TRIP
    )
    assert restores(
        replayed(tmp_path, [f"{prefix.format(at(s).timestamp())}iotgateway {json.dumps(it)}" for s, it in batches])
    )


def test_a_capture_of_sparkplug_in_hexadecimal(tmp_path):
    points = [
        {"point": "Pos", "device": "line.brk_mill", "signal": "position", "map": "double-point", "channel": "G/N"},
        {"point": "Lock", "device": "line.brk_mill", "signal": "lockout", "map": "single-point", "channel": "G/N"},
        LOCATOR | {"point": "Fault", "channel": "G/N"},
    ]
    messages = [
        (-9, "NBIRTH", {"bdSeq": 1, "Pos": 2, "Lock": 0, "Fault": 0}),
        (0, "NDATA", {"Pos": 1, "Lock": 1}),
        (3, "NDATA", {"Fault": 1}),
    ]
    lines = []
    for seq, (seconds, verb, values) in enumerate(messages):
        metrics = tuple(Metric(name, None, None, DataType.INT64, value) for name, value in values.items())
        lines.append(f"spBv1.0/G/{verb}/N {encode(Payload(round(1000 * at(seconds).timestamp()), metrics, seq)).hex()}")
    site = site_with(tmp_path, "sparkplug", points=points)
    site.write_text("".join(line for line in site.read_text().splitlines(True) if not line.startswith("point_list")))
    assert restores(replayed(tmp_path, lines, site))


def events(*rows):
    return ["time,device,event,value", *(f"{stamp(s)},{device},{event}" for s, device, event in rows)]


@pytest.mark.parametrize(
    ("after_the_trip", "is_restored"),
    [
        ([(15, "brk_mill", "closed,")], False),
        ([(15, "line.brk_mill", "closed,"), (15.2, "brk_mill", "trip,")], True),
        ([(15, "brk_mill", "lockout,ALARM"), (16, "brk_mill", "trip,NORMAL")], True),
        ([(3000, "brk_mill", "closed,")], True),
    ],
)
def test_a_trip_that_a_close_soon_follows_is_a_reclose(tmp_path, after_the_trip, is_restored):
    rows = [(0, "brk_mill", "trip,"), (1, "market_street", "fault located,ALARM"), *after_the_trip]
    found = replayed(tmp_path, events(*rows), DEMO_SITE)
    assert (bool(found.commands), found.skipped) == (is_restored, 0)
    if after_the_trip[0][0] == 15:
        assert all(command.ts >= at(15) for command in found.commands)


def test_a_workbook_for_the_log_and_one_for_the_points_with_the_utilitys_names(tmp_path):
    points = Workbook()
    points.active.append(["Points of Millbrook"])
    for sheet, rows in {
        "Status": [
            [POSITION, "brk_mill", "position", "double-point", "MIL\N{NO-BREAK SPACE}52"],
            [LOCKOUT, "brk_mill", "lockout", "single-point", None],
        ],
        "Locator": [[LOCATED, "market_street", "Fault located", "single-point", 4711]],
    }.items():
        for row in (["Point", "Device", "Signal", "Map", "SCADA name"], *rows):
            (points[sheet] if sheet in points else points.create_sheet(sheet)).append(row)
    points.save(tmp_path / "points.xlsx")
    log = Workbook()
    for row in (["Time", "Point", "Value"], *([at(s).replace(tzinfo=None), p, v] for s, p, v in TRIP)):
        log.active.append(row)
    log.create_sheet("Legend", 0).append(["1 means set"])
    log.save(tmp_path / "log.xlsx")
    site = site_with(tmp_path, points=[], point_list="points.xlsx", name_column="scada name")
    done = run("replay", site, tmp_path / "log.xlsx", "--timezone", "Europe/Paris")
    assert "Incident 1, 2026-02-17 23:05:09 CET" in done.stdout, done.stderr
    assert "23:05:12      3.0 s  fault     A fault is located on 4711." in done.stdout
    assert "close MIL 52" in done.stdout


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"{stamp(0)},{LOCKOUT},1,Good\n".encode(), "give the site file that has their list"),
        ("\n".join(events((0, "line.mill_road", "running,"))).encode(), "no message .* that can be used"),
        (b"PK\x03\x04 cut short", "not an .xlsx workbook"),
        (b"\xd0\xcf\x11\xe0 an old one", "Save it as .xlsx"),
    ],
)
def test_a_log_in_which_nothing_can_be_used_is_an_error(tmp_path, content, cause):
    (tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        gridmend.replay(DEMO_SITE, tmp_path / "log")


def test_progress_is_told_while_a_table_is_read_and_replayed():
    told = []
    gridmend.replay(DEMO_SITE, DEMO_SITE.parent / "logs" / "storm.csv", progress=told.append)
    assert (told[0], told[-1]) == ("read 2 lines", "replayed 8 events, up to 2026-02-17 23:05 UTC")


def test_after_a_return_to_normal_nothing_is_still_dark(tmp_path):
    done = run(
        "replay", DEMO_SITE, DEMO_SITE.parent / "logs" / "mill-road.jsonl", "--json", "--report", tmp_path / "r.html"
    )
    (incident,) = json.loads(done.stdout)["incidents"]
    assert (incident["still_dark_kw"], incident["restored_kw"] < incident["outage_kw"]) == (0, True)
    page = (tmp_path / "r.html").read_text()
    assert ("All supplied again" in page, "Still dark" in page) == (True, False)
