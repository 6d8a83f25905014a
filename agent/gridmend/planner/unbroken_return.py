"""A return to normal that is safe only if generation runs on, as it does through a closed transition.

Stage 1 takes every block that changes its supply to lose its generation, so it never proposes this.
"""

from dataclasses import replace

from gridmend.planner.arcs import Arc, Arcs
from gridmend.planner.objective import PlanObjective
from gridmend.planner.scope import SUPPLY
from gridmend.planner.target import Shortfall, Target
from gridmend.planner.verify.trial import Failure
from gridmend.planner.verify.verifier import Verifier


class UnbrokenReturn:
    """It proposes one state, and learns nothing. Stage 2 finds out whether the loops on the way there are safe."""

    def __init__(self, verifier: Verifier, arcs: Arcs, objective: PlanObjective) -> None:
        self._verifier, self._arcs, self._objective = verifier, arcs, objective

    def propose(self, to_beat: float) -> Target | None:
        network, arcs, start = self._verifier.network, self._arcs, self._arcs.settled
        feeding = self._usual_feeding()
        if not feeding.keys() >= arcs.present.keys():
            return None
        dark = (load for loads in arcs.dark_loads.values() for load in loads)
        switched = {load: True for load in dark if not start.why_inoperable(network, load)}
        broken = arcs.final_state(feeding, switched)
        state = replace(broken, generation_off=start.generation_off)
        if state == broken or (value := self._objective.of_state(start, state)) <= to_beat:
            return None
        reading = self._verifier.probe(state)
        return None if self._verifier.complaint(reading) else Target.of(state, value, reading)

    def _usual_feeding(self) -> dict[int, Arc]:
        """Each block that switches which are usually closed would reach. Parents come first."""
        feeding: dict[int, Arc] = {}
        reached = [SUPPLY]
        for block in reached:  # it grows as it is walked
            for arc in filter(self._arcs.is_usual, self._arcs.leaving[block]):
                if arc.child not in feeding:
                    feeding[arc.child] = arc
                    reached.append(arc.child)
        return feeding

    def may_do_better(self, value: float) -> bool:
        return False

    def make_room(self, shortfall: Shortfall) -> bool:
        return False

    def learn(self, failure: Failure) -> bool:
        return False
