"""How far a plan has got, and the ways in which it may be approved."""

from typing import NamedTuple

from gridmend.console.watch import View
from gridmend.grid.consequences import stopping_points
from gridmend.grid.network import Network
from gridmend.messages.outbound import PlanMessage
from gridmend.reports.plan_words import counted, interruption_lines, load_in_words, margin_lines

MOST_STEPS_NAMED = 6


class Progress(NamedTuple):
    done: int  # steps that are known to have been made
    current: int | None  # the step that is under way or comes next, from 1


class Approval(NamedTuple):
    label: str
    question: str
    consequence: str  # a line for each thing that the operator should know
    through_step: int | None


def plan_progress(view: View) -> Progress:
    state, plan = view.state, view.plan
    if plan and plan.status == "completed":
        return Progress(len(plan.steps), None)
    if plan and state and state.plan_id == plan.plan_id and state.step and 1 <= state.step <= len(plan.steps):
        return Progress(state.step - 1, state.step)
    return Progress(0, None)


def approvable_plan(view: View) -> str | None:
    """The id of the plan on show, if it is also the one that the agent waits to have approved."""
    state, plan = view.state, view.plan
    if not (plan and state and state.plan_id == plan.plan_id):
        return None
    has_stopped_part_way = plan.status == "executing" and plan.approved_through and state.phase == "awaiting-approval"
    return plan.plan_id if plan.status == "proposed" or has_stopped_part_way else None


def approvals(network: Network, view: View) -> list[Approval]:
    """All of the plan first. Then isolation alone and the next step alone, where they are less than that."""
    plan, done = view.plan, plan_progress(view).done
    if plan is None or approvable_plan(view) is None:
        return []
    whole = f"Approve {'the rest of ' * bool(done)}plan {plan.plan_id}?"
    found = [Approval("Approve", whole, _consequence(plan, done, len(plan.steps)), None)]
    stops = stopping_points(network, plan.steps, plan.interruptions)[:-1] if plan.interruptions is not None else []
    stops = [stop for stop in stops if stop > max(done, plan.approved_through or 0)]
    if (isolated := plan.isolating_steps) in stops:
        found.append(Approval("Isolate only", "Approve isolation alone?", _consequence(plan, done, isolated), isolated))
    if stops and stops[0] != isolated:
        steps = f"step {stops[0]}" if stops[0] == done + 1 else f"steps {done + 1} to {stops[0]}"
        found.append(Approval(f"Only {steps}", f"Approve {steps}?", _consequence(plan, done, stops[0]), stops[0]))
    return found


def _consequence(plan: PlanMessage, done: int, last: int) -> str:
    steps = plan.steps[done:last]
    named = ", ".join(f"{step.operation} {step.device}" for step in steps)
    lines = [
        f"The agent will {named}."
        if len(steps) <= MOST_STEPS_NAMED
        else f"The agent will take {counted(len(steps), 'step')}."
    ]
    if steps and steps[-1].restored_kw and plan.kind == "restoration":
        lines.append(f"{load_in_words(steps[-1].restored_kw, steps[-1].restored_customers)} will then be restored.")
    cuts = plan.interruptions and [cut for cut in plan.interruptions if done < cut.from_step <= last]
    lines += [*interruption_lines(cuts), *margin_lines(plan.steps[:last])]
    lines += ["It then waits for a further approval."] * (last < len(plan.steps))
    return "\n".join([*lines, *(f"Warning: {warning}." for warning in plan.warnings if last == len(plan.steps))])
