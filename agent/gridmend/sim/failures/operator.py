"""The operator, who works the agent from its public messages alone."""

from collections.abc import Collection
from functools import partial
from random import Random

from gridmend.messages.inbound import Operator, OperatorAction
from gridmend.messages.outbound import PlanMessage, State
from gridmend.sim.failures.link import Link
from gridmend.sim.failures.transcript import Transcript
from gridmend.sim.field import Field


class Desk:
    def __init__(self, field: Field, link: Link, log: Transcript, random: Random) -> None:
        self._field, self._link, self._log, self._random = field, link, log, random
        self.approved: set[str] = set()
        self.wants_normal = False  # so a relief, which would undo that, is turned down
        self._has_approved_an_order = False

    def request(self, action: OperatorAction, device: str | None = None, plan_id: str | None = None) -> None:
        self._log.note(f"OPERATOR {action} {device or plan_id or ''}")
        ts = self._field.telemetry.stamp()
        self._link.publish_natively(Operator(ts=ts, action=action, by="operator", device=device, plan_id=plan_id))

    def consider(self, plan: PlanMessage) -> None:
        if plan.approved_by and self._has_approved_an_order:
            self.approved.add(plan.plan_id)
            self._has_approved_an_order = False
        elif plan.status == "proposed":
            self._field.agenda.after(
                self._random.uniform(1, 20), partial(self.answer, plan.plan_id, is_relief=plan.kind == "relief")
            )

    def answer(self, plan_id: str, *, is_relief: bool) -> None:
        if is_relief and self.wants_normal:
            self.request("abort", plan_id=plan_id)
            return
        self.approved.add(plan_id)
        self.request("approve", plan_id=plan_id)

    def approve_preparation(self, order_id: str) -> None:
        self._has_approved_an_order = True
        self.request("approve", plan_id=order_id)

    def record(self, switch: str, *, closed: bool) -> None:
        self._log.note(f"OPERATOR record {switch}")
        ts, state = self._field.telemetry.stamp(), "closed" if closed else "open"
        self._link.publish_natively(
            Operator.model_validate({"ts": ts, "action": "record", "by": "operator", "device": switch, "state": state})
        )

    def release_all(self, state: State, but: Collection[str], *, with_alarms: bool = False) -> bool:
        """Hand back what the agent has set aside. False if there was nothing."""
        devices = {*state.blocked, *(reason.device for reason in state.dark_reasons if reason.releasable)}
        devices = devices.difference(but).union(alarm.device for alarm in state.alarms if with_alarms)
        chosen = sorted(filter(None, devices))
        for device in chosen:
            self.request("release", device)
        return bool(chosen)
