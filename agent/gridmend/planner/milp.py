"""Solves Pyomo models with HiGHS, within a deadline."""

import math
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from gridmend.grid.limits import Floats

Model = Any  # Pyomo has no type hints
Variable = Any
Expression = Any
Terms = list[tuple[float, Variable]]

# On models this small, these heuristics and restarts cost more than the search that they save.
_OPTIONS = {
    "output_flag": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}
_INFEASIBLE = (TerminationCondition.provenInfeasible, TerminationCondition.infeasibleOrUnbounded)
_PROVED = (*_INFEASIBLE, TerminationCondition.objectiveLimit)
_SHORTEST_SOLVE_S = 0.05


class Deadline:
    """A time limit, of which only `share` may be used for now."""

    def __init__(self, seconds: float) -> None:
        self._began, self._seconds = time.perf_counter(), seconds
        self.share = 1.0
        self.was_hit = False

    def left_s(self, share: float | None = None) -> float:
        return self._began + (share or self.share) * self._seconds - time.perf_counter()

    def passed(self, share: float | None = None) -> bool:
        has_passed = self.left_s(share) <= 0
        self.was_hit |= has_passed
        return has_passed


def weighted_sum(terms: Iterable[tuple[float, Variable]]) -> Expression:
    return LinearExpression([0.0, *(MonomialTermExpression(term) for term in terms)])


def values(variables: Iterable[Variable]) -> Floats:
    """A variable that no row mentions has no value, and stands at its lower bound or zero."""
    return np.array(
        [max(variable.lb, 0.0) if variable.value is None else variable.value for variable in variables], float
    )


class Solver:
    """Keeps one model in HiGHS, so that added rows and changed bounds are all that a further solve must send."""

    def __init__(self, model: Model, deadline: Deadline) -> None:
        self._model, self._deadline, self._highs = model, deadline, Highs()
        self.bound = -math.inf  # the last solve proved that no solution is lower
        updates = self._highs.config.auto_updates
        updates.update_constraints = updates.update_named_expressions = updates.update_parameters = False
        updates.check_for_new_or_removed_params = updates.update_objective = False

    def solve(self, *, gap: float, max_nodes: int, below: float = math.inf) -> float | None:
        """Loads the least solution under `below`. Node limits keep it repeatable; the deadline is a last resort."""
        for presolve in ("choose", "off"):  # presolve has been known to call feasible models infeasible
            results = self._highs.solve(
                self._model,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
                threads=1,
                time_limit=max(self._deadline.left_s(), _SHORTEST_SOLVE_S),
                rel_gap=0.0,
                abs_gap=gap,
                solver_options={**_OPTIONS, "presolve": presolve, "mip_max_nodes": max_nodes, "objective_bound": below},
            )
            if results.termination_condition not in _INFEASIBLE or below < math.inf:
                break
        self._deadline.was_hit |= results.termination_condition == TerminationCondition.maxTimeLimit
        bound = results.incumbent_objective if results.objective_bound is None else results.objective_bound
        self.bound = (
            below if results.termination_condition in _PROVED else min(below, -math.inf if bound is None else bound)
        )
        if results.incumbent_objective is None or results.incumbent_objective >= below:
            return None
        results.solution_loader.load_vars()
        return float(results.incumbent_objective)
