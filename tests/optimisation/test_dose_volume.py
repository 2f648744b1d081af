"""The local search under a dose-volume goal, against the true optimum with a binary for each cell."""

import cvxpy as cp
import numpy as np
import pytest

import rtocl
from rtocl.optimisation.reference import squared_rows
from tests.helpers import write_protocol


@pytest.mark.parametrize(
    ("structure", "percent", "sign", "step_gy"),
    [("GTV", 90, -1, 1.0), ("GTV", 70, -1, 1.5), ("GTV", 10, 1, 1.5), ("PTV", 95, -1, 2.0), ("Heart", 2, 1, 3.0)],
)
def test_the_heuristic_is_within_a_percent_of_the_mixed_integer_optimum(
    small_patient, tmp_path, structure, percent, sign, step_gy
):
    def planned(*goals):
        return rtocl.plan(small_patient, write_protocol(tmp_path, goals, spacing_mm=20, gantry=(290,)), grid_mm=14)

    free = planned()
    limit = free.metric(structure, f"D{percent}") - sign * step_gy
    plan = planned(f"{structure} D{percent} {'<=' if sign > 0 else '>='} {limit:.2f} Gy")
    assert plan.objective > 1.002 * free.objective, "the goal should bind"

    # The plan lets off some cells. The mixed-integer model may let off any others of no more volume.
    probe, shares = plan.evaluator.sampler(structure).cells
    rows, allowed = (
        sign * (probe.matrix() @ plan.matrix.values).toarray(),
        (percent if sign > 0 else 100 - percent) / 100,
    )
    order = np.argsort(-(values := rows @ plan.weights))
    level = values[order[np.searchsorted(np.cumsum(shares[order]), allowed, side="right")]]
    near, core = values > level - 15, plan.workspace.problem().core
    scale = plan.weights.max()
    x, off = cp.Variable(len(plan.weights), nonneg=True), cp.Variable(near.sum(), boolean=True)
    cost = cp.sum_squares(np.linalg.qr(scale * squared_rows(core).toarray())[1] @ x) + scale * core.linear @ x
    limits = [scale * rows[near] @ x <= level + 70 * off, shares[near] @ off <= allowed]
    missed = 0.0
    for _ in range(3):  # the cells' level moves until the evaluator finds the goal just met
        level -= sign * missed
        limits = [scale * rows[near] @ x <= level + 70 * off, shares[near] @ off <= allowed]
        (problem := cp.Problem(cp.Minimize(cost), limits)).solve(cp.SCIP)
        missed = plan.evaluator.dvh(structure, plan.matrix.dose(scale * x.value)).dose_at(percent / 100) - limit
        if abs(missed) < 0.02:
            break
    assert 0.99 < plan.objective / (problem.value + core.objective.constant) < 1.01
