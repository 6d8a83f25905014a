"""When to ask for advice, and what becomes of it. Nothing that is advised is switched without an approval."""

from dataclasses import replace

from gridmend.control.effects import AdviceTopic
from gridmend.control.incidents import RESTORING
from gridmend.control.reasons.causes import verdict
from gridmend.control.reasons.picture import Picture
from gridmend.control.switching import sequence
from gridmend.control.switching.advice import loading_of
from gridmend.control.switching.run import Run
from gridmend.control.turn import RefusedError
from gridmend.grid.consequences import interruptions_in
from gridmend.grid.manual import manual_switches_in_the_dark
from gridmend.grid.plan import Plan
from gridmend.messages.outbound import CrewOffer

RENEWED_S = 900.0  # load moves, so advice is worked out again
PROPOSAL_LASTS_S = 3600.0


def advise(picture: Picture) -> None:
    """To be called while the agent is free to act and has nothing to do."""
    turn, advice = picture.turn, picture.memory.advice
    is_restoring = turn.policy.crew_switches > 0 and bool(picture.memory.incidents.among(RESTORING))
    if not (is_restoring or turn.policy.hold_hours or advice.crew or advice.to_be_opened):
        return
    view = picture.view("restoration")
    wants_crew = is_restoring and bool(manual_switches_in_the_dark(picture.network, view))
    situation = picture.situation(view)
    still_open = {name for name in advice.to_be_opened if view.position(picture.network, name) == "open"}
    advice.withdraw_crew(still_open, keeps_offer=wants_crew)
    if (plan := advice.take_relief()) and advice.answered["relief"].situation == situation:
        _propose_relief(picture, plan)
    elif advice.asked and advice.asked.situation == situation and turn.before(advice.asked.at_s + RENEWED_S):
        return
    elif wants_crew and _is_due(picture, "crew", situation):
        advice.ask(turn, "crew", replace(view, blocked={**view.blocked, **_opened_by_others(picture)}), situation)
    elif turn.policy.hold_hours and _is_relief_due(picture, situation):
        advice.ask(turn, "relief", view, situation)


def _opened_by_others(picture: Picture) -> dict[str, str]:
    """No crew is sent to close these: an opening that looks like isolation may have had a reason of its own."""
    memory = picture.memory
    return {
        opening.device: "was opened by someone else"
        for opening in memory.openings
        if opening.is_open and verdict(memory, opening)[0] == "opened"
        if opening.device not in memory.advice.to_be_opened
    }


def _is_due(picture: Picture, topic: AdviceTopic, situation: str) -> bool:
    turn, last = picture.turn, picture.memory.advice.answered.get(topic)
    if last is None or last.situation != situation:
        return True
    rounds = (turn.now_s - last.at_s + 1e-3) // RENEWED_S
    turn.before(last.at_s + (rounds + 1) * RENEWED_S)
    is_watched = topic == "relief" and bool(picture.network.profile or picture.memory.advice.overload)
    return rounds > 0 and (is_watched or last.loading != loading_of(picture.network, picture.observed))


def _is_relief_due(picture: Picture, situation: str) -> bool:
    """A measured overload counts once it has lasted. Until then nothing is asked, as the load may be a spike."""
    turn, memory = picture.turn, picture.memory
    began_s = [
        alarm.since.timestamp() if (alarm := memory.alarms.get(f"overload/{name}")) else turn.now_s
        for name in memory.loading.overloads.keys() - picture.network.formers.keys()
    ]
    lasting_s = [at_s + turn.policy.overload_s for at_s in began_s]
    if turn.before(memory.advice.relief_after_s) or (lasting_s and turn.before(min(lasting_s))):
        return False
    last = memory.advice.answered.get("relief")
    is_news = any(not turn.before(at_s) and last and last.at_s < at_s for at_s in lasting_s)
    return _is_due(picture, "relief", situation) or is_news


def _begin(picture: Picture, plan: Plan, plan_id: str, approved_by: str | None = None) -> None:
    """It counts as not verified, so it is checked against the state of the moment before its first step."""
    incident_id = picture.memory.incidents.latest_id(RESTORING)
    run = Run(
        plan_id,
        plan,
        "proposed",
        picture.scope,
        picture.turn.now_s,
        "",
        approved_by=approved_by,
        incident_id=incident_id,
    )
    picture.memory.work.begin(picture.turn, run)


def _propose_relief(picture: Picture, plan: Plan) -> None:
    if sequence.rehearse(picture.network, picture.view("restoration"), plan.steps).refusal is None:
        _begin(picture, plan, plan_id := picture.turn.new_id("p"))
        text = f"Plan {plan_id} relieves {plan.relieves}. It needs an approval in any mode."
        picture.turn.notify("relief-proposed", text, plan_id=plan_id)


def why_relief_is_stale(picture: Picture, run: Run) -> str | None:
    """While it waits for its approval, it must not stand in the way of a restoration."""
    answered = picture.memory.advice.answered.get("relief")
    if answered is None or answered.situation != picture.situation(picture.view("restoration")):
        return "the state has changed"
    if not run.approved_by and not picture.turn.before(answered.at_s + PROPOSAL_LASTS_S):
        return "the load that it was made for is an hour old"
    return None


def standing_crew_offer(picture: Picture) -> CrewOffer | None:
    """Only for as long as the network is in the state that it was verified from."""
    memory, run = picture.memory, picture.memory.work.live_run
    is_busy = run is not None and (run.plan.kind != "relief" or run.approved_by is not None)
    if memory.advice.crew is None or is_busy or memory.commands.outstanding:
        return None
    is_current = memory.advice.answered["crew"].situation == picture.situation(picture.view("restoration"))
    return memory.advice.crew if is_current else None


def prepare_for_the_crew(picture: Picture, by: str) -> str:
    """An operator has approved a crew order, so the agent takes the steps that must come before the crew's close."""
    memory, view = picture.memory, picture.view("restoration")
    if memory.orders.mode == "off" or memory.orders.paused_by:
        raise RefusedError("the mode is off" if memory.orders.mode == "off" else "the agent is paused")
    if (offer := standing_crew_offer(picture)) is None:
        raise RefusedError("the state has changed since that order was made")
    if not offer.preparation:
        raise RefusedError("its next step is the crew's, and needs no approval; `record` it once it is done")
    rehearsal = sequence.rehearse(picture.network, view, offer.preparation)
    if rehearsal.refusal:
        raise RefusedError(f"the crew's openings come first: {rehearsal.refusal}")
    plan = Plan(
        faults=tuple(sorted(view.faults)),
        tripped=tuple(sorted(view.tripped)),
        outage_kw=round(view.outage_kw(picture.network), 1),
        restored_kw=round(rehearsal.states[-1].restored_kw(picture.network), 1),
        steps=sequence.retimed(picture.network, offer.preparation),
        interruptions=interruptions_in(picture.network, rehearsal.states, offer.preparation),
        loading_basis=view.loading_basis,
    )
    memory.work.give_up(picture.turn, "an order for a crew was approved")
    _begin(picture, plan, picture.turn.new_id("p"), approved_by=by)
    return f"approved the agent's steps before the crew's in order {offer.order_id}"
