"""What the planner has advised while the agent was idle: an order for a crew, and the relief of an overload."""

from dataclasses import dataclass, field

from gridmend.control.effects import AdviceRequest, AdviceTopic
from gridmend.control.events import Checked, Planned, PlannerFailed
from gridmend.control.turn import NEVER_S, Turn
from gridmend.grid.network import Network
from gridmend.grid.plan import CrewOrder, Plan
from gridmend.grid.snapshot import Snapshot
from gridmend.grid.wiring import digest
from gridmend.messages.outbound import CrewOffer

RELIEF_PUT_OFF_S = 3600.0  # after an operator has turned one down


@dataclass(frozen=True)
class Asked:
    request_id: str
    topic: AdviceTopic
    situation: str
    at_s: float
    loading: str


@dataclass
class Advice:
    asked: Asked | None = None
    count: int = 0  # its ids are its own, so that the agent's other ids do not depend on whether it is asked for
    answered: dict[AdviceTopic, Asked] = field(default_factory=dict)
    crew: CrewOffer | None = None
    to_be_opened: set[str] = field(default_factory=set)  # by a crew: those openings are part of the restoration
    relief: Plan | None = None  # until it is proposed
    overload: str | None = None
    relief_after_s: float = NEVER_S

    def ask(self, turn: Turn, topic: AdviceTopic, snapshot: Snapshot, situation: str) -> None:
        self.count += 1
        self.asked = Asked(
            f"a{self.count}-{turn.ids.run_id}", topic, situation, turn.now_s, loading_of(turn.network, snapshot)
        )
        turn.effects.append(AdviceRequest(self.asked.request_id, snapshot, topic=topic))

    def drop_question(self) -> None:
        self.asked = None

    def take_answer(self, turn: Turn, answer: Planned | Checked | PlannerFailed) -> bool:
        """Returns whether it was wanted. After a failure the same question waits for its next turn."""
        asked = self.asked
        if asked is None or asked.request_id != answer.request_id:
            return False
        self.asked, self.answered[asked.topic] = None, asked
        if isinstance(answer, PlannerFailed):
            turn.notify("planner-failed", f"The planner failed to work out a {asked.topic} order: {answer.reason}")
        plan = answer.plan if isinstance(answer, Planned) else Plan()
        if asked.topic == "crew":
            self._offer(turn, plan.crew, asked.request_id)
        elif isinstance(answer, Planned):
            self.relief, self.overload = plan if plan.steps else None, plan.relieves
        return True

    def _offer(self, turn: Turn, order: CrewOrder | None, order_id: str) -> None:
        """An order that has the same steps as the last keeps its id, and is not announced again."""
        if order is None:
            self.crew = None
            return
        is_same = self.crew is not None and _operations(self.crew) == _operations(order)
        self.crew = CrewOffer(**dict(order), order_id=self.crew.order_id if self.crew and is_same else order_id)
        self.to_be_opened |= {step.device for step in order.steps if (step.by, step.action) == ("crew", "open")}
        if not is_same:
            turn.notify("crew-order", f"{order.summary}.", order.switches[0], plan_id=order_id)

    def withdraw_crew(self, still_open: set[str], *, keeps_offer: bool) -> None:
        """Only what a crew has opened, or is still asked to, stays free of a hold."""
        self.crew = self.crew if keeps_offer else None
        self.to_be_opened &= still_open.union(self.crew.switches if self.crew else ())

    def take_relief(self) -> Plan | None:
        plan, self.relief = self.relief, None
        return plan

    def put_off_relief(self, turn: Turn) -> None:
        self.relief_after_s = turn.now_s + RELIEF_PUT_OFF_S


def loading_of(network: Network, snapshot: Snapshot) -> str:
    """A digest that changes when some load has, by a twentieth of the model's."""
    factors = {network.site.cold_load.factor(it.dark_s, snapshot.now_s - it.at_s) for it in snapshot.pickups.values()}
    return digest(
        sorted((zone, round(20 * it)) for zone, it in snapshot.load_scale.items()), round(20 * max(factors, default=1))
    )


def _operations(order: CrewOrder) -> list[tuple[str, str, int | None]]:
    return [(step.device, step.action, step.value) for step in order.steps]
