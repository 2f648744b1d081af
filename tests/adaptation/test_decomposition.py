"""The decomposition against one mixed-integer model, and each family against its own predictions."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import rtocl
from rtocl import RiskLimit, RiskTerm, ocl
from rtocl.adaptation.adapter import Adapter
from rtocl.adaptation.decomposition import master_cells, master_mip
from rtocl.adaptation.decomposition.master_problem import MasterProblem
from rtocl.adaptation.decomposition.space import Region
from rtocl.io.dicom.write import write_plan_dicom
from tests.adaptation.models import FAMILIES, MEANS, binding_limit, fitted, measure
from tests.helpers import write_protocol

AGE = {"age": 60}


@pytest.fixture(scope="module")
def tiny(small_patient, tmp_path_factory):
    """Few enough beamlets for Gurobi's free licence, and only convex goals."""
    protocol = write_protocol(tmp_path_factory.mktemp("tiny"), ["GTV Dmean >= 64 Gy"], spacing_mm=21)
    return rtocl.plan(small_patient, protocol)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", ["tree", "forest", "boosting", "network"])
def test_the_decomposition_matches_the_single_model(tiny, family, seed):
    pytest.importorskip("gurobipy")
    dose = MEANS | ({"ptv": "PTV:Dmean"} if seed % 2 else {})
    _, model, risk = fitted(tiny, family, dose, seed)
    limit = RiskLimit(model, binding_limit(tiny, dose, risk))
    ours, single = (rtocl.adapt(tiny, limit, context=AGE, method=method) for method in ("decomposition", "mip"))
    assert ours.objective == pytest.approx(single.objective, rel=1e-3)
    assert ours.objective * (1 - ours.gap) <= single.objective * (1 + 1e-4)
    assert (ours.status, single.status) == ("optimal", "optimal")
    assert max(risk(ours), risk(single)) <= limit.max_risk < risk(tiny)


@pytest.mark.parametrize("family", ["forest", "network"])
def test_both_match_a_model_written_out_here(tiny, family):
    pipeline, model, risk = fitted(tiny, family, {"mld": "Lungs-GTV:Dmean"})
    limit = binding_limit(tiny, {"mld": "Lungs-GTV:Dmean"}, risk)
    case = tiny.case
    dose, objective = case.matrix.values.astype(float), tiny.workspace.problem().core.objective
    x = cp.Variable(dose.shape[1], nonneg=True)
    root = np.linalg.cholesky((dose.T @ dose.multiply(objective.quadratic[:, None])).toarray()).T
    shift = np.linalg.solve(root.T, objective.linear @ dose) / 2
    mld = cp.hstack([tiny.evaluator.sampler("Lungs-GTV").mean_weights @ dose @ x])
    embedded = ocl.embed(pipeline, mld, bounds=(0, tiny.metric("Lungs-GTV", "Dmean")), context=AGE)
    constraints = [
        tiny.evaluator.sampler("GTV").mean_weights @ dose @ x >= 64,
        *embedded.constraints,
        *embedded.at_most(limit),
    ]
    best = (
        ocl.solve(cp.Problem(cp.Minimize(cp.sum_squares(root @ x + shift)), constraints))
        - shift @ shift
        + objective.constant
    )
    for options in ({}, {"method": "mip", "solver": "scip"}):
        assert rtocl.adapt(tiny, RiskLimit(model, limit), context=AGE, **options).objective == pytest.approx(
            best, rel=1e-3
        )


@pytest.mark.parametrize(
    "feature", ["Heart:Dmax", "Heart:gEUD(6)", "Lungs-GTV:V20", "Lungs-GTV:V20cc", "Heart:D2", "Heart:D1cc"]
)
def test_each_kind_of_feature_costs_about_what_the_same_goal_does(small_patient, small_plan, tmp_path, feature):
    _, model, risk = fitted(small_plan, "logistic", {"it": feature})
    target = (0.93 * measure(small_plan, {"it": feature})).round(2)
    adapted = rtocl.adapt(small_plan, RiskLimit(model, risk(target)), context=AGE)
    assert 0.99 * target.it[0] < adapted.metric(*feature.split(":")) <= target.it[0]
    if "gEUD" in feature:
        assert adapted.status == "optimal"
        return
    unit = model.dose["it"].unit
    goals = [goal.goal for goal in small_plan.goals] + [f"{feature.replace(':', ' ')} <= {target.it[0]} {unit}"]
    direct = rtocl.plan(small_patient, write_protocol(tmp_path, goals))
    assert adapted.objective <= direct.objective * 1.01


@pytest.mark.parametrize("family", FAMILIES)
def test_mean_dose_v20_and_d98_in_one_model(small_plan, family):
    dose = {"mld": "Lungs-GTV:Dmean", "v20": "Lungs-GTV:V20", "d98": "PTV:D98"}
    _, model, risk = fitted(small_plan, family, dose)
    limit = binding_limit(small_plan, dose, risk, 0.95)
    adapted = rtocl.adapt(small_plan, RiskLimit(model, limit), context=AGE)
    assert adapted.risks[0].risk == pytest.approx(risk(adapted))
    assert risk(adapted) <= limit
    assert all(goal.met for goal in adapted.goals)


@pytest.mark.parametrize("dose", [MEANS, {"mld": "Lungs-GTV:Dmean", "v20": "Lungs-GTV:V20"}], ids=["means", "V20"])
@pytest.mark.parametrize("family", FAMILIES)
def test_lung1_002_by_each_familys_own_predict_on_the_exported_dose(lung1_002_plan, tmp_path, family, dose):
    _, model, risk = fitted(lung1_002_plan, family, dose)
    limit = binding_limit(lung1_002_plan, dose, risk, 0.94)
    adapted = rtocl.adapt(lung1_002_plan, RiskLimit(model, limit), context=AGE)
    write_plan_dicom(adapted, tmp_path / "dicom")
    goals = [(goal, goal.feature.structure, str(goal.feature.metric)) for goal in adapted.case.protocol.goals]
    exported = rtocl.dvh(tmp_path / "dicom/RS.dcm", tmp_path / "dicom/RD.dcm", metrics=[metric for *_, metric in goals])
    features = pd.DataFrame({name: [exported[f.split(":")[0]][f.split(":")[1]]] for name, f in dose.items()})
    assert risk(features) <= limit < risk(lung1_002_plan)
    assert all(goal.violation(exported[structure][metric]) <= 0 for goal, structure, metric in goals)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", ["forest", "boosting"])
def test_branching_on_boxes_answers_as_the_mixed_integer_master_does(small_plan, family, seed):
    dose = MEANS | {"v20": "Lungs-GTV:V20"}
    _, model, risk = fitted(small_plan, family, dose, seed)
    _, other, _ = fitted(small_plan, "tree", MEANS, seed)
    requests = [
        RiskLimit(
            model, binding_limit(small_plan, dose, risk), alpha=0.25 if family == "forest" and seed % 2 else None
        ),
        RiskTerm(other, 3),
    ]
    conditions, _ = Adapter(small_plan, requests, "native").conditions(requests, AGE)
    conditions.known += [replace(condition, clipped=True) for condition in conditions.known]
    rows = np.random.default_rng(seed).normal(-1, 1, (6, 3))
    cuts = Region(rows, rows @ conditions.space.baseline - 30)
    master = MasterProblem(conditions, cuts, conditions.space.everywhere(), conditions.terms, 1e-3)
    assert master_cells.solve(master).floor == pytest.approx(master_mip.solve(master).floor, abs=2e-3)
