"""The real agent and a simulated gateway restore the demo feeders over real brokers."""

import time
import tomllib
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
import tomli_w

from gridmend.dss.loading.reader import load_site
from gridmend.service.broker import Broker
from gridmend.sim import broker as nats
from gridmend.sim.demo_site import DEMO_SITE
from gridmend.sim.field import Field
from gridmend.sim.gateway.simulator import GatewaySimulator
from gridmend.sim.simulator import Simulator
from tests.support.millbrook import gridmend
from tests.support.mosquitto import Listener, Mosquitto
from tests.support.outside import ROOT, program
from tests.support.rig import FAULT, LEFT_DARK, AgentProcess, quick_site

KEPWARE, SPARKPLUG = (ROOT / "deploy" / "gateways" / f"{name}.toml" for name in ("kepware", "sparkplug"))
BARE_VALUES = {
    "topic": "rtu/{point}",
    "will_topic": "lwt",
    "will_payload": "0",
    "command_topic": "set/{point}",
}


@contextmanager
def broker_url(name, folder):
    with pytest.MonkeyPatch.context() as patch, ExitStack() as stack:
        if name == "debian-nats":
            server = program("nats-server", "/usr/sbin:/usr/bin")
            patch.setattr(nats, "_server_program", lambda: server)
        if name == "mosquitto":
            yield stack.enter_context(Mosquitto(folder)).url
        else:
            yield stack.enter_context(nats.embedded_broker(folder))


class Substation(ExitStack):
    """A broker, a simulator and an agent that has read the field."""

    def start(self, folder, broker_name, site):
        self.url = self.enter_context(broker_url(broker_name, folder))
        broker, self.field = Broker.from_url(self.url), Field(*load_site(site))
        kind = GatewaySimulator if self.field.network.site.gateway else Simulator
        self.simulator = kind(self.field, broker, operate_s=0.02, report_every_s=3600)
        self.bus = self.enter_context(Listener(broker, "gridmend/millbrook/#"))
        self.enter_context(self.simulator.link)
        self.callback(AgentProcess([site, "--broker", self.url, "--state-dir", folder / "state"], {}).kill)
        self.wait_for(lambda agent: agent["online"], "agent")
        if kind is GatewaySimulator:
            self.simulator.report()  # a batch is not retained, so the agent must hear the next one
        self.wait_for(lambda state: state["phase"] == "normal" and not state["positions"] and not state["blocked"])

    def play_until(self, condition):
        deadline = time.monotonic() + 90
        self.simulator.run(SimpleNamespace(is_set=lambda: condition() or time.monotonic() > deadline))
        assert time.monotonic() <= deadline, self.bus.bodies("gridmend/millbrook/state")[-1:]

    def wait_for(self, condition, topic="state"):
        """Play the field until the agent's latest message on this topic meets the condition."""
        self.play_until(lambda: any(map(condition, self.bus.bodies(f"gridmend/millbrook/{topic}")[-1:])))
        return next(filter(condition, reversed(self.bus.bodies(f"gridmend/millbrook/{topic}"))))

    def wait_for_restoration(self):
        network = self.field.network
        state = self.wait_for(lambda state: state["phase"] == "restored" and state["restored_kw"] > 0)
        # The agent scales the model's loads to the measurements, which include losses.
        assert state["restored_kw"] == pytest.approx(self.field.snapshot.restored_kw(network), rel=0.02)
        assert "load.hospital" in self.field.snapshot.restored
        assert self.field.snapshot.tripped == {"line.brk_mill"}, "the agent closed onto the fault"
        return state


@pytest.fixture
def substation():
    with Substation() as substation:
        yield substation


def site_for(dialect, folder, **policy):
    site = quick_site(folder, {"native": DEMO_SITE, "sparkplug": SPARKPLUG}.get(dialect, KEPWARE), **policy)
    if dialect == "bare":
        settings = tomllib.loads(site.read_text())
        settings["gateway"]["channels"] = {"rtu": BARE_VALUES}
        site.write_text(tomli_w.dumps(settings))
    return site


@pytest.mark.parametrize("dialect", ["kepware", "bare", "sparkplug"])
def test_a_restoration_survives_a_bad_point_and_a_gateway_restart(substation, tmp_path, dialect):
    substation.start(tmp_path, "mosquitto", site_for(dialect, tmp_path))
    field, simulator, commands = substation.field, substation.simulator, []

    def accept(command, now_s):
        commands.append((command.device, command.action))
        if commands[-1] == ("line.tie_hospital", "close"):
            simulator.shut_down()  # the tie closes while nobody can see it
        return Field.accept(field, command, now_s)

    field.accept = accept
    simulator.spoil("line.sw_hill")
    substation.wait_for(lambda state: state["positions"] == {"line.sw_hill": "unknown"})
    simulator.strike(FAULT)
    substation.wait_for(lambda state: state["positions"].get("line.brk_college") == "unknown")
    substation.play_until(lambda: field.snapshot.positions.get("line.tie_hospital") == "closed")
    simulator.start_up()

    state = substation.wait_for_restoration()
    assert commands.count(("line.tie_hospital", "close")) == 1
    # With sw_hill perhaps closed, starting the diesel beyond it could feed the fault.
    assert not {device for device, _ in commands} & {"line.sw_hill", "generator.hill_diesel"}
    assert state["positions"]["line.sw_hill"] == "unknown"
    assert not substation.bus.bodies("gridmend/millbrook/command/")


# Debian 12's NATS 2.9 refuses a dot in a topic, which every native device topic and every Sparkplug topic has.
@pytest.mark.parametrize(
    ("broker", "dialect"),
    [("mosquitto", "native"), ("debian-nats", "kepware"), ("pypi-nats", "native"), ("pypi-nats", "sparkplug")],
)
def test_a_whole_restoration_on_each_broker(substation, tmp_path, broker, dialect):
    substation.start(tmp_path, broker, site_for(dialect, tmp_path))
    substation.simulator.strike(FAULT)
    substation.wait_for_restoration()
    assert substation.field.snapshot.dark_since.keys() == LEFT_DARK


def test_in_advisory_mode_no_point_is_written_before_approval(substation, tmp_path):
    site = site_for("kepware", tmp_path, mode="advisory")
    substation.start(tmp_path, "mosquitto", site)
    writes = substation.enter_context(Listener(Broker.from_url(substation.url), "iotgateway/write"))
    substation.simulator.strike(FAULT)
    plan = substation.wait_for(lambda plan: (plan["status"], plan["kind"]) == ("proposed", "restoration"), "plan")
    assert writes.messages == []
    gridmend("approve", site, plan["plan_id"], "--by", "tester", "--broker", substation.url)
    substation.wait_for_restoration()
    assert writes.messages
