"""The operator, who works the agent from its public messages alone."""

from collections.abc import Collection
from functools import partial
from random import Random

from gridmend.grid.consequences import stopping_points
from gridmend.messages.inbound import Operator, OperatorAction
from gridmend.messages.outbound import Command, PlanMessage, State
from gridmend.sim.failures.link import Link
from gridmend.sim.failures.transcript import Transcript
from gridmend.sim.field import Field

IN_STEPS = 0.3  # the share of plans that are approved in two parts


class Desk:
    def __init__(self, field: Field, link: Link, log: Transcript, random: Random) -> None:
        self._field, self._link, self._log, self._random = field, link, log, random
        self._own_random = Random(repr(random.getstate()))  # its habits leave the other draws of a seed as they are
        self._approved: set[str] = set()
        self._partly_approved: dict[str, tuple[PlanMessage, int]] = {}  # and up to which step
        self.wants_normal = False  # so a relief, which would undo that, is turned down
        self._has_approved_an_order = False

    def request(
        self,
        action: OperatorAction,
        device: str | None = None,
        plan_id: str | None = None,
        through_step: int | None = None,
    ) -> None:
        self._log.note(f"OPERATOR {action} {device or plan_id or ''} {through_step or ''}".rstrip())
        ts = self._field.telemetry.stamp()
        self._link.publish_natively(
            Operator(ts=ts, action=action, by="operator", device=device, plan_id=plan_id, through_step=through_step)
        )

    def has_approved(self, command: Command) -> bool:
        _, last_step = self._partly_approved.get(command.plan_id, (None, 0))
        return command.plan_id in self._approved or command.step <= last_step

    def consider(self, plan: PlanMessage) -> None:
        approved, _ = self._partly_approved.get(plan.plan_id, (plan, 0))
        is_undoing = approved.steps != plan.steps  # which any approval covers
        if is_undoing or (plan.approved_by and self._has_approved_an_order):
            self._approved.add(plan.plan_id)
            self._has_approved_an_order = False
        elif plan.status == "proposed":
            self._field.agenda.after(self._random.uniform(1, 20), partial(self._answer_a_proposal, plan))
        elif plan.status == "executing" and plan.approved_through:  # the approval of the rest may have been lost
            self._field.agenda.after(self._own_random.uniform(5, 60), partial(self._approve, plan.plan_id))

    def _answer_a_proposal(self, plan: PlanMessage) -> None:
        stops = stopping_points(self._field.network, plan.steps, plan.interruptions or ())[:-1]
        is_new = plan.plan_id not in self._partly_approved and plan.kind != "relief"
        if stops and is_new and self._own_random.random() < IN_STEPS:
            self._partly_approved[plan.plan_id] = plan, (stop := self._own_random.choice(stops))
            self.request("approve", plan_id=plan.plan_id, through_step=stop)
            self._field.agenda.after(self._own_random.uniform(5, 60), partial(self._approve, plan.plan_id))
        else:
            self.answer(plan.plan_id, is_relief=plan.kind == "relief")

    def answer(self, plan_id: str, *, is_relief: bool) -> None:
        if is_relief and self.wants_normal:
            self.request("abort", plan_id=plan_id)
        else:
            self._approve(plan_id)

    def _approve(self, plan_id: str) -> None:
        self._approved.add(plan_id)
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
