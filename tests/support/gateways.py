"""The demo's field behind a gateway that a test supplies, with a real agent on a real Mosquitto."""

import json
import queue
import subprocess
import threading
import time
from contextlib import ExitStack
from pathlib import Path

from gridmend.dss.loading.reader import load_site
from gridmend.gateways import Packet
from gridmend.gateways.bindings import bind_or_refuse
from gridmend.service.link import Link
from gridmend.sim.field import Field
from gridmend.sim.gateway.points import PointsGateway
from gridmend.sim.gateway.rtu import Rtu
from tests.support.mosquitto import Listener, Mosquitto, free_port, wait_until
from tests.support.outside import ROOT, npm_package, program
from tests.support.rig import FAULT, LEFT_DARK, AgentProcess

EXAMPLES = ROOT / "deploy" / "gateways"


class Wired(ExitStack):
    """A subclass is the gateway: it has `connect` and `send`, and puts what it is told into `writes`."""

    def __init__(self, folder, site):
        super().__init__()
        self.folder, self.site, self.field = folder, site, Field(*load_site(site))
        self.table = self.field.network.site.gateway
        self.bindings = bind_or_refuse(self.field.network, self.table)
        self.rtu, self.writes, self.operated = Rtu(self.field.network, self.bindings), queue.Queue(), []
        self.mosquitto = self.enter_context(Mosquitto(folder))
        self.bus = self.enter_context(Listener(self.mosquitto.broker, "gridmend/millbrook/#"))
        self._carried([*self.field.measurements(time.time()), *self.field.statuses(time.time())])

    def start_agent(self, state="state"):
        agent = AgentProcess([self.site, "--broker", self.mosquitto.url, "--state-dir", self.folder / state], {})
        self.callback(agent.kill)
        agent.wait_for_log("connected")
        return agent

    def _carried(self, messages):
        return [value for message in messages for value in self.rtu.take(message)]

    def step(self):
        while not self.writes.empty():
            command, answers = self.rtu.write(*self.writes.get(), time.time())
            if command:
                self.operated.append((command.action, command.device))
                answers += self._carried(self.field.execute(command, time.time()))
            self.send(answers)

    def wait_for(self, condition, timeout_s=90):
        """Play until the latest state meets the condition."""

        def play():
            self.step()
            return next(filter(condition, self.bus.bodies("gridmend/millbrook/state")[-1:]), None)

        return wait_until(play, timeout_s)

    def wait_until_known(self):
        return self.wait_for(lambda state: state["phase"] == "normal" and not (state["positions"] or state["blocked"]))

    def wait_until_unknown(self):
        return self.wait_for(lambda state: state["positions"].get("line.tie_hospital") == "unknown")

    def strike(self):
        self.send(self._carried(self.field.strike(FAULT, time.time())))

    def expect_restoration(self, timeout_s=90):
        state = self.wait_for(
            lambda it: it["phase"] == "restored" and self.field.snapshot.dark_since.keys() == LEFT_DARK, timeout_s
        )
        assert len(set(self.operated)) == len(self.operated), self.operated
        assert not {"command-timed-out", "command-rejected"} & set(self.codes), self.codes
        return state

    @property
    def codes(self):
        return [event["code"] for event in self.bus.bodies("gridmend/millbrook/event")]

    def run(self, command, **pipes):
        self.process = self.enter_context(subprocess.Popen(command, cwd=self.folder, text=True, **pipes))
        self.callback(self.process.kill)

    def written(self, point):
        return next(binding for binding in self.bindings if binding.is_written and binding.point == point)


class Batching(Wired):
    """The project's own stand-in. It publishes every point at intervals, and nothing between."""

    def connect(self, interval_s):
        self._face, self._interval_s, self._due_s = PointsGateway(self.table, self.bindings, self.rtu), interval_s, 0
        self._changed_s = dict.fromkeys(self.bindings, time.time())
        link = Link(self.mosquitto.broker, "gateway", subscriptions=self._face.subscriptions, on_message=self._hear)
        self._link = self.enter_context(link)

    def _hear(self, message):
        for write in self._face.receive(Packet(message.topic, message.payload), time.time())[0]:
            self.writes.put(write)

    def send(self, values):
        self._changed_s |= {value.binding: time.time() for value in values}

    def step(self):
        super().step()
        if time.time() >= self._due_s:
            self._due_s, values = time.time() + self._interval_s, self.rtu.values()
            (packet,) = self._face.report(values, time.time())
            batch = json.loads(packet.payload)
            if isinstance(batch["values"], list):  # each value bears the time of its change
                for report, value in zip(batch["values"], values, strict=True):
                    report["t"] = round(self._changed_s[value.binding] * 1000)
            self._link.publish(packet.topic, json.dumps(batch))


class Tahu(Wired):
    def connect(self):
        script, library = Path(__file__).with_name("tahu-node.js"), npm_package("sparkplug-client")
        command = [program("node"), script, library, self.mosquitto.url, "Millbrook", "rtu1"]
        self.run(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        threading.Thread(target=self._read, daemon=True).start()
        at_rest = [(it, it.raw("stop" if it.kind == "generator" else "open")) for it in self.bindings if it.is_written]
        self.send([*self.rtu.values(), *at_rest])

    def _read(self):
        written = {(it.channel.rpartition("/")[2], it.point): it for it in self.bindings if it.is_written}
        for device, name, raw in map(json.loads, self.process.stdout):
            self.writes.put((written[device, f"Io/{name}"], raw))

    def send(self, values):
        def kind(binding, raw):
            return "Boolean" if isinstance(raw, bool) else "UInt32" if binding.raws else "Double"

        points = [
            (it.channel.rpartition("/")[2], it.point.removeprefix("Io/"), kind(it, raw), raw) for it, raw, *_ in values
        ]
        print(json.dumps(points), file=self.process.stdin, flush=True)


class NodeRed(Wired):
    """The shipped flow. In place of a driver, the test's own nodes link it to the field over two more topics."""

    def connect(self):
        flow = json.loads((EXAMPLES / "node-red-flow.json").read_text())
        common = {"z": "gridmend", "broker": "broker", "qos": "0", "x": 0, "y": 0}
        driver = [
            {"id": "a", "type": "mqtt in", "topic": "driver/read", "datatype": "json", "wires": [["b"]]},
            {"id": "b", "type": "function", "func": "return [msg.payload];", "outputs": 1, "wires": [["c"]]},
            {"id": "c", "type": "link out", "mode": "link", "links": ["from-field"], "wires": []},
            {"id": "d", "type": "link in", "links": ["to-field"], "wires": [["e"]]},
            {
                "id": "e",
                "type": "function",
                "func": "return {payload: [msg.topic, msg.payload]};",
                "outputs": 1,
                "wires": [["f"]],
            },
            {"id": "f", "type": "mqtt out", "topic": "driver/write", "wires": []},
        ]
        next(node for node in flow if node["id"] == "to-field")["links"] = ["d"]
        (self.folder / "flow.json").write_text(json.dumps(flow + [common | node for node in driver]))
        settings = f"""process.env.MQTT_HOST = "127.0.0.1"; process.env.MQTT_PORT = "{self.mosquitto.port}";
            module.exports = {{uiHost: "127.0.0.1", uiPort: {free_port()}, httpAdminRoot: false, httpNodeRoot: false,
                               telemetry: {{enabled: false}}}};"""
        (self.folder / "settings.js").write_text(settings)
        self._link = self.enter_context(
            Link(self.mosquitto.broker, "driver", subscriptions=["driver/write"], on_message=self._hear)
        )
        red = npm_package("node-red") / "red.js"
        with Listener(self.mosquitto.broker, "node-red/millbrook/points/#") as points:
            self.run([program("node"), red, "--userDir", self.folder, "--settings", "settings.js", "flow.json"])
            wait_until(lambda: self.send(self.rtu.values()[:1]) or any(not it.retained for it in points.messages))
        self.send(self.rtu.values())

    def _hear(self, message):
        point, raw = json.loads(message.payload)
        self.writes.put((self.written(point), raw))

    def send(self, values):
        self._link.publish("driver/read", json.dumps([{"topic": it.binding.point, "payload": it.raw} for it in values]))
