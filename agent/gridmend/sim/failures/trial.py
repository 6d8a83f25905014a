"""One seed: some days of incidents, each with its troubles, then calm, repair and the return to normal."""

import traceback
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random

from gridmend.messages.outbound import State
from gridmend.sim.agenda import Agenda
from gridmend.sim.equipment import DAY_S, EVENING_PEAK_S
from gridmend.sim.failures import expectations, incidents, troubles
from gridmend.sim.failures.crew_orders import follow_the_crew_order
from gridmend.sim.failures.excuses import Excuse
from gridmend.sim.failures.greedy import GreedyPlanner
from gridmend.sim.failures.networks import Ground, ground_for, ground_of
from gridmend.sim.failures.prepared import PreparedPlans
from gridmend.sim.failures.setting import draw_setting
from gridmend.sim.failures.transcript import START_S, RuleBrokenError, Transcript
from gridmend.sim.failures.world import ROUND_S, World

TROUBLES_S = 90.0  # they begin within this time, and each has passed within as long again
HOUR_S = 3600.0
CREW_SHARE = 0.7  # of the agent's orders for a crew, those that are carried out
RETURNS = 5  # that the operator asks for before giving up; a trial close brings back one section at a time


@dataclass(frozen=True)
class Verdict:
    seed: int
    kind: str | None  # of the failure, if there is one
    failure: str | None
    troubles: tuple[str, ...]
    commands: int
    excuses: Counter[Excuse]
    transcript: list[str]


def verdict_of(
    seed: int, site: Path | None = None, *, ignored: Collection[str] = (), transcript: bool = False
) -> Verdict:
    """Play one seed. A failure whose kind begins with one of `ignored` does not end it."""
    return Trial(ground_of(site) if site else ground_for(seed), seed, ignored, transcript).verdict()


def verdicts(seeds: Iterable[int], site: Path | None = None, *, ignored: Collection[str] = ()) -> Iterator[Verdict]:
    return (verdict_of(seed, site, ignored=ignored) for seed in seeds)


class Trial:
    def __init__(self, ground: Ground, seed: int, ignored: Collection[str], wants_transcript: bool) -> None:
        self._seed, self._random, agenda = seed, Random(seed), Agenda(START_S)
        self._log = Transcript(agenda, wants_transcript, ignored)
        self._setting = setting = draw_setting(ground.network, troubles.KINDS, self._random, Random(f"fittings {seed}"))
        ground.forget()
        planner = ground.planner if setting.has_real_planner else GreedyPlanner(ground.planner)
        self._world = World(setting, ground.flow, planner, agenda, self._log, self._random)
        if setting.has_real_planner and Random(f"prepared {seed}").random() < 0.5:
            self._world.shell.prepared = PreparedPlans(ground.planner)
        self._errands = Random(f"errands {seed}")
        self._is_ordinary = not setting.troubles

    def verdict(self) -> Verdict:
        kind = failure = None
        try:
            self._play()
        except RuleBrokenError as error:
            kind, failure = error.kind, str(error)
        except Exception as error:  # a crash is a finding too, and the other seeds are still worth running
            self._log.note(traceback.format_exc())
            place = traceback.extract_tb(error.__traceback__)[-1]
            kind, failure = "exception", f"{error!r} at {Path(place.filename).name}:{place.lineno}"
        world = self._world
        commands, excuses = len(world.command_ids), world.judge.excuses.used
        return Verdict(self._seed, kind, failure, self._setting.troubles, commands, excuses, self._log.lines)

    def _play(self) -> None:
        world, random = self._world, self._random
        self._describe()
        world.shell.start()
        world.link.connect(is_new_process=True)
        world.poll()
        days = random.choice([2, 2, 3])
        for day in range(days):
            if not world.field.snapshot.faults and not expectations.astray(world):
                self._switch_as_planned()
            self._sleep_until_an_incident()
            self._live_through_an_incident()
            self._calm_down()
            self._expect_restoration()
            if day == days - 1 or random.random() < 0.6:  # or else it is still open when the next one comes
                self._repair()
                self._return_to_normal()

    def _describe(self) -> None:
        setting, network = self._setting, self._setting.network
        if not self._log.is_wanted:
            return
        planner = "real" if setting.has_real_planner else "greedy"
        self._log.note(f"{network.name}, {setting.wire} wire, {planner} planner, troubles {setting.troubles}")
        self._log.note(f"policy {network.site.policy.model_dump(exclude_defaults=True)}")
        for name, switch in network.switches.items():
            near, far = (network.zones[zone].name for zone in switch.zones)
            self._log.note(f"{name}: {near} {'--' if switch.normally_closed else '-/-'} {far}")
        for name, fitted in vars(setting.equipment).items():
            if fitted:
                self._log.note(f"{name}: {sorted(fitted) if isinstance(fitted, set) else fitted}")

    def _some_of(self, table: Mapping[str, troubles.Trouble]) -> list[troubles.Trouble]:
        return [table[kind] for kind in self._setting.troubles if kind in table and self._random.random() < 0.8]

    def _switch_as_planned(self) -> None:
        """Close a tie and open a switch, to be left for days; or put that back."""
        world, crews = self._world, self._world.crews
        if self._random.random() > 0.15:
            return
        world.sleep_for(HOUR_S)
        if expectations.astray(world):  # a relief has changed the state that the switching was planned for
            return
        if pair := crews.planned[::-1] if crews.planned else crews.choose_planned_switching():
            self._log.note("PLANNED SWITCHING")
            crews.planned = None if crews.planned else pair
            for device, closed in zip(pair, (True, False), strict=True):
                crews.switch_as_planned(device, closed)
                world.run_for(ROUND_S)

    def _sleep_until_an_incident(self) -> None:
        world, random = self._world, self._random
        hour_s = random.choice([EVENING_PEAK_S, EVENING_PEAK_S - DAY_S / 2, random.uniform(0, DAY_S)])
        world.sleep_for(HOUR_S + (hour_s - world.agenda.now_s - HOUR_S) % DAY_S)

    def _live_through_an_incident(self) -> None:
        world, random = self._world, self._random
        self._log.note("INCIDENT")
        if preludes := self._some_of(troubles.BEFORE):
            for trouble in preludes:
                trouble(world)
            world.run_for(random.choice([2, 20, 100]))
        own = [begin for kind, begin in troubles.BEGINNINGS.items() if kind in self._setting.troubles]
        begin = random.choice([*own, *own, *own, *[incidents.located_fault] * 2, incidents.flagged_fault])
        if element := incidents.live_line(world):
            begin(world, element)
        for trouble in self._some_of(troubles.DURING):
            for _ in range(random.randint(1, 2)):
                world.agenda.after(TROUBLES_S * random.random() ** 2, partial(trouble, world))
        for _ in range(int(2 * TROUBLES_S / ROUND_S) + 1):
            world.run_for(ROUND_S)
            self._isolate_if_observed()
        expectations.expect_openings_to_count(world)
        if self._is_ordinary and begin is incidents.flagged_fault and self._flags_have_told_all():
            world.come_to_rest()
            expectations.expect_restoration(world, "load-left-dark-on-flags")

    def _flags_have_told_all(self) -> bool:
        """Whether every switch in the dark has reported its flag, for the only fault that there is."""
        world, equipment = self._world, self._world.field.equipment
        is_plain = not equipment.indicators and not any(relay.dead_times_s for relay in equipment.relays.values())
        faults = world.field.snapshot.faults
        return is_plain and len(faults) == 1 and faults.isdisjoint(world.network.switches) and not world.crews.planned

    def _isolate_if_observed(self) -> None:
        if self._world.policy.isolation == "observe":
            self._world.crews.isolate()

    def _calm_down(self) -> None:
        world, equipment = self._world, self._world.field.equipment
        self._log.note("CALM")
        world.shell.planner_failures = world.gateway.mishaps = 0.0
        world.link.delay_s = world.link.repeats = world.link.batch_s = 0.0
        world.gateway.unpolled.clear()
        equipment.clock_offset_s.clear()
        equipment.relay_offset_s.clear()
        world.run_for(world.policy.ack_timeout_s + world.policy.operate_timeout_s + ROUND_S)
        world.crews.unmark_all()
        world.crews.open_what_failed_to_trip()
        if not self._is_ordinary:
            world.poll(measures=False)
            world.run_for(5)
        self._locate_all()

    def _locate_all(self) -> None:
        self._world.crews.tell_all()
        self._world.run_for(5)
        self._isolate_if_observed()

    def _expect_restoration(self) -> None:
        """On an ordinary day the agent gets no help."""
        world = self._world
        state = world.come_to_rest()
        if not self._is_ordinary:
            if state.phase == "held" or state.paused:
                world.desk.request("resume")
            world.desk.release_all(state, self._kept_from_the_agent(state))
            state = self._release_the_further_sections(world.come_to_rest(), state)
        expectations.expect_truth(world, state)
        expectations.expect_restoration(world, "load-left-dark" + "-on-an-ordinary-day" * self._is_ordinary)
        if self._errands.random() < CREW_SHARE and world.policy.isolation == "command":
            expectations.expect_truth(world, follow_the_crew_order(world, state))

    def _release_the_further_sections(self, state: State, before: State) -> State:
        """A trial close that could take only part of the load leaves the rest under the next switch's name."""
        world, released = self._world, {reason.device for reason in before.dark_reasons}
        while further := {it.device for it in state.dark_reasons if it.code == "not-located"} - released:
            released |= further
            for device in sorted(filter(None, further)):
                world.desk.request("release", device)
            state = world.come_to_rest()
        return state

    def _kept_from_the_agent(self, state: State) -> set[str]:
        """Planned switching, the crews' points of isolation, and the breakers of a lost source."""
        world = self._world
        faults, graph = world.field.snapshot.faults, world.books.graph
        kept = world.crews.opened.intersection(world.crews.edge_of(faults))
        kept |= graph.edge(source.zone for name, source in world.network.sources.items() if name in faults)
        kept -= {reason.device for reason in state.dark_reasons if reason.releasable}
        return kept.union(set(world.crews.planned or ()) - world.judge.excuses.last_commands.keys())

    def _repair(self) -> None:
        world, crews = self._world, self._world.crews
        self._log.note("REPAIR")
        for trouble in self._some_of(troubles.BEFORE_REPAIR):
            trouble(world)
        if self._random.random() < 0.3:
            crews.isolate()
            for device in crews.edge_of(world.field.snapshot.faults.difference(world.network.sources)):
                if not world.books.closed[device]:
                    crews.mark(device, "tagged", True)
        world.sleep_for(self._random.uniform(1, 6) * HOUR_S)
        crews.repair()
        world.run_for(5)
        crews.unmark_all()
        world.come_to_rest()
        for trouble in self._some_of(troubles.AFTER_REPAIR):
            trouble(world)

    def _needs_the_crews(self) -> bool:
        """The agent cannot move a manual switch, undo what crews did with ties, go back to near its limits, or
        make a trial close from any other side than the one that tripped.
        """
        world = self._world
        has_room = world.judge.loading.has_room_for(world.books.resting, groups={})
        has_room = has_room and world.judge.reach.has_room_for(world.books.resting, groups={})
        is_manual = any(name not in world.network.remote for name in expectations.astray(world))
        is_trial_stuck = any(reason.code == "trial-close" for reason in world.shell.state.dark_reasons)
        return is_trial_stuck or is_manual or world.crews.has_moved_a_tie or not has_room

    def _return_to_normal(self) -> None:
        world, crews = self._world, self._world.crews
        world.desk.wants_normal = True
        for attempt in range(RETURNS):
            crews.put_back(everything=attempt > 0 and self._needs_the_crews())
            if attempt:
                world.poll()
            state = world.come_to_rest()
            # What the agent has inferred, the patrol has now seen to be sound.
            for element in (*state.faults, *(state.tripped if attempt else ())):
                crews.withdraw(element)
            for device in sorted(crews.opened):
                world.desk.request("release", device)
            if world.desk.release_all(state, self._kept_from_the_agent(state) | crews.opened, with_alarms=attempt > 0):
                world.run_for(1)
            world.desk.request("return-to-normal")
            state = world.come_to_rest()
            if state.phase == "normal" and not (
                expectations.leftover_alarms(world, state) or expectations.astray(world)
            ):
                break
        expectations.expect_normal(world, state)
        expectations.expect_truth(world, state)
        world.books.begin_afresh()
        crews.go_home()
        world.desk.wants_normal = False
