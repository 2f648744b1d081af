"""The intervals of risks and gains, against statsmodels, closed forms and simulated cohorts."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, logit, ndtr, ndtri

import rtocl
from rtocl.risk.uncertainty import of_logistic_fit
from tests.helpers import run

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

COHORT, MLD = rtocl.simulate_cohort(400), {"mld": "Lungs-GTV:Dmean"}
QUANTEC, ROWS = rtocl.load_model("rp-quantec-2010"), pd.DataFrame({"mld": [18.0, 12.0], "age": [70.0, 70.0]})
BEFORE, AFTER = ROWS.to_dict("records")
COVARIANCE = [[0.088, -0.0037], [-0.0037, 0.00018]]


def typed(folder, risk, **keys):
    lines = [
        f"risk = {json.dumps(risk)}",
        'dose = { mld = "Lungs-GTV:Dmean" }',
        *(f"{k} = {v}" for k, v in keys.items()),
    ]
    (path := folder / "typed.toml").write_text("\n".join(lines))
    return rtocl.load_model(path)


def sampled_gain(risk, centre, covariance):
    draws = np.random.default_rng(0).multivariate_normal(centre, covariance, 400_000).T
    return np.percentile(risk(*draws, 18) - risk(*draws, 12), [2.5, 97.5])


@pytest.mark.parametrize("constant_first", [True, False])
def test_a_statsmodels_result_keeps_its_covariance(constant_first, tmp_path):
    design = sm.add_constant(COHORT[["mld", "age"]], prepend=constant_first)
    fitted = sm.GLM(COHORT.rp2, design, sm.families.Binomial()).fit()
    rtocl.RiskModel.from_sklearn(fitted, dose=MLD).save(tmp_path / "model.json")
    expected = fitted.get_prediction(design.head(9)).conf_int()
    assert rtocl.load_model(tmp_path / "model.json").interval(COHORT.head(9)) == pytest.approx(expected, abs=1e-7)


def test_a_typed_covariance_is_of_the_formulas_own_numbers(tmp_path):
    fitted = smf.glm("rp2 ~ I(-(age - 60) / 10) + mld", COHORT, family=sm.families.Binomial()).fit()
    (constant, age, mld), order = fitted.params, [2, 1, 0]
    covariance = fitted.cov_params().to_numpy()[order][:, order] * np.outer([1, -1, 1], [1, -1, 1])
    risk = f"logistic(mld * {mld:.9f} - {age:.9f} * (age - 60) / 10 {constant:+.9f})"
    model = typed(tmp_path, risk, covariance=covariance.tolist())
    assert model.interval(ROWS) == pytest.approx(fitted.get_prediction(ROWS).conf_int(), abs=1e-6)


@pytest.mark.parametrize(
    ("formula", "risk", "centre", "covariance"),
    [
        ("logistic(-3.87 + 0.126 * mld)", lambda a, b, d: expit(a + b * d), [-3.87, 0.126], COVARIANCE),
        (
            "lkb(mld, td50=30.8, m=0.37)",
            lambda t, m, d: ndtr((d - t) / (m * t)),
            [30.8, 0.37],
            [[0.1, 8e-4], [8e-4, 2e-5]],
        ),
        (
            "cox(0.05 * (mld - 10), s0=0.9)",
            lambda b, s, d: 1 - s ** np.exp(b * (d - 10)),
            [0.05, 0.9],
            [[2e-5, 0], [0, 1e-5]],
        ),
    ],
)
def test_a_gains_interval_is_paired(formula, risk, centre, covariance, tmp_path):
    expected = sampled_gain(risk, centre, covariance)
    found = typed(tmp_path, formula, covariance=covariance).gain_interval(BEFORE, AFTER)
    share = 0.01 if "logistic" in formula else 0.03  # the others go through the delta method
    assert found == pytest.approx(expected, abs=share * np.ptp(expected))


def test_a_slopes_interval_holds_the_baseline_fixed():
    before = expit(-3.87 + 0.126 * 18)
    expected = before - expit(logit(before) - 6 * np.array([0.100, 0.153]))
    assert QUANTEC.gain_interval(BEFORE, AFTER) == pytest.approx(expected, abs=1e-5)
    assert not QUANTEC.has_interval


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"covariance": [[0.1]]}, "2 rows of 2, for these numbers of the formula: -3.87, 0.126"),
        ({"covariance": [[1, -0.9], [-0.9, 1]]}, "correlations"),
        ({"covariance": [[0.088, 0], [-0.0037, 0.00018]]}, "not symmetric"),
        ({"covariance": [[0.088, -0.037], [-0.037, 0.00018]]}, "not positive definite"),
        ({"interval": "{ mld = [1.105, 1.165] }"}, r"ratios: give \[0.09985, 0.1527\]"),
        ({"interval": "{ mdl = [0.1, 0.15] }"}, "is of no dose"),
        ({"interval": "{ mld = [0.1, 0.15] }", "covariance": COVARIANCE}, "both"),
    ],
)
def test_a_slip_in_the_uncertainty_is_refused(keys, words, tmp_path):
    with pytest.raises(rtocl.InputError, match=f"typed.toml.*{words}"):
        typed(tmp_path, "logistic(-3.87 + 0.126 * mld)", **keys)


def test_a_trained_model_has_the_intervals_of_statsmodels(real_data):
    table = pd.read_csv(real_data / "tables/hypothyroidism/data_training.csv")
    table["stage"] = np.where(table.cTn > 2, "late", "early")
    dose, features = {"Thyroid_mean": "Thyroid:Dmean:cGy"}, ["Thyroid_volume", "stage"]
    model = rtocl.train(table, outcome="g2_event", dose=dose, features=features, learner="logistic").model
    fitted = smf.glm("g2_event ~ Thyroid_mean + Thyroid_volume + stage", table, family=sm.families.Binomial()).fit()
    assert model.interval(table) == pytest.approx(fitted.get_prediction(table).conf_int(), abs=1e-5)
    assert rtocl.recalibrate(model, table, outcome="g2_event").model.uncertainty is None


def test_the_intervals_cover_the_truth_in_95_percent_of_cohorts():
    rng, covered = np.random.default_rng(1), []
    truth = expit(-3.87 + 0.126 * ROWS.mld.to_numpy())
    for _ in range(600):
        rows = {"mld": rng.uniform(4, 26, 400)}
        events = (rng.random(400) < expit(-3.87 + 0.126 * rows["mld"])).astype(int)
        fitted = of_logistic_fit(QUANTEC.predictor, rows, events, None)
        risk, gain = (
            fitted.risk_interval(QUANTEC.predictor, AFTER)[0],
            fitted.gain_interval(QUANTEC.predictor, BEFORE, AFTER),
        )
        covered.append([risk[0] <= truth[1] <= risk[1], gain[0] <= truth[0] - truth[1] <= gain[1]])
    assert np.mean(covered, axis=0) == pytest.approx([0.95, 0.95], abs=0.03)


def test_adapt_compare_and_sweep_give_the_intervals(small_plan, tmp_path):
    model = typed(tmp_path, "logistic(-3.87 + 0.126 * mld)", covariance=COVARIANCE)
    limit = float(model.predict({"mld": 0.9 * small_plan.metric("Lungs-GTV", "Dmean")})[0])
    rtocl.adapt(small_plan, rtocl.RiskLimit(model, limit)).save(tmp_path / "plan")
    plan, (stored,) = (
        rtocl.load_plan(tmp_path / "plan"),
        json.loads((tmp_path / "plan/summary.json").read_text())["risks"],
    )
    x = np.array([1, plan.metric("Lungs-GTV", "Dmean")])
    expected = expit(x @ [-3.87, 0.126] + ndtri([0.025, 0.975]) * np.sqrt(x @ COVARIANCE @ x))
    low, high = plan.risks[0].gain_interval
    assert stored["risk_interval"] == pytest.approx(expected, rel=1e-5)
    assert stored["gain_interval"] == [low, high]
    assert low < stored["baseline"] - stored["risk"] < high
    for text in (str(plan), (tmp_path / "plan/report.html").read_text()):
        assert f"a 95% interval from {100 * low:.1f} to {100 * high:.1f} points" in text
    compared = rtocl.compare({"old": small_plan, "new": plan}).summary()
    assert compared["gain_intervals"]["typed"]["new"] == pytest.approx([low, high])
    assert rtocl.sweep(small_plan, model, [limit]).rows()[0]["gain_interval_low"] == pytest.approx(low, rel=1e-2)
    assert "95% interval" in run("risk", tmp_path / "typed.toml", tmp_path / "plan").stdout


def test_a_limit_holds_with_the_confidence_asked_for(small_plan, tmp_path):
    model = typed(tmp_path, "logistic(-3.87 + 0.126 * mld)", covariance=COVARIANCE)
    x = np.array([1, 0.9 * small_plan.metric("Lungs-GTV", "Dmean")])
    limit = float(expit(x @ [-3.87, 0.126] + ndtri(0.9) * np.sqrt(x @ COVARIANCE @ x)))
    x[1] = rtocl.adapt(small_plan, rtocl.RiskLimit(model, limit, alpha=0.1)).metric("Lungs-GTV", "Dmean")
    assert ndtr((logit(limit) - x @ [-3.87, 0.126]) / np.sqrt(x @ COVARIANCE @ x)) == pytest.approx(0.9, abs=0.01)


def test_under_a_slopes_interval_the_weakest_slope_has_to_do(small_plan, tmp_path):
    before = small_plan.metric("Lungs-GTV", "Dmean")
    limit = rtocl.RiskLimit(QUANTEC, float(expit(-3.87 + 0.126 * before - 0.100 * 1)), alpha=0.025)
    rtocl.adapt(small_plan, limit).save(tmp_path / "plan")
    plan = rtocl.load_plan(tmp_path / "plan")
    assert before - plan.metric("Lungs-GTV", "Dmean") == pytest.approx(1, abs=0.01)
    result = plan.risks[0]
    assert result.applied.value({"mld": plan.metric("Lungs-GTV", "Dmean")}) == pytest.approx(result.risk)
    assert "the baseline's risk is held fixed" in str(plan)


def test_a_trees_headroom_is_the_way_to_its_step(small_plan, tmp_path):
    step = round(0.9 * small_plan.metric("Lungs-GTV", "Dmean"), 2)
    model = typed(tmp_path, f"0.2 if mld <= {step} else 0.9")
    plan = rtocl.adapt(small_plan, rtocl.RiskLimit(model, 0.5))
    (stored,), mld = plan.summary()["risks"], plan.metric("Lungs-GTV", "Dmean")
    assert stored["headroom_percent"] == pytest.approx(100 * (step / mld - 1), rel=0.01, abs=2e-5)
    assert "gain_interval" not in stored
    assert "The model gives no interval. The plan is at a step" in str(plan)
    assert f"with 1% more dose, the risk is 0.9. --margin {stored['margin_needed']:g} would hold" in str(plan)
    safe = rtocl.adapt(small_plan, rtocl.RiskLimit(model, 0.5, margin=stored["margin_needed"])).risks[0]
    assert (safe.at_a_step, 1 <= safe.headroom_percent < 1.2) == (None, True)


def test_the_headroom_of_a_volume_is_that_of_its_dvh(small_plan, tmp_path):
    volume = small_plan.metric("Lungs-GTV", "V16")
    (tmp_path / "v20.toml").write_text(f'risk = "0.1 if v20 <= {volume} else 0.6"\ndose = {{ v20 = "Lungs-GTV:V20" }}')
    plan = rtocl.adapt(small_plan, rtocl.RiskLimit(rtocl.load_model(tmp_path / "v20.toml"), 0.5))
    assert plan.risks[0].headroom_percent == pytest.approx(25, abs=0.1)
