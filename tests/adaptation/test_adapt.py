import math

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

import rtocl
from rtocl import RiskLimit, RiskModel
from tests.helpers import APPELT, write_protocol

QUANTEC = rtocl.load_model("rp-quantec-2010")
MEANS = {"mld": "Lungs-GTV:Dmean", "mhd": "Heart:Dmean"}


def quantec(mld):
    return 1 / (1 + math.exp(3.87 - 0.126 * mld))


def means(plan):
    return pd.DataFrame({"mld": [plan.metric("Lungs-GTV", "Dmean")], "mhd": [plan.metric("Heart", "Dmean")]})


def cohort(plan, rows=4000):
    """Simulated mean doses around the plan's, and the same relative to it."""
    relative = pd.DataFrame(np.random.default_rng(0).uniform(0.3, 1.7, (rows, 2)), columns=["mld", "mhd"])
    return relative * means(plan).iloc[0], relative


def test_a_linear_limit_gives_the_plan_of_the_same_hard_goal(small_patient, small_plan, tmp_path):
    wanted = round(0.9 * small_plan.metric("Lungs-GTV", "Dmean"), 2)
    adapted = rtocl.adapt(small_plan, RiskLimit(QUANTEC, quantec(wanted)))
    goals = [goal.goal for goal in small_plan.goals] + [f"Lungs-GTV Dmean <= {wanted} Gy"]
    direct = rtocl.plan(small_patient, write_protocol(tmp_path, goals), solver="clarabel")
    assert adapted.objective == pytest.approx(direct.objective, rel=1e-3)
    assert adapted.risks[0].constraint == f"Lungs-GTV Dmean <= {wanted:.2f} Gy"
    assert adapted.risks[0].risk == pytest.approx(quantec(adapted.metric("Lungs-GTV", "Dmean")))
    assert adapted.risks[0].risk <= quantec(wanted) < adapted.risks[0].baseline


def test_a_plan_within_the_limit_is_unchanged(small_plan):
    adapted = rtocl.adapt(small_plan, RiskLimit(QUANTEC, 0.5))
    assert adapted.unchanged
    assert np.array_equal(adapted.weights, small_plan.weights)


def test_a_pipeline_with_context_and_centigray_has_the_last_word(small_plan):
    table, relative = cohort(small_plan)
    rng = np.random.default_rng(1)
    table = table.assign(mhd=100 * table.mhd, age=rng.uniform(40, 80, len(table)))
    score = 4 * relative.mld + relative.mhd + table.age / 20 - 8
    pipeline = make_pipeline(StandardScaler(), LogisticRegression()).fit(table, score > rng.logistic(size=len(table)))

    def risk(plan):
        return pipeline.predict_proba(means(plan).assign(mhd=lambda t: 100 * t.mhd, age=67))[0, 1]

    model = RiskModel.from_sklearn(pipeline, dose=MEANS | {"mhd": "Heart:Dmean:cGy"})
    limit = risk(small_plan) - 0.08
    adapted = rtocl.adapt(small_plan, RiskLimit(model, limit), context={"age": 67})
    assert limit - 1e-3 < risk(adapted) <= limit
    assert adapted.risks[0].risk == pytest.approx(risk(adapted))


def test_a_tree_takes_the_cheaper_of_its_safe_leaves(small_plan):
    table, relative = cohort(small_plan)

    def adapt(harmed):
        tree = DecisionTreeClassifier(random_state=0).fit(table, harmed)
        plan = rtocl.adapt(small_plan, RiskLimit(RiskModel.from_sklearn(tree, dose=MEANS), 0.5))
        assert not tree.predict(means(plan))[0]
        return plan

    lung, heart = relative.mld > 0.9, relative.mhd > 0.85
    either = adapt(lung & heart)
    assert "; or " in either.risks[0].constraint
    assert either.objective == pytest.approx(min(adapt(lung).objective, adapt(heart).objective), rel=2e-3)


def test_a_tree_that_rewards_more_dose_is_not_obeyed(small_plan):
    table, relative = cohort(small_plan)
    tree = DecisionTreeClassifier().fit(table, relative.mhd < 1.05)
    with pytest.raises(rtocl.InfeasibleError, match=r"higher Heart Dmean\. That offer is not taken"):
        rtocl.adapt(small_plan, RiskLimit(RiskModel.from_sklearn(tree, dose=MEANS), 0.5))


def test_a_negative_coefficient_earns_nothing(small_plan):
    table, relative = cohort(small_plan)
    noise = np.random.default_rng(2).logistic(size=len(table))
    fitted = LogisticRegression().fit(table, 3 * relative.mld - 3 * relative.mhd > noise)
    before = means(small_plan)
    limit = fitted.predict_proba(before)[0, 1] - 0.04
    adapted = rtocl.adapt(small_plan, RiskLimit(RiskModel.from_sklearn(fitted, dose=MEANS), limit))
    assert fitted.predict_proba(means(adapted).clip(upper=before.iloc[0], axis=1))[0, 1] <= limit
    assert any("higher Heart Dmean" in warning for warning in adapted.warnings)


def test_the_lowest_risk_that_is_reported_can_be_reached(small_plan):
    with pytest.raises(rtocl.InfeasibleError, match="lowest reachable risk") as caught:
        rtocl.adapt(small_plan, RiskLimit(QUANTEC, 0.001))
    assert "PTV D95 >= 55 Gy" in caught.value.goals
    assert caught.value.lowest_risk < quantec(0.9 * small_plan.metric("Lungs-GTV", "Dmean"))
    adapted = rtocl.adapt(small_plan, RiskLimit(QUANTEC, caught.value.lowest_risk + 2e-5))
    assert all(goal.met for goal in adapted.goals)


def test_a_limit_that_only_the_goals_rule_out_is_proven_out_of_reach(small_patient, tmp_path):
    plan = rtocl.plan(small_patient, write_protocol(tmp_path, ["PTV Dmean >= 64 Gy", "Body Dmax <= 74 Gy"]))
    with pytest.raises(rtocl.InfeasibleError) as caught:
        rtocl.adapt(plan, RiskLimit(QUANTEC, quantec(1.0)))  # without the goals, a plan has this mean lung dose
    assert caught.value.proven
    assert caught.value.lowest_risk > quantec(1.0)


def test_without_a_coverage_goal_the_loss_of_coverage_is_reviewed(small_patient, tmp_path):
    plan = rtocl.plan(small_patient, write_protocol(tmp_path, []))
    adapted = rtocl.adapt(plan, RiskLimit(QUANTEC, quantec(0.5)))
    assert adapted.metric("Lungs-GTV", "Dmean") == pytest.approx(0.5, abs=0.001)
    assert "PTV D98" in [each.check for each in adapted.review if each.worse]
    released = rtocl.adapt(adapted, RiskLimit(QUANTEC, 0.5))
    assert released.warnings == (*plan.warnings, "The plan's earlier limit on rp-quantec-2010 is replaced.")
    assert rtocl.predict_risk(QUANTEC, adapted)[0] == adapted.risks[0].risk


def test_an_adapted_plan_keeps_earlier_limits_until_they_are_replaced(small_plan):
    limit = quantec(0.92 * small_plan.metric("Lungs-GTV", "Dmean"))
    first = rtocl.adapt(small_plan, RiskLimit(QUANTEC, limit))
    second = rtocl.adapt(first, RiskLimit(rtocl.load_model("rp2-appelt-2014"), 0.5), context=APPELT)
    assert [result.max_risk for result in second.risks] == [limit, 0.5]
    released = rtocl.adapt(second, RiskLimit(QUANTEC, 0.5))
    assert released.objective == pytest.approx(small_plan.objective, rel=1e-3)


def test_the_gtv_volume_comes_from_the_contours(small_plan):
    adapted = rtocl.adapt(small_plan, RiskLimit(rtocl.load_model("rp2-maragno-2024"), 0.5), context={"fev1": 2})
    assert adapted.risks[0].applied.context["gtv_cc"] == pytest.approx(4 / 3 * math.pi * 1.5 * 1.7 * 1.6, rel=0.03)
    assert adapted.summary()["risks"][0]["risk_is_ceiling"]


@pytest.mark.parametrize(
    ("context", "message"),
    [
        ({}, r"(?s)lacks fev1.*gtv_cc \(GTV volume.*fev1 \(FEV1"),
        ({"fev": 2}, "did you mean 'fev1'"),
        ({"fev1": 2, "gtv_c": 80}, "did you mean 'gtv_cc'"),
        ({"fev1": 2100}, "not plausible"),
        ({"fev1": 2, "mld": 3}, "the plan determines"),
    ],
)
def test_missing_or_misspelt_context_is_an_error(small_plan, context, message):
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.adapt(small_plan, RiskLimit(rtocl.load_model("rp2-maragno-2024"), 0.5), context=context)


def test_lung1_002_under_appelt_and_its_export(lung1_002_plan, tmp_path):
    def appelt(mld):
        return 1 / (1 + math.exp(-(4 * 1.19 * (mld / 34.4 - 1) + math.log(1.87 * 1.66 * 0.69))))

    limit = appelt(0.96 * lung1_002_plan.metric("Lungs-GTV", "Dmean"))
    adapted = rtocl.adapt(lung1_002_plan, RiskLimit(rtocl.load_model("rp2-appelt-2014"), limit), context=APPELT)
    adapted.save(tmp_path / "adapted")
    exported = rtocl.dvh(tmp_path / "adapted/dicom/RS.dcm", tmp_path / "adapted/dicom/RD.dcm")
    assert all(goal.met for goal in adapted.goals)
    assert limit - 1e-5 < appelt(exported["Lungs-GTV"]["Dmean"]) <= limit
    assert list(exported) == list(adapted.metrics)
    for name, metrics in adapted.metrics.items():
        assert exported[name] == pytest.approx(metrics, abs=0.01)
