"""Two real agents for one site, each of which can be killed, frozen or cut off from the broker."""

import os
import signal

from tests.support.mosquitto import wait_until
from tests.support.relay import Relay
from tests.support.rig import LEFT_DARK, Rig

MISHAPS = ("kill", "freeze", "cut")


class Pair(Rig):
    def __init__(self, folder, **settings):
        super().__init__(folder, **{"takeover_s": 3} | settings)
        self.relays = [self.enter_context(Relay(self.mosquitto.port)) for _ in range(2)]
        self.agents = [self.launch(0), self.launch(1)]

    def launch(self, number):
        return self.spawn(f"state-{number}", url=self.relays[number].url)

    @property
    def claim(self):
        return next(iter(self.bus.bodies(self.root + "agent")[-1:]), {})

    def active(self, standby="ready"):
        """The number of the agent that commands, once the other stands by."""
        instances = [agent.wait_for_log("started")["instance"] for agent in self.agents]

        def find():
            claim = self.claim
            is_paired = claim.get("standby") == standby and claim["revision"] and claim["instance"] in instances
            return is_paired and claim

        return instances.index(wait_until(find)["instance"])

    def strike_down(self, number, mishap):
        if mishap == "kill":
            self.agents[number].kill()
        elif mishap == "freeze":
            os.killpg(self.agents[number].process.pid, signal.SIGSTOP)
        else:
            self.relays[number].cut()

    def bring_back(self, number, mishap):
        if mishap == "kill":
            self.agents[number] = self.launch(number)
        elif mishap == "freeze":
            os.killpg(self.agents[number].process.pid, signal.SIGCONT)
        else:
            self.relays[number].mend()

    def wait_for_successor_of(self, number):
        instance = self.agents[1 - number].wait_for_log("started")["instance"]
        wait_until(lambda: (claim := self.claim)["instance"] == instance and claim["online"] and claim["revision"])

    def restore_through(self, mishap_at):
        """Play a restoration, with the active agent struck down as a command arrives, before the field answers it."""
        self.active()
        self.wait_for_state(lambda state: state.phase == "normal")
        self.strike()
        epochs = set()
        while command := self._next_command_or_end():
            if mishap := mishap_at(len(self.taken)):
                victim = self.active()
                assert self.commands == self.taken, "a second command came before the first had its answer"
                self.strike_down(victim, mishap)
                self.carry_out(command)
                self.wait_for_successor_of(victim)
                self.bring_back(victim, mishap)
                epochs.add(command.epoch)
            else:
                self.carry_out(command)
        self.active()
        self.play_to_the_end()
        operations = [(command.action, command.device) for command in self.commands]
        assert len(set(operations)) == len(operations), operations
        assert [it.epoch for it in self.commands] == sorted(it.epoch for it in self.commands)
        assert len({(it.epoch, it.command_id.partition("-")[2]) for it in self.commands}) == len(
            {it.epoch for it in self.commands}
        )
        assert self.field.snapshot.dark_since.keys() == LEFT_DARK
        return epochs

    def _next_command_or_end(self):
        def is_over():
            state = self.state
            return state.phase == "restored" and not state.waiting_until and not state.plan_id

        wait_until(lambda: len(self.commands) > len(self.taken) or is_over())
        return self.next_command() if len(self.commands) > len(self.taken) else None
