"""A crew and an operator follow the agent's order to the letter. It must be safe, and gain what it says."""

from gridmend.messages.base import timestamp
from gridmend.messages.outbound import Command, CrewOffer, State
from gridmend.sim.failures.world import World

MAX_ERRANDS = 8
SHORTFALL = 0.2  # of the load that was promised: the agent plans anew, for the load of that moment


def follow_the_crew_order(world: World, state: State) -> State:
    """After each errand it reads the order again, since the agent carries on by itself."""
    books, first = world.books, state.crew
    if first is None:
        return state
    world.log.note(f"CREW ORDER {first.summary}")
    was_lit, disturbed_s = set(books.lit), books.disturbed_s
    promised = sum(world.network.loads[load].kw for load in _promised_loads(world, first))
    for _ in range(MAX_ERRANDS):
        if state.crew is None or not _run_errand(world, state.crew):
            break
        state = world.come_to_rest()
    gained = sum(world.network.loads[load].kw for load in books.lit - was_lit)
    is_steady = world.field.equipment.load_curve is None and disturbed_s < world.agenda.now_s
    if is_steady and gained < promised * (1 - SHORTFALL):
        world.log.fail(
            "crew-order-falls-short", f"it has restored {gained:.0f} kW of the {promised:.0f} kW that it promised"
        )
    return state


def _promised_loads(world: World, order: CrewOffer) -> set[str]:
    moves = {step.device: step.action in ("close", "start") for step in order.steps if step.action != "group"}
    return world.books.loads_lit(world.books.closed | moves) - world.books.lit


def _run_errand(world: World, order: CrewOffer) -> bool:
    step = next(step for step in order.steps if step.by == "crew")
    if step.action == "close" and order.preparation:
        world.desk.approve_preparation(order.order_id)
        return True
    world.run_for(step.wait_s)
    # The agent answers for the crew's move as for a command of its own.
    now = timestamp(world.agenda.now_s)
    errand = Command(
        ts=now,
        command_id="crew",
        plan_id=order.order_id,
        step=1,
        device=step.device,
        action=step.action,
        expires_at=now,
    )
    if not world.judge.before_moving(errand):
        return False
    as_others_left_it = dict(world.books.as_others_left_it)
    world.crews.carry_out(step.device, closed=step.action == "close")
    world.judge.after_an_errand(errand, as_others_left_it)
    world.desk.record(step.device, closed=step.action == "close")
    return True
