import json

import numpy as np
import pandas as pd
import pytest

import rtocl
from tests.adaptation.models import fitted
from tests.helpers import APPELT, run, write_protocol


@pytest.mark.parametrize("family", ["logistic", "forest", "network"])
def test_a_convex_sweep_never_rises_and_matches_single_adaptations(small_patient, tmp_path, family):
    plan = rtocl.plan(small_patient, write_protocol(tmp_path, ["GTV Dmean >= 64 Gy"]))
    _, model, risk = fitted(plan, family)
    points = rtocl.sweep(plan, model, risk(plan) + np.linspace(-0.2, 0.02, 12), context={"age": 60}).points
    objectives = [point.plan.objective for point in points]
    assert np.all(np.diff(objectives) <= 0)
    assert objectives[0] > objectives[-1] == plan.objective
    assert all(risk(point.plan) <= point.max_risk and point.status == "optimal" for point in points)
    for point in points[:8:3]:
        alone = rtocl.adapt(plan, rtocl.RiskLimit(model, point.max_risk), context={"age": 60})
        assert point.plan.objective == pytest.approx(alone.objective, rel=1e-3)


def test_the_command_shows_infeasible_points_and_the_price(small_plan, small_folder, tmp_path):
    result = run(
        "sweep", small_folder, "--model", "rp-quantec-2010", "--max-risk", "0.01:0.08:8", "--out", tmp_path / "s"
    )
    table = pd.read_csv(tmp_path / "s/sweep.csv")
    assert (tmp_path / "s/sweep.png").is_file()
    assert table.max_risk.tolist() == pytest.approx(np.linspace(0.01, 0.08, 8))
    out, within = table[table.status == "infeasible"], table[table.status != "infeasible"]
    assert 0 < len(out) == result.stdout.count("infeasible") < 7
    assert out[["risk", "objective", "PTV D98"]].isna().all(axis=None)
    assert out.max_risk.max() < out.lowest_risk.min() <= within.max_risk.min()
    assert within.risk.tolist() == pytest.approx(1 / (1 + np.exp(3.87 - 0.126 * within["Lungs-GTV Dmean"])))
    first, last = within.iloc[0], within.iloc[-1]
    assert last["PTV D98"] == pytest.approx(small_plan.metric("PTV", "D98"))
    assert first.d98_lost_per_point == pytest.approx(
        (last["PTV D98"] - first["PTV D98"]) / (100 * (last.risk - first.risk))
    )


def test_by_default_the_three_facts_that_matter_most_are_varied(small_plan):
    """Appelt's largest odds ratios are 2.27, 1.87 and 1.66."""
    context = APPELT | {"mid_or_lower_tumour": "no", "age": 60, "smoking": "never"}
    points = rtocl.sweep(small_plan, rtocl.load_model("rp2-appelt-2014"), 0.5, context=context).points
    assert list(dict.fromkeys(point.feature for point in points)) == [
        "pulmonary_comorbidity",
        "mid_or_lower_tumour",
        "age",
    ]


def test_an_older_patient_gets_the_dose_that_the_formula_allows(small_plan, small_folder, tmp_path):
    options = ["--model", "rp2-niezink-2023", "--max-risk", 0.08, "--set", "smoker=no", "--vary", "age=60:66:4"]
    assert run("sweep", small_folder, *options, "--out", tmp_path / "s").exit_code == 0
    table = pd.read_csv(tmp_path / "s/sweep.csv")
    assert json.loads((tmp_path / "s/sweep.json").read_text())["context"] == {"smoker": 0}
    allowed = (np.log(0.08 / 0.92) + 7.88 - 0.049 * table.value) / 0.25
    expected = np.minimum(allowed, small_plan.metric("Lungs-GTV", "Dmean"))
    assert np.sum(expected == allowed) >= 3
    assert table["Lungs-GTV Dmean"].tolist() == pytest.approx(expected.tolist(), abs=0.001)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--max-risk 0.1:0.05:5", "LO below HI"),
        ("--max-risk 5:20:4", "give 0.05"),
        ("--max-risk 0.05:0.1:3 --vary age=50:60:3", "either several limits"),
        ("--max-risk 0.1 --vary agee=50:60:3", "did you mean 'age'"),
    ],
)
def test_bad_sweeps_are_refused(small_folder, tmp_path, options, message):
    usual = ["--model", "rp2-niezink-2023", "--set", "age=60", "--set", "smoker=no"]
    result = run("sweep", small_folder, *usual, *options.split(), "--out", tmp_path / "s")
    assert result.exit_code == 2
    assert message in result.stderr
