"""The method of multipliers against other solvers, and its smooth metrics against the evaluator."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

import rtocl
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.optimisation.constraints import rows_of
from rtocl.optimisation.feature_constraint import constraint_on
from rtocl.optimisation.lagrangian import Aim, Lagrangian
from rtocl.optimisation.lbfgs import Lbfgs
from rtocl.optimisation.reference import CvxpySolver
from rtocl.optimisation.smooth_constraint import SmoothConstraint
from rtocl.planning.solving import solve_case

BEAMS = {"grid_mm": 12, "spot_spacing_mm": 18, "layer_spacing_mm": 18, "beamlet_mm": 16}
ANGLES = {"proton": [200, 290], "photon": [0, 180, 240, 300]}


def protocol_of(modality, **keys):
    return rtocl.load_protocol({"prescription": 60, "beams": BEAMS | {"gantry_deg": ANGLES[modality]}} | keys)


@given(st.integers(0, 10_000))
def test_lbfgs_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.random((30, 20)), rng.normal(0, 3, 30)
    lower, upper = -rng.random(20), np.where(rng.random(20) < 0.5, np.inf, rng.random(20))

    def merit(x):
        return np.sum((a @ x - b) ** 2) / 2, (a @ x - b) @ a

    found = Lbfgs().minimise(merit, np.zeros(20), np.sum(a**2, axis=0), lower, upper, 2000, 1e-14)
    assert found.x == pytest.approx(lsq_linear(a, b, (lower, upper), method="bvls").x, abs=1e-4)


@pytest.mark.parametrize(
    ("structure", "metric"),
    [
        *(("PTV", each) for each in ("D95", "D2", "Dmin", "gEUD(-10)")),
        *(("Lungs-GTV", each) for each in ("V20", "V30Gy:EQD2(3)", "Dmean:EQD2(3)", "gEUD(4)", "D10:EQD2(3)")),
        *(("Body", each) for each in ("Dmax", "D0.03cc")),
    ],
)
@pytest.mark.parametrize("factor", [1.0, -1.0])
def test_a_smooth_metric_foresees_the_evaluator(small_photon_plan, structure, metric, factor):
    plan, feature = small_photon_plan, Feature(structure, Metric.parse(metric))
    problem, start = plan.workspace.problem(), plan.weights
    constraint = SmoothConstraint(constraint_on("", {feature: factor}, 0.0, problem.matrix, plan.evaluator))
    constraint.rho, constraint.reach_gy, before = 1.0, 5.0, constraint.excess(start)
    lagrangian = Lagrangian(problem.core, start, {constraint: Aim(before, 0.0, 1e9)}, 0.65, 5.0)
    lagrangian.end_at(1.01 * start)
    assert constraint.foreseen - before == pytest.approx(constraint.excess(1.01 * start) - before, rel=0.1)


def test_the_lagrangian_has_the_gradient_of_its_value(small_photon_plan):
    problem, start = small_photon_plan.workspace.problem(), small_photon_plan.weights
    features = ("PTV", "D95"), ("Lungs-GTV", "V20"), ("Lungs-GTV", "gEUD(4)"), ("Body", "Dmax"), ("Heart", "Dmean")
    aims = {}
    for structure, metric in features:
        factors = {Feature(structure, Metric.parse(metric)): -1.0 if structure == "PTV" else 1.0}
        own = SmoothConstraint(constraint_on("", factors, 0.0, problem.matrix, problem.evaluator))
        own.multiplier, own.rho, own.reach_gy, aims[own] = 20.0, 5.0, 3.0, Aim(0.1, 0.0, 1e9)
    lagrangian, rng = Lagrangian(problem.core, start, aims, 0.65, 5.0), np.random.default_rng(0)
    at, way = rng.normal(0, 0.2, (2, len(lagrangian.curvatures) + lagrangian.rows.shape[0]))
    slope = (lagrangian(at + 1e-4 * way)[0] - lagrangian(at - 1e-4 * way)[0]) / 2e-4
    assert lagrangian(at)[1] @ way == pytest.approx(slope, rel=1e-3)


def clarabels_objective(plan):
    """On the rows with which the native solver ends, and the native solver's own."""
    solution = solve_case(plan.workspace, "native", plan.clinical).solution
    core, rows = plan.workspace.problem().core, rows_of([*solution.goals, *solution.soft_goals], len(solution.weights))
    assert len(rows.bounds), "a goal should bind"
    weights, _ = CvxpySolver(core, "clarabel").solve(replace(rows, penalties=np.full(len(rows.bounds), 1e5)), None)
    return core.value(weights), solution.objective


@pytest.mark.parametrize("modality", ["proton", "photon"])
def test_it_is_within_a_percent_of_clarabel_under_dose_volume_goals(small_patient, modality):
    goals = {"goals": ["PTV D95 >= 58.5 Gy", "Body D0.1cc <= 66 Gy"], "soft_goals": ["Lungs-GTV V20 <= 19 %"]}
    best, native = clarabels_objective(rtocl.plan(small_patient, protocol_of(modality, **goals), modality=modality))
    assert native == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("modality", ["proton", "photon"])
def test_it_is_within_a_percent_of_clarabel_from_a_clinical_dose(export, small_dicom, modality):
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    treatment = rtocl.load_treatment(export.add_ct(small_dicom))
    best, native = clarabels_objective(
        rtocl.plan(
            treatment, protocol_of(modality), modality=modality, tolerance_gy={"proton": 2, "photon": 5}[modality]
        )
    )
    assert native == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("modality", ["proton", "photon"])
def test_convex_goals_get_a_true_and_tight_bound_without_any_two_sided_term(small_patient, modality):
    objective = {
        "underdose": [{"structure": "PTV"}],
        "overdose": [{"structure": "PTV", "dose_gy": 62}],
        "mean": [{"structure": "Lungs-GTV", "weight": 0.3}],
    }
    protocol = protocol_of(modality, goals=["Heart Dmean <= 0.5 Gy", "GTV Dmax <= 62 Gy"], objective=objective)
    native, exact = (rtocl.plan(small_patient, protocol, modality=modality, solver=s) for s in ("native", "clarabel"))
    assert native.objective == pytest.approx(exact.objective, rel=0.005)
    assert 0.98 * exact.objective < native.objective * (1 - native.gap) <= exact.objective
