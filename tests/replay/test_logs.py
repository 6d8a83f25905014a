import json
import os
import shutil
import subprocess
import time
import tracemalloc

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.files.errors import InputError
from gridmend.files.spelling import Spelling
from gridmend.replay.logs import reader
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.mosquitto import Listener, Mosquitto, wait_until

ROOT = "gridmend/millbrook/"
MESSAGES = [
    ("measurement/line.brk_mill", {"ts": "2026-01-15T18:02:00Z", "p_kw": 1965.5}),
    ("switch-trip/line.brk_mill", {"ts": "2026-01-15T18:02:11.250Z"}),
    ("switch-status/line.brk_mill", {"ts": "2026-01-15T18:02:11.250Z", "state": "open"}),
    ("fault-location/line.mill_road", {"ts": "2026-01-15T18:02:14Z", "state": "located"}),
]
HEADER = "time,device,event,value\n"
ROWS = [
    "2026-01-15 18:02:00,line.brk_mill,measurement,1965.5\n",
    "2026-01-15 18:02:11.250,line.brk_mill,lockout,\n",
    "2026-01-15 18:02:11.250,line.brk_mill,open,\n",
    "2026-01-15 18:02:14,line.mill_road,fault located,\n",
]
CSV = HEADER + "".join(ROWS)
VERBOSE = "".join(f"{ROOT}{topic} {json.dumps(body)}\n" for topic, body in MESSAGES)


def json_lines(messages):
    return "".join(json.dumps({"topic": ROOT + topic, "payload": body}) + "\n" for topic, body in messages)


@pytest.fixture(scope="module")
def network():
    return load_site(DEMO_SITE)[0]


@pytest.fixture
def read(network, tmp_path):
    def read(content, **spelling):
        path = tmp_path / "log"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        log = reader.open_log(path, network, Spelling(**spelling))
        messages = [(at_s, logged.message) for at_s, logged in log]
        read.skipped = log.skips.first
        return messages

    return read


SAME = {
    "csv": CSV,
    "verbose": VERBOSE,
    "verbose with payloads over several lines": "".join(f"{ROOT}{t} {json.dumps(b, indent=1)}\n" for t, b in MESSAGES),
    "verbose among the agent's own": f'{ROOT}agent {{"online": true}}\n{ROOT}plan (null)\n{VERBOSE}',
    "payloads as strings": json_lines((topic, json.dumps(body)) for topic, body in MESSAGES),
    "json lines in utf-16": json_lines(MESSAGES).replace("\n", "\r\n\r\n").encode("utf-16"),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16 and tabs": CSV.replace(",", "\t").encode("utf-16"),
    "code page and titles": f"Événements, réseau Nord\r\n,,,\r\n\r\n{CSV}".encode("cp1252"),
    "full-width letters and a full stop": CSV.replace("open", "\uff4f\uff50\uff45\uff4e").replace(
        "lockout", "Lockout."
    ),
    "upper case": CSV.upper(),
    "german spreadsheet": "sep=;\n" + CSV.replace(",", ";").replace("5.5", "5,5").replace("2026-01-15", "15.01.2026"),
    "blank rows, page headers and a footer": HEADER + f"\n,,,\n{HEADER}".join(ROWS) + "4 events\n",
    "newest first": HEADER + "".join(reversed(ROWS)),
    "out of order": HEADER + "".join([ROWS[1], ROWS[2], ROWS[0], ROWS[3]]),
    "no class names": CSV.replace("line.", ""),
    "historian": (
        "Date;Time (UTC);ms;Point Name;Event Type;Status;Quality;Comment\n"
        '1/15/2026;6:02:00 PM;0;BRK_MILL;kW;"1,965.5";Good;"two\nlines"\n'
        "1/15/2026;6:02:11 PM;250;BRK_MILL;Lockout;ON;Good\n"
        "1/15/2026;6:02:11 PM;250;BRK_MILL;Position;Opened;Good\n"
        "1/15/2026;6:02:14 PM;0;Mill_Road;Fault_Location;Located;Good\n"
    ),
    "topics and payloads": "topic,payload\n"
    + "".join('{}{},"{}"\n'.format(ROOT, topic, json.dumps(body).replace('"', '""')) for topic, body in MESSAGES),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_a_log_holds_the_same_messages(read, form):
    clean = read(json_lines(MESSAGES))
    assert [message.topic for _, message in clean] == [topic.split("/")[0] for topic, _ in MESSAGES]
    assert read(SAME[form]) == clean


@pytest.mark.parametrize("form", [["-v"], ["-F", "%j"], ["-F", "%J"], ["-F", "%U %t %p"], ["-F", "%I %t %p"]])
def test_what_mosquitto_sub_really_writes(read, tmp_path, form):
    if not shutil.which("mosquitto_sub"):
        pytest.skip("mosquitto_sub is not installed")
    began_s = time.time()
    with Mosquitto(tmp_path) as mosquitto, Listener(mosquitto.broker) as bus:
        bus.publish(ROOT + "agent", "{}", qos=1, retain=True)
        bus.flush()
        line = ["mosquitto_sub", "-h", "127.0.0.1", "-p", str(mosquitto.port), "-t", "#", "-C", "5", "-W", "60", *form]
        capture = tmp_path / "capture"
        with capture.open("wb") as output, subprocess.Popen(line, stdout=output, env=os.environ | {"TZ": "EST5"}):
            wait_until(capture.read_bytes)
            for topic, body in MESSAGES:
                bus.publish(ROOT + topic, json.dumps(body), qos=1)
    (times_s, messages), (stamps_s, sent) = (
        zip(*read(log), strict=True) for log in (capture.read_bytes(), json_lines(MESSAGES))
    )
    assert messages == sent
    assert times_s == stamps_s if form == ["-v"] else all(began_s - 1 <= at_s <= time.time() for at_s in times_s)


def test_the_clock_follows_the_time_of_arrival_whatever_a_device_says(read):
    def line(received, ts):
        return (
            json.dumps({"received": received, "topic": ROOT + "switch-trip/line.brk_mill", "payload": {"ts": ts}})
            + "\n"
        )

    log = line("2026-01-15T18:00:00Z", "2099-01-01T00:00:00Z") + line(
        "2026-01-15T19:00:07+01:00", "1970-01-01T00:00:00Z"
    )
    assert [at_s - 1768500000 for at_s, _ in read(log)] == [0, 7]
    with pytest.raises(InputError, match='line 1: "received" is not a time'):
        read(line("soon", "2026-01-15T18:00:00Z"))


def test_a_later_row_settles_whether_the_day_comes_first(read):
    rows = HEADER + "03/04/2026 10:00,line.sw_hill,open\n"
    assert read(rows + "13/04/2026 10:00,line.sw_hill,closed\n")[0][1].ts.month == 4
    assert read(rows + "03/13/2026 10:00,line.sw_hill,closed\n")[0][1].ts.month == 3
    assert read(rows, date_order="dmy")[0][1].ts.month == 4


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("Title\n" + HEADER + "03/04/2026 10:00,line.sw_hill,open\n", "line 3: .*03/04/2026.*--date-order"),
        (HEADER + "13/04/2026 10:00,line.sw_hill,open\n04/13/2026 10:00,line.sw_hill,closed\n", "line 3: .*month"),
        (HEADER + ",line.sw_hill,open\n", "line 2: the row has no time"),
        (HEADER + "2026-01-15 10:00,line.sw_hill,status,1\n", "line 2: .*open on some points"),
        (HEADER + "2026-01-15 10:00,line.sw_hill,measurement,12,5\n", "line 2: more cells than columns"),
        (HEADER + '2026-01-15 10:00,"line.sw_hill,open\n' + ROWS[0], "line 2: a quotation mark is not closed"),
        ("time;device;event;value\n2026-01-15 10:00;line.sw_hill;measurement;1.850\n", "line 2: .*--decimal-mark"),
        ("time,device,event,P (MW)\n", r"line 1: the column 'P \(MW\)' must be in kw"),
        ("time,timestamp,device,event\n", "line 1: more than one column gives the time"),
        (json_lines(MESSAGES[:1]) + "{oops\n", "line 2: not JSON"),
        ('{"subject": "x"}\n', 'line 1: the object needs a "topic"'),
        (VERBOSE.replace("millbrook", "north"), "no message for the site 'millbrook'.*line 1"),
        ('{"journal": 2}\n', "line 1: the journal has format 2"),
        ("Dear diary\n", "this is not a log"),
        ("", "this is not a log"),
        (b"\x1f\x8b\x08\x00\x00\x08\x00\x00\x01compressed", "not a text file"),
    ],
)
def test_a_log_that_cannot_be_read_for_sure_names_the_line_and_the_cause(network, tmp_path, content, cause):
    path = tmp_path / "log"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(InputError, match=cause):
        list(reader.open_log(path, network, Spelling()).lines)


def test_rows_about_other_things_are_skipped_and_listed(read):
    others = "2026-01-15 18:03:00,line.brk_mill,spring charged\n2026-01-15 18:03:00,line.brk_mil,open\n"
    assert len(read(CSV + others + "2026-01-15 18:04:00,line.brk_mill,lockout,twice\n")) == 4
    assert sorted(read.skipped) == [
        "line 6: 'spring charged' is not a known event.",
        "line 7: the model has no element 'line.brk_mil'. Did you mean 'line.brk_mill'?",
        "line 8: 'lockout' with the value 'twice' is not a known event",
    ]


def test_a_position_of_bad_quality_is_unknown(read):
    ((_, status),) = read("time,device,value,quality\n2026-01-15 10:00,line.sw_hill,closed,Bad\n")
    assert status.state == "unknown"


@pytest.mark.parametrize("ts", ["0001-01-01T00:00:00Z", "9999-12-31T23:59:59Z"])
def test_a_placeholder_date_is_skipped(read, ts):
    assert len(read(json_lines([*MESSAGES, ("switch-trip/line.brk_mill", {"ts": ts})]))) == 4
    assert read.skipped == [f"line 5: its time is in the year {int(ts[:4])}"]


def test_a_last_line_that_was_cut_short_is_skipped(read):
    assert len(read(json_lines(MESSAGES)[:-20])) == 3
    assert read.skipped == ["line 4: the last line is cut short"]


def test_a_late_message_stays_late_and_one_from_the_future_moves_no_clock(read):
    stray = [
        ("switch-status/line.sw_hill", {"ts": f"{year}-01-01T00:00:00Z", "state": "closed"}) for year in (2025, 2036)
    ]
    messages = read(json_lines([*MESSAGES[:2], *stray, *MESSAGES[2:], MESSAGES[3]]))
    assert [at_s - messages[0][0] for at_s, _ in messages] == [0, 11.25, 11.25, 11.25, 14, 14]
    assert read.skipped[0].startswith("line 4: its time is more than a minute ahead")


@pytest.mark.parametrize(("head", "line"), [("", json_lines(MESSAGES[:1])), (HEADER, ROWS[0])], ids=["json", "csv"])
def test_a_log_is_never_held_whole(network, tmp_path, monkeypatch, head, line):
    monkeypatch.setattr(reader, "LOOK_AHEAD", 10)
    path, peaks = tmp_path / "log", []
    for count in (500, 2500):
        path.write_text(head + line * count)
        tracemalloc.start()
        assert sum(1 for _ in reader.open_log(path, network, Spelling())) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (peaks[1] - peaks[0]) / 2000 < 100  # bytes a line; a message that is kept takes ten times that
