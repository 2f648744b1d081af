"""A toy problem, which a second core solves so that the solvers' kernels are compiled before a first plan needs them.

The first core meanwhile compiles those that read the patient and compute the dose. Only numba's cache passes between
the two, and nothing of the toy's solution.
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import shapely
from scipy import sparse

from rtocl._runtime.forks import alongside
from rtocl._runtime.jit import awaits_compiling
from rtocl.dose.linear import LinearDose
from rtocl.evaluation.evaluator import Evaluator
from rtocl.optimisation import gram
from rtocl.optimisation.problem import Problem
from rtocl.patient.grid import Grid
from rtocl.patient.structure import Slab, Structure
from rtocl.protocol.goals import Goal
from rtocl.protocol.protocol import Protocol, Term


def compiling_ahead() -> AbstractContextManager[None]:
    return alongside(rehearse, is_needed=False) if awaits_compiling(gram._gather) else nullcontext()


def rehearse() -> None:
    grid = Grid((-22.5, -22.5, -22.5), (5.0, 5.0, 5.0), (10, 10, 10))
    centres = grid.centres(np.arange(grid.voxels))
    squares = np.square(centres[:, None] - centres[::7]).sum(axis=2)
    matrix = LinearDose(grid, sparse.csr_array(np.exp(-squares / 100), dtype=np.float32))
    structures = {"PTV": _ball(12), "Body": _ball(22)}
    goals = tuple(map(Goal.parse, ("PTV D95 >= 57 Gy", "Body Dmax <= 63 Gy")))
    protocol = Protocol("toy", (Term("fidelity", "PTV", dose_gy=60), Term("fidelity", "Body")), goals)
    problem = Problem(matrix, Evaluator(structures, grid), protocol)
    problem.solve_first()
    problem.smooth().solve()


def _ball(radius_mm: float) -> Structure:
    heights = np.arange(1 - radius_mm, radius_mm, 2).tolist()
    return Structure.of(
        Slab(z, z - 1, z + 1, shapely.Point(0, 0).buffer((radius_mm**2 - z**2) ** 0.5)) for z in heights
    )
