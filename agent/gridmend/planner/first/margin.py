"""Where two supplies share what was dark, moves the open point between them to where most margin is left."""

from collections.abc import Iterator

import numpy as np

from gridmend.grid.limits import Reading
from gridmend.planner.arcs import Arcs, Feeding, path_to
from gridmend.planner.islands import drained_kw
from gridmend.planner.objective import MARGIN_PU
from gridmend.planner.scope import SUPPLY
from gridmend.planner.verify.verifier import Verifier

_NOTICEABLE = 0.01  # of a rating


def strain(verifier: Verifier, before: Reading, after: Reading) -> float:
    """How near a change takes the nearest limit, of those that it moves. It is 0 at the limit, and less inside."""
    scale = np.where(verifier.table.is_voltage, 1 / MARGIN_PU, 1.0)
    is_moved = after.stress * scale > before.stress * scale + _NOTICEABLE
    return float(((after.stress - verifier.allowed) * scale)[is_moved].max(initial=-np.inf))


def balanced(verifier: Verifier, arcs: Arcs, feeding: Feeding, reading: Reading) -> tuple[Feeding, Reading]:
    """One block at a time, for as long as that helps."""
    tried = [feeding]
    while True:
        for other in _one_block_over(arcs, feeding):
            if other not in tried:
                tried.append(other)
                state = arcs.final_state(other, {})
                found = verifier.probe(state)
                is_safe = not verifier.complaint(found) and not drained_kw(verifier.network, arcs.settled, state)
                gain = strain(verifier, verifier.reading, reading) - strain(verifier, verifier.reading, found)
                if is_safe and gain > _NOTICEABLE / 100:
                    feeding, reading = other, found
                    break
        else:
            return feeding, reading


def _one_block_over(arcs: Arcs, feeding: Feeding) -> Iterator[Feeding]:
    """With the same ties and as many openings, and no load taken off its usual supply."""
    for block, arc in feeding.items():
        if block in arcs.present or not arc.link.closed:
            continue
        if arcs.is_usual(next(above for above in path_to(feeding, block) if not above.link.closed)):
            continue
        for other in arcs.entering[block]:
            is_fed = other.parent == SUPPLY or other.parent in feeding
            if other != arc and other.link.closed and is_fed and arc not in path_to(feeding, other.parent):
                yield {**feeding, block: other}
