"""Solves Pyomo models with HiGHS, within a deadline."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus
from pyomo.core import Objective
from pyomo.core.expr import LinearExpression, MonomialTermExpression
from pyomo.repn import generate_standard_repn

from gridmend.grid.giving_way import give_way, wanted_elsewhere
from gridmend.grid.limits import Floats

Model = Any  # Pyomo has no type hints
Variable = Any
Expression = Any
Terms = list[tuple[float, Variable]]

# On models this small, these heuristics and restarts cost more than the search that they save.
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_effort": 0.0,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}
_INFEASIBLE = (HighsModelStatus.kInfeasible, HighsModelStatus.kUnboundedOrInfeasible)
_PROVED = (*_INFEASIBLE, HighsModelStatus.kObjectiveBound)
_SHORTEST_SOLVE_S = 0.05


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self._at = time.perf_counter() + seconds
        self.was_hit = False

    def left_s(self) -> float:
        return self._at - time.perf_counter()

    def passed(self) -> bool:
        self.was_hit |= self.left_s() <= 0
        return self.was_hit


def weighted_sum(terms: Iterable[tuple[float, Variable]]) -> Expression:
    return LinearExpression([0.0, *(MonomialTermExpression(term) for term in terms)])


def _is_weighted_sum(expression: Expression) -> bool:
    if not isinstance(expression, LinearExpression):
        return False
    constant, *terms = expression.args
    return isinstance(constant, float) and all(type(term) is MonomialTermExpression for term in terms)


def values(variables: Iterable[Variable]) -> Floats:
    """A variable that no row mentions has no value, and stands at its lower bound or zero."""
    return np.array(
        [max(variable.lb, 0.0) if variable.value is None else variable.value for variable in variables], float
    )


class Solver:
    """Keeps one model in HiGHS. The model may gain variables and rows, and change its bounds and domains.

    Pyomo's own interface walks every expression three times, which took a fifth of a plan's time.
    """

    def __init__(self, model: Model, deadline: Deadline) -> None:
        self._model, self._deadline, self._highs = model, deadline, highspy.Highs()
        self._columns: dict[int, int] = {}  # by the variable's id
        self._variables: list[Variable] = []
        self._row_count = 0
        self.iterations = 0  # of the simplex method, in all solves
        self.bound = -math.inf  # the last solve proved that no solution is lower
        self._set(_OPTIONS)
        if is_wanted_elsewhere := wanted_elsewhere():
            self._highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(is_wanted_elsewhere()))
        [objective] = model.component_data_objects(Objective)
        offset, self._costs = self._linear(objective.expr)
        self._highs.changeObjectiveOffset(offset)

    def solve(self, *, gap: float, max_nodes: int, below: float = math.inf) -> float | None:
        """Loads the least solution under `below`. Node limits keep it repeatable; the deadline is a last resort."""
        give_way()
        highs = self._highs
        is_integer = self._send()
        self._set({"mip_abs_gap": gap, "mip_max_nodes": max_nodes, "objective_bound": below})
        for presolve in ("choose", "off"):  # presolve has been known to call feasible models infeasible
            self._set({"presolve": presolve, "time_limit": max(self._deadline.left_s(), _SHORTEST_SOLVE_S)})
            highs.clearSolver()
            highs.run()
            give_way()
            status, info = highs.getModelStatus(), highs.getInfo()
            self.iterations += max(info.simplex_iteration_count, 0)
            if status not in _INFEASIBLE or (below < math.inf and info.simplex_iteration_count > 0):
                break
        self._deadline.was_hit |= status == HighsModelStatus.kTimeLimit
        is_found = info.primal_solution_status == highspy.kSolutionStatusFeasible
        least = info.objective_function_value if is_found else math.inf
        if status in _PROVED:
            self.bound = below
        elif is_integer:
            self.bound = min(below, info.mip_dual_bound)
        else:
            self.bound = min(below, least) if status == HighsModelStatus.kOptimal else -math.inf
        if least >= below:
            return None
        for variable, value in zip(self._variables, highs.getSolution().col_value, strict=True):
            variable.set_value(value, skip_validation=True)
        return float(least)

    def _set(self, options: Mapping[str, object]) -> None:
        for name, value in options.items():
            if self._highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
                raise RuntimeError(f"HiGHS does not take the option {name} = {value}")

    def _linear(self, expression: Expression) -> tuple[float, dict[int, float]]:
        """Its constant, and each column's factor."""
        if _is_weighted_sum(expression):
            constant, terms = expression.args[0], [term.args for term in expression.args[1:]]
        else:
            standard = generate_standard_repn(expression)
            constant, terms = standard.constant, list(zip(standard.linear_coefs, standard.linear_vars, strict=True))
        factors: dict[int, float] = defaultdict(float)
        for factor, variable in terms:
            if id(variable) not in self._columns:
                self._columns[id(variable)] = len(self._variables)
                self._variables.append(variable)
            factors[self._columns[id(variable)]] += factor
        return constant, factors

    def _send(self) -> bool:
        """Sends the new rows, and every variable's bounds and domain. True if any variable is an integer."""
        highs, rows = self._highs, self._model.rows
        new = [rows[number].to_bounded_expression() for number in range(self._row_count + 1, len(rows) + 1)]
        self._row_count = len(rows)
        bodies = [self._linear(body) for _, body, _ in new]
        count, added = len(self._variables), len(self._variables) - highs.getNumCol()
        columns = np.arange(count, dtype=np.int32)
        highs.addVars(added, np.zeros(added), np.zeros(added))
        highs.changeColsBounds(count, columns, *_limits([variable.bounds for variable in self._variables]))
        highs.changeColsCost(count, columns, np.array([self._costs.get(column, 0.0) for column in range(count)]))
        is_integer = np.array([variable.is_integer() for variable in self._variables], dtype=np.uint8)
        highs.changeColsIntegrality(count, columns, is_integer)
        low, high = _limits([(low, high) for low, _, high in new]) - np.array([constant for constant, _ in bodies])
        starts = np.cumsum([0, *(len(factors) for _, factors in bodies)], dtype=np.int32)
        highs.addRows(
            len(new),
            low,
            high,
            starts[-1],
            starts[:-1],
            np.array([column for _, factors in bodies for column in factors], dtype=np.int32),
            np.array([factor for _, factors in bodies for factor in factors.values()], dtype=float),
        )
        if highs.getNumRow() != self._row_count:
            raise RuntimeError("HiGHS refused a row of the model")
        return bool(is_integer.any())


def _limits(pairs: Sequence[tuple[float | None, float | None]]) -> Floats:
    """The lower bounds and the upper ones, infinite for None."""
    limits = np.array(pairs, dtype=float).reshape(-1, 2).T
    return np.ascontiguousarray(np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits))
