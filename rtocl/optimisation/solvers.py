"""The solvers of a convex core, by name."""

from rtocl.errors import InputError
from rtocl.optimisation.active_set import ActiveSetSolver
from rtocl.optimisation.convex import Core, ExactSolver
from rtocl.optimisation.multipliers import Descent
from rtocl.optimisation.quasi_newton import QuasiNewtonSolver

Solver = ExactSolver | Descent

SOLVERS = ("native", "clarabel", "gurobi")


def check_solver(name: str) -> None:
    if name not in SOLVERS:
        raise InputError(f"There is no solver '{name}'. Use one of {', '.join(SOLVERS)}.")


def convex_solver(core: Core, name: str = "native") -> Solver:
    check_solver(name)
    if name != "native":
        from rtocl.optimisation.reference import CvxpySolver  # CVXPY takes a second to import

        return CvxpySolver(core, name)
    return ActiveSetSolver(core) if ActiveSetSolver.takes(core) else QuasiNewtonSolver(core)
