"""Planning on top of a dose that cannot be changed."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import rtocl
from rtocl.optimisation.objective import Objective
from rtocl.patient.grid import Image
from rtocl.planning.solving import solve_case
from rtocl.planning.workspace import Workspace
from rtocl.protocol.goals import Goal
from rtocl.protocol.protocol import Term


def on_top(plan, fixed, goals, terms=()):
    protocol = plan.case.protocol
    protocol = replace(protocol, goals=tuple(map(Goal.parse, goals)), terms=(*protocol.terms, *terms))
    workspace = Workspace(replace(plan.case, protocol=protocol, fixed_dose=Image(plan.dose.grid, fixed)))
    solution = solve_case(workspace, "native").solution
    return replace(plan, case=workspace.case, workspace=workspace, variables=solution.weights), solution


@pytest.mark.parametrize("terms", [(), (Term("overdose", "Lungs-GTV", 0.5, 30),)])
def test_the_optimum_is_that_of_a_model_written_out_here(small_plan, terms):
    fixed = 0.3 * small_plan.dose.values + 1
    lung_gy = 0.97 * small_plan.metric("Lungs-GTV", "Dmean") + 1
    plan, solution = on_top(small_plan, fixed, [f"Lungs-GTV Dmean <= {lung_gy:.2f} Gy", "GTV Dmean >= 66.5 Gy"], terms)
    objective, matrix = Objective.of(plan.case.protocol, plan.evaluator), plan.matrix.values.astype(float)
    x, squared, over = (
        cp.Variable(matrix.shape[1], nonneg=True),
        np.flatnonzero(objective.quadratic),
        objective.one_sided,
    )
    dose = matrix @ x + fixed.ravel()
    cost = objective.quadratic[squared] @ cp.square(dose[squared]) + objective.linear @ dose + objective.constant
    cost += over.weights @ cp.square(cp.pos(dose[over.voxels] - over.thresholds)) if terms else 0
    lung, tumour = (plan.evaluator.sampler(name).mean_weights @ dose for name in ("Lungs-GTV", "GTV"))
    best = cp.Problem(cp.Minimize(cost), [lung <= round(lung_gy, 2), tumour >= 66.5]).solve(cp.CLARABEL)
    assert solution.objective == pytest.approx(best, rel=0.05 if terms else 0.002)
    assert solution.lower_bound <= 1.0001 * best
    assert all(goal.met for goal in plan.goals)


@pytest.mark.parametrize(
    ("goal", "limit"),
    [
        ("Body Dmax <= {} Gy", 68),
        ("PTV D95 >= {} Gy", 63.5),
        ("PTV gEUD(20) <= {} Gy", 63),
        ("GTV Dmin >= {} Gy", 65.5),
    ],
)
def test_each_kind_of_row_counts_it(small_plan, goal, limit):
    plan, _ = on_top(small_plan, 0.5 * small_plan.dose.values, [goal.format(limit)])
    (result,) = plan.goals
    assert (result.met, result.value) == (True, pytest.approx(limit, abs=0.3))


def test_a_goal_that_it_alone_breaks_is_proven_to_conflict(small_plan):
    with pytest.raises(rtocl.InfeasibleError) as caught:
        on_top(small_plan, np.full(small_plan.dose.grid.shape, 5.0), ["Heart Dmean <= 4 Gy"])
    assert caught.value.proven


def test_it_is_saved_and_counts_in_a_risk(small_plan, tmp_path):
    plan, _ = on_top(small_plan, np.full(small_plan.dose.grid.shape, 2.0), ["PTV D95 >= 55 Gy"])
    plan.save(tmp_path / "plan")
    model, lung_gy = rtocl.load_model("rp-quantec-2010"), 0.97 * plan.metric("Lungs-GTV", "Dmean")
    adapted = rtocl.adapt(
        rtocl.load_plan(tmp_path / "plan"), rtocl.RiskLimit(model, model.predict({"mld": lung_gy})[0])
    )
    assert adapted.dose.values == pytest.approx(plan.matrix.dose(adapted.weights).values + 2)
    assert adapted.metric("Lungs-GTV", "Dmean") == pytest.approx(lung_gy, abs=0.01)
