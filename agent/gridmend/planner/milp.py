"""Solves Pyomo models with HiGHS, within a deadline."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.expr import LinearExpression, MonomialTermExpression

Model = Any  # Pyomo has no type hints
Variable = Any
Expression = Any

# On models this small, these heuristics and restarts cost more than the search that they save.
_OPTIONS = {
    "output_flag": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}
_INFEASIBLE = (TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded)
_SHORTEST_SOLVE_S = 0.05


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._end = time.perf_counter() + seconds
        self.was_hit = False

    def left_s(self) -> float:
        return self._end - time.perf_counter()

    def passed(self) -> bool:
        self.was_hit |= self.left_s() <= 0
        return self.was_hit


@dataclass(frozen=True)
class Solution:
    objective: float
    bound: float


def weighted_sum(terms: Iterable[tuple[float, Variable]], constant: float = 0.0) -> Expression:
    return LinearExpression([constant, *(MonomialTermExpression(term) for term in terms)])


class Solver:
    """Keeps one model in HiGHS, so that added rows and changed bounds are all that a further solve must send."""

    def __init__(self, model: Model, deadline: Deadline) -> None:
        self._model, self._deadline, self._highs = model, deadline, Highs()
        updates = self._highs.config.auto_updates
        updates.update_constraints = updates.update_named_expressions = updates.update_parameters = False
        updates.check_for_new_or_removed_params = updates.update_objective = False

    def solve(self, *, gap: float, max_nodes: int, warm: bool = False) -> Solution | None:
        """Loads the best solution into the model. Node limits keep results repeatable; the deadline is a last resort."""
        for presolve in ("choose", "off"):  # presolve has been known to call feasible models infeasible
            results = self._highs.solve(
                self._model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                threads=1,
                time_limit=max(self._deadline.left_s(), _SHORTEST_SOLVE_S),
                rel_gap=0.0,
                abs_gap=gap,
                warmstart_discrete_vars=warm,
                solver_options={**_OPTIONS, "presolve": presolve, "mip_max_nodes": max_nodes},
            )
            if results.termination_condition not in _INFEASIBLE:
                break
        self._deadline.was_hit |= results.termination_condition == TerminationCondition.maxTimeLimit
        if results.incumbent_objective is None:
            return None
        results.solution_loader.load_vars()
        bound = results.objective_bound
        return Solution(results.incumbent_objective, results.incumbent_objective if bound is None else bound)
