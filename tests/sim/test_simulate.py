import json
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from gridmend.dss.loading.reader import load_site
from gridmend.messages.wire import payload_of, topic_of
from gridmend.sim.demo_site import DEMO_SITE
from tests.support.millbrook import command, gridmend
from tests.support.mosquitto import Listener, Mosquitto, free_port, wait_until

ROOT = "gridmend/millbrook/"


@contextmanager
def simulating(mosquitto, *options):
    line = [sys.executable, "-m", "gridmend", "simulate", DEMO_SITE, "--broker", mosquitto.url, *options]
    with Listener(mosquitto.broker, ROOT + "#") as bus, subprocess.Popen(line) as process:
        try:
            bus.wait_for(ROOT + "switch-status/line.tie_mill", state="open")
            yield bus
        finally:
            process.terminate()
    assert process.returncode == 0


def send(bus, order, **options):
    bus.publish(topic_of("millbrook", order), payload_of(order), qos=1, **options)


def test_it_strikes_once_the_agent_is_online_and_carries_out_commands(tmp_path):
    options = ("--fault", "Line.Mill_Road", "--after-s", "0", "--tagged", "line.sw_hill")
    with Mosquitto(tmp_path) as mosquitto, simulating(mosquitto, *options) as bus:
        measured_kw = bus.wait_for(ROOT + "measurement/line.brk_mill")["p_kw"]
        share = load_site(DEMO_SITE)[0].profile.at(time.time()).min()
        assert measured_kw == pytest.approx(2050 * share - 96, rel=0.02)  # its load at this hour, less the market's PV
        assert not bus.bodies(ROOT + "switch-trip")
        bus.publish(ROOT + "agent", json.dumps({"ts": "2026-01-01T00:00:00Z", "online": True}))
        bus.wait_for(ROOT + "fault-location/line.mill_road", state="located")
        bus.publish(ROOT + "command/line.sw_market", b"\xff{")
        for device in ("line.sw_hill", "line.sw_market"):
            send(bus, command("open", device, now_s=time.time() + 50))
        bus.wait_for(ROOT + "switch-status/line.sw_market", state="open")
        assert [ack["result"] for ack in bus.bodies(ROOT + "ack/")] == ["rejected", "accepted", "done"]


def test_faults_come_by_message_and_nothing_retained_is_obeyed(tmp_path):
    with Mosquitto(tmp_path) as mosquitto:
        with Listener(mosquitto.broker) as early:
            early.publish(ROOT + "sim/fault/line.dock_road", '{"state": "struck"}', qos=1, retain=True)
            send(early, command("open", "line.sw_quay", now_s=time.time() + 600), retain=True)
        with simulating(mosquitto) as bus:
            for element, state in (
                ("nowhere", "struck"),
                ("farm_road", "ajar"),
                ("farm_road", "struck"),
                ("farm_road", "repaired"),
            ):
                bus.publish(f"{ROOT}sim/fault/line.{element}", json.dumps({"state": state}))
            bus.wait_for(ROOT + "fault-location/line.farm_road", state="cleared")
            assert [m.topic for m in bus.messages if "switch-trip" in m.topic] == [
                ROOT + "switch-trip/line.rec_orchard"
            ]
            assert not bus.bodies(ROOT + "ack/")


def test_its_relays_reclose_in_real_time(tmp_path):
    options = ("--dead-time-s", "0.2", "--voltage-sensor", "line.sw_hill")
    with Mosquitto(tmp_path) as mosquitto, simulating(mosquitto, *options) as bus:
        bus.publish(ROOT + "sim/fault/line.mill_road", '{"state": "struck"}')
        bus.wait_for(ROOT + "switch-trip/line.brk_mill", lockout=True)
        bus.wait_for(ROOT + "voltage-status/line.sw_hill", side1="dead", side2="dead")
        assert [trip["lockout"] for trip in bus.bodies(ROOT + "switch-trip/")] == [False, True]


def test_it_reports_again_to_a_broker_that_has_restarted(tmp_path):
    with Mosquitto(tmp_path) as mosquitto, simulating(mosquitto, "--report-every-s", "3600"):
        mosquitto.kill()
        mosquitto.start()
        with Listener(mosquitto.broker, ROOT + "switch-status/#") as fresh:
            assert wait_until(lambda: len({message.topic for message in list(fresh.messages)}) == 16)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "cannot connect to the broker"),
        (["--fault", "line.mil_road"], "Did you mean 'line.mill_road'"),
        (["--stuck", "line.mill_road"], "neither a switch nor a remote device"),
        (["--voltage-sensor", "line.mill_road"], "is not a switch"),
        (["--clock-offset", "line.brk_mill=nan"], "DEVICE=SECONDS"),
        (["--clock-offset", "line.brk_mill"], "DEVICE=SECONDS"),
    ],
)
def test_bad_input_gives_one_message(options, cause):
    result = gridmend("simulate", DEMO_SITE, "--broker", f"mqtt://127.0.0.1:{free_port()}", *options)
    assert (result.returncode, result.stderr.count("\n")) == (2, 1) and cause in result.stderr
