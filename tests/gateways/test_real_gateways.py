"""The shipped examples with the real agent: through other people's programs, in batches, and over a bridge."""

import csv
import json
import signal
import time
import tomllib

import pytest
import tomli_w

from tests.support.gateways import EXAMPLES, Batching, NodeRed, Tahu, Wired
from tests.support.mosquitto import Listener, Mosquitto, wait_until
from tests.support.rig import quick_site


def example(name, folder, gateway=None, **policy):
    path = quick_site(folder, EXAMPLES / f"{name}.toml", **policy)
    site = tomllib.loads(path.read_text())
    site["gateway"] |= gateway or {}
    path.write_text(tomli_w.dumps(site))
    return path


def tahu_site(folder, quiet_s=30, **policy):
    """The Sparkplug example, with each point a member of a template."""
    header, *rows = csv.reader((EXAMPLES / "sparkplug.csv").read_text().splitlines())
    members = [header, *([channel, f"Io/{point}", *rest] for channel, point, *rest in rows)]
    (folder / "members.csv").write_text("\n".join(map(",".join, members)))
    return example("sparkplug", folder, {"point_list": "members.csv", "quiet_s": quiet_s}, **policy)


def test_tahus_client_carries_a_restoration_through_a_takeover_and_its_silence_is_noticed(tmp_path):
    with Tahu(tmp_path, tahu_site(tmp_path, quiet_s=1)) as rig:
        rig.connect()
        first = rig.start_agent()
        rig.start_agent("other-state")
        rig.wait_until_known()
        rig.strike()
        rig.wait_for(lambda _: len(rig.operated) >= 2)
        first.process.send_signal(signal.SIGTERM)
        rig.expect_restoration()
        assert "took-over" in rig.codes
        rig.process.send_signal(signal.SIGSTOP)  # like a broken bridge, this sends no death
        rig.wait_until_unknown()
        texts = [event["text"] for event in rig.bus.bodies("gridmend/millbrook/event")]
        assert any("does not answer a rebirth request, and" in text for text in texts)


def test_node_red_carries_a_restoration_through_a_restart_and_its_retained_points_do_not_outlive_it(tmp_path):
    with NodeRed(tmp_path, example("node-red", tmp_path)) as rig:
        first = rig.start_agent()
        rig.connect()
        rig.wait_until_known()
        rig.strike()
        wait_until(lambda: not rig.writes.empty())
        first.kill()
        rig.step()
        rig.start_agent()  # it has only the retained points to go by
        rig.expect_restoration()
        rig.process.kill()
        rig.wait_until_unknown()


def test_the_neuron_example_carries_a_restoration(tmp_path):
    with Batching(tmp_path, example("neuron", tmp_path)) as rig:
        rig.connect(interval_s=0.3)
        rig.start_agent()
        rig.wait_until_known()
        rig.strike()
        rig.expect_restoration()
        assert "gateway-interval" in rig.codes


@pytest.mark.sweep
def test_the_kepware_example_restores_everything_with_a_batch_every_10_s(tmp_path):
    site = (EXAMPLES / "kepware.toml").read_text().replace('"advisory"', '"automatic"')
    site = site.replace('"../..', f'"{EXAMPLES.as_posix()}/../..').replace(
        '"kepware.csv', f'"{EXAMPLES.as_posix()}/kepware.csv'
    )
    (tmp_path / "site.toml").write_text(site)
    with Batching(tmp_path, tmp_path / "site.toml") as rig:
        rig.connect(interval_s=10)
        rig.start_agent()
        rig.wait_until_known()
        rig.strike()
        rig.expect_restoration(timeout_s=400)
        assert not {"clock-skew", "gateway-slow"} & set(rig.codes)


def test_a_dead_gateway_stays_dead_through_a_restart_of_its_bridge_and_of_the_agent(tmp_path):
    """Its points are retained and its will is not, as Node-RED has it unless it is told otherwise."""
    channel = {
        "topic": "rtu/{point}",
        "will_topic": "rtu/status",
        "will_payload": "gone",
        "command_topic": "set/{point}",
    }
    with Wired(tmp_path, example("kepware", tmp_path, {"channels": {"rtu": channel}})) as rig:
        bridge = f"connection up\naddress 127.0.0.1:{rig.mosquitto.port}\ntopic rtu/# out\nnotifications false"
        kept = f"allow_anonymous true\npersistence true\npersistence_location {tmp_path}/\n{bridge}"
        edge = rig.enter_context(Mosquitto(tmp_path, kept))
        heard = rig.enter_context(Listener(rig.mosquitto.broker, "rtu/#"))
        agent = rig.start_agent()

        def tell(messages):
            with Listener(edge.broker) as gateway:
                for topic, payload, retain in messages:
                    gateway.publish(f"rtu/{topic}", payload, retain=retain)

        def expect_unknown():
            """A tag on the native topics marks a state that comes after all that has been heard."""
            line, ts = marks.pop(), time.strftime("%FT%TZ", time.gmtime())
            rig.bus.publish(f"gridmend/millbrook/switch-status/{line}", json.dumps({"ts": ts, "tagged": True}))
            state = rig.wait_for(lambda state: line in state["tagged"] and state["phase"] != "reading-field")
            assert state["positions"]["line.tie_hospital"] == "unknown"

        marks = sorted(set(rig.field.network.branches) - set(rig.field.network.switches))[:2]
        points = [(value.binding.point, json.dumps(value.raw), True) for value in rig.rtu.values()]
        tell(points)
        rig.wait_until_known()
        tell([("status", "gone", False)])
        rig.wait_until_unknown()

        edge.process.terminate()
        edge.process.wait()
        edge.start()
        wait_until(lambda: len(heard.messages) > 2 * len(points))
        wait_until(lambda: any("not a bridge" in line for line in agent.lines))
        expect_unknown()

        agent.kill()
        rig.start_agent()
        expect_unknown()
        tell([("status", "hello", False), *points])
        rig.wait_for(lambda state: not state["positions"] and not state["blocked"])


def test_a_sparkplug_lockout_that_only_the_standby_hears_is_restored(tmp_path):
    with Tahu(tmp_path, tahu_site(tmp_path, takeover_s=3)) as rig:
        rig.connect()
        first = rig.start_agent()
        rig.wait_until_known()
        heard = rig.enter_context(
            Listener(rig.mosquitto.broker, "spBv1.0/Millbrook/DBIRTH/rtu1/BRK_MILL", "spBv1.0/STATE/#")
        )
        rig.start_agent("other-state")
        wait_until(lambda: any("DBIRTH" in message.topic for message in heard.messages))
        assert [body["online"] for body in heard.bodies("spBv1.0/STATE/")] == [True]
        first.process.send_signal(signal.SIGSTOP)
        rig.strike()
        rig.expect_restoration()
