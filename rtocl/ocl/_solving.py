"""Solving a CVXPY problem with the solver and the tolerances that embedded models need."""

import math
import time
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from rtocl.errors import InputError

_SOLVERS = ("highs", "scip", "gurobi", "clarabel")
# A binary that is off by the integrality tolerance loosens a big-M row by that share of M.
_INTEGRALITY = 2e-7
# A variable that ranges over millions may have a cost per unit below the usual 1e-7.
_DUAL = 1e-10
_FEW_INTEGERS = 50


def solve(
    problem: cp.Problem, solver: str | None = None, *, gap: float = 0.0, time_limit_s: float | None = None
) -> float:
    """Solve a problem in place. Read `problem.status` as usual.

    Args:
        problem: A CVXPY problem.
        solver: "highs", "scip", "gurobi" or "clarabel". By default HiGHS for a linear problem; for a quadratic or conic
            one, SCIP if it has integers and Clarabel if not.
        gap: The relative gap at which a mixed-integer search may stop.
        time_limit_s: If it ends the search before any solution, the value is NaN and the variables have none.

    Returns:
        The objective's value.

    Raises:
        InputError: If the solver is not installed, or its licence does not cover the problem.

    Example:
        >>> import cvxpy
        >>> n = cvxpy.Variable(integer=True)
        >>> ocl.solve(cvxpy.Problem(cvxpy.Maximize(n), [n <= 2.5]))
        2.0
    """
    return _solve(problem, solver, gap, time_limit_s, {})


def value_of(problem: cp.Problem) -> float:
    """Of the objective, once it is solved."""
    value: Any = problem.value
    return float(value)


def solve_linear(problem: cp.Problem, gap: float) -> float:
    """For one of many in a row. With few integers, HiGHS's heuristics take longer than its whole search."""
    integers = sum(
        each.size for each in problem.variables() if each.attributes["boolean"] or each.attributes["integer"]
    )
    heuristics = [f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")]
    return _solve(problem, "highs", gap, None, dict.fromkeys(heuristics, False) if integers <= _FEW_INTEGERS else {})


def _solve(
    problem: cp.Problem, solver: str | None, gap: float, time_limit_s: float | None, more: dict[str, Any]
) -> float:
    linear = problem.is_qp() and problem.objective.expr.is_pwl()
    name = (solver or ("highs" if linear else "scip" if problem.is_mixed_integer() else "clarabel")).lower()
    check_installed(name)
    settings, seconds = {
        "highs": (
            {
                "mip_rel_gap": gap,
                "mip_abs_gap": 1e-9,
                "mip_feasibility_tolerance": _INTEGRALITY,
                "dual_feasibility_tolerance": _DUAL,
            },
            "time_limit",
        ),
        "scip": ({"limits/gap": gap, "numerics/feastol": _INTEGRALITY, "numerics/dualfeastol": _DUAL}, "limits/time"),
        "gurobi": ({"MIPGap": gap, "IntFeasTol": _INTEGRALITY, "BarConvTol": 1e-11}, "TimeLimit"),
        "clarabel": ({}, "time_limit"),
    }[name]
    options: dict[str, Any] = settings | more | ({} if time_limit_s is None else {seconds: float(time_limit_s)})
    if name == "scip":
        options = {"scip_params": options}
    if name == "gurobi":
        options["env"] = _gurobi_environment(problem)
    started = time.monotonic()
    try:
        value = problem.solve(solver=name.upper(), **options)
    except cp.SolverError:  # which is how SCIP ends without a solution
        if time_limit_s is None or time.monotonic() - started < time_limit_s:
            raise
        return _without_solution(problem)
    # Stopped before its first solution, HiGHS hands back placeholders, which CVXPY passes on as one.
    if problem.status == cp.USER_LIMIT and any(np.max(each.violation()) > 1e-3 for each in problem.constraints):
        return _without_solution(problem)
    return float(value)


def _without_solution(problem: cp.Problem) -> float:
    for variable in problem.variables():
        variable.value = None
    return math.nan


@cache  # CVXPY tries to import every solver that it knows
def check_installed(name: str) -> None:
    if name not in _SOLVERS:
        raise InputError(f"There is no solver '{name}'. Use one of {', '.join(_SOLVERS)}.")
    if name.upper() not in cp.installed_solvers():
        package = {"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy"}.get(name, name)
        raise InputError(f"The solver {name} is not installed. Run: pip install {package}")


def _gurobi_environment(problem: cp.Problem) -> Any:
    """A silent environment, once an empty model of the same size has passed. CVXPY would hide a licence error."""
    import gurobipy

    data = problem.get_problem_data(cp.GUROBI)[0]
    variables = len(data["q"] if "q" in data else data["c"])
    rows = sum(data[key].shape[0] for key in ("A", "F") if data.get(key) is not None)
    try:
        environment = gurobipy.Env(params={"OutputFlag": 0})
        with gurobipy.Model(env=environment) as model:
            first = model.addVars(variables)[0]
            model.addConstrs(first >= 0 for _ in range(rows))
            if not (problem.is_qp() and problem.objective.expr.is_pwl()):
                model.setObjective(first * first)
            model.optimize()
    except gurobipy.GurobiError as error:
        raise InputError(
            f"Gurobi's licence does not cover this problem of {variables} variables and {rows} constraints "
            f"(error {error.errno}). Install a full licence, or use a free solver."
        ) from error
    return environment
