"""The review, and the plans that avoid harm. Doses are checked by a DVH of the test's own."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import rtocl
from rtocl._runtime import deadline
from rtocl.adaptation import adapter
from rtocl.adaptation.harm import HarmAvoider
from rtocl.optimisation.multipliers import MultiplierRounds
from rtocl.patient.grid import Grid
from tests.adaptation.models import fitted
from tests.helpers import run

MODEL = rtocl.load_model("rp-quantec-2010")
LOWEST = rtocl.RiskLimit(MODEL, "lowest")
PROTOCOL = """
prescription = 60
fractions = 30
ptv_margin_mm = 10
goals = ["PTV D95 >= 54 Gy", "Body Dmax <= 70 Gy"]
[beams]
gantry_deg = [0, 90, 180, 240, 300]
grid_mm = 8
spot_spacing_mm = 12
"""


def planned(patient, folder, review=""):
    (path := folder / "protocol.toml").write_text(f"{PROTOCOL}[review]\n{review}")
    return rtocl.plan(patient, path, modality="photon")


@pytest.fixture(scope="module")
def baseline(small_patient, tmp_path_factory):
    return planned(small_patient, tmp_path_factory.mktemp("harm"))


@pytest.fixture(scope="module")
def unguarded(small_patient, tmp_path_factory):
    return planned(small_patient, tmp_path_factory.mktemp("harm"), "avoid_harm = false")


@pytest.fixture(scope="module")
def lowest(baseline):
    return rtocl.adapt(baseline, LOWEST)


@pytest.fixture(scope="module")
def harmless(baseline):
    return rtocl.adapt(baseline, LOWEST, no_harm=True)


def voxel_doses(plan, name, dose):
    structure = plan.case.patient.structures[name]
    grid = Grid.covering(*structure.bounds_mm, 1.5)
    points = grid.centres(np.flatnonzero(structure.mask(grid)))
    return ndimage.map_coordinates(dose.values, dose.grid.coordinates(points)[:, ::-1].T, order=1)


def changes(plan):
    """For the worse, in % of the prescription."""
    found = {}
    for name in ("PTV", "Heart", "SpinalCord", "Lungs-GTV"):
        before, after = (voxel_doses(plan, name, dose) for dose in (plan.original_dose, plan.dose))
        if name == "PTV":
            found |= {f"PTV D{p}": np.percentile(before, 100 - p) - np.percentile(after, 100 - p) for p in (98, 99.9)}
        else:
            found[f"{name} Dmean"] = after.mean() - before.mean()
    return {check: 100 * gy / 60 for check, gy in found.items()}


def missed_gy(plan):
    return sum(check.excess(value) for check, value in plan.workspace.checks(plan.original).worse(plan.dose).items())


def test_the_review_finds_what_another_dvh_finds(lowest):
    review = {each.check: each for each in lowest.review}
    assert lowest.does_harm
    for check, percent in changes(lowest).items():
        allowed = 2 if "Dmean" in check else 3
        assert review[check].allowances * allowed == pytest.approx(percent, abs=0.3, rel=0.15), check
        assert review[check].worse == (review[check].allowances > 1)
    assert {"GTV D2", "Body-Targets D0.1cc", "Heart D0.1cc", "PTV conformity", "mortality-lung-dutch"} <= set(review)
    assert "rp-quantec-2010" not in review


def test_no_harm_still_lowers_the_risk(lowest, harmless):
    assert lowest.risks[0].risk < harmless.risks[0].risk < 0.98 * harmless.risks[0].baseline
    assert all(percent <= (2 if "Dmean" in check else 3) for check, percent in changes(harmless).items())
    assert not harmless.does_harm
    assert lowest.risks[0].without_harm == pytest.approx(harmless.risks[0].max_risk, rel=2e-3)
    assert "--no-harm" in harmless.commands[-1]


def test_harm_is_avoided_where_the_limit_allows_that(small_patient, harmless, tmp_path):
    limit, strict = rtocl.RiskLimit(MODEL, harmless.risks[0].max_risk * 1.08), "hot_spot_percent = 0.6\n"
    plain, guarded = (
        rtocl.adapt(planned(small_patient, tmp_path, strict + more), limit) for more in ("avoid_harm = false", "")
    )
    assert (plain.does_harm, guarded.does_harm) == (True, False)
    assert guarded.risks[0].risk <= limit.max_risk
    assert guarded.objective >= plain.objective


def test_avoiding_harm_costs_no_reach_and_leaves_less_of_it(unguarded, lowest):
    plain = rtocl.adapt(unguarded, LOWEST)
    assert lowest.risks[0].max_risk == plain.risks[0].max_risk
    assert missed_gy(lowest) <= missed_gy(plain)
    assert plain.risks[0].without_harm is None


def test_a_limit_that_needs_harm_is_refused_with_the_harmless_risk(baseline, lowest, harmless):
    limit = (lowest.risks[0].risk + harmless.risks[0].risk) / 2
    with pytest.raises(rtocl.InfeasibleError, match=r"(?s)without harm.*leave out --no-harm") as refused:
        rtocl.adapt(baseline, rtocl.RiskLimit(MODEL, limit), no_harm=True)
    assert refused.value.lowest_risk == pytest.approx(harmless.risks[0].risk, rel=3e-3)


def test_a_second_adaptation_is_reviewed_against_the_first_baseline(baseline, lowest):
    again = rtocl.adapt(lowest, rtocl.RiskLimit(rtocl.load_model("rp-lkb-seppenwoolde-2003"), 0.9))
    assert again.unchanged
    assert again.does_harm
    assert next(each.before for each in again.review if each.check == "PTV D98") == baseline.metric("PTV", "D98")


def test_the_price_comes_before_the_gain_and_is_stored(lowest, tmp_path):
    text = str(lowest.labelled("Trial 7"))
    assert text.startswith("Trial 7 (case ")
    assert text.index("What got worse") < text.index("With no dose worse") < text.index("pneumonitis falls from")
    lowest.labelled("Trial 7").save(tmp_path / "plan")
    stored, loaded = json.loads((tmp_path / "plan/summary.json").read_text()), rtocl.load_plan(tmp_path / "plan")
    assert set(stored["review"][0]) == {"check", "before", "after", "worse"}
    assert [(each["check"], each["worse"]) for each in stored["review"]] == [(f.check, f.worse) for f in loaded.review]
    assert (loaded.case_name, loaded.risks[0].without_harm) == (stored["case"], lowest.risks[0].without_harm)


def test_another_risk_is_reviewed_once_its_context_is_known(baseline):
    limit, name = rtocl.RiskLimit(MODEL, 0.9), "rp2-niezink-2023"
    assert name not in [each.check for each in rtocl.adapt(baseline, limit).review]
    plan = rtocl.adapt(baseline, limit, context={"age": 70, "smoker": "no"})
    risk = rtocl.load_model(name).predict({"mld": baseline.metric("Lungs-GTV", "Dmean"), "age": 70, "smoker": 0})[0]
    assert next(each.after for each in plan.review if each.check == name) == pytest.approx(risk)
    assert not any("age" in warning for warning in plan.warnings)


def test_a_protocol_sets_the_allowances(lowest, small_patient, tmp_path):
    wide = "coverage_percent = 90\nhot_spot_percent = 50\norgan_mean_percent = 50\norgan_maximum_percent = 99"
    protocol = planned(small_patient, tmp_path, wide).case.protocol
    assert not replace(lowest, case=replace(lowest.case, protocol=protocol)).does_harm
    assert not rtocl.load_protocol("maragno2024").review.avoid_harm


def test_a_sweep_marks_where_harm_begins(baseline, lowest, harmless):
    edge, top = harmless.risks[0].risk, harmless.risks[0].baseline
    limits = [(lowest.risks[0].risk + edge) / 2, edge * 1.004, (edge + top) / 2]
    sweep, strict = (rtocl.sweep(baseline, MODEL, limits, no_harm=flag) for flag in (False, True))
    assert [row["does_harm"] for row in sweep.rows()] == [True, False, False]
    assert sweep.harm_begins == pytest.approx(edge, rel=4e-3)
    assert sweep.points[0].plan.risks[0].without_harm == sweep.harm_begins
    assert f"Harm begins below a limit of {sweep.harm_begins:.4g}" in str(sweep)
    objectives = [point.plan.objective for point in sweep.points]
    assert objectives == sorted(objectives, reverse=True)
    assert [point.plan is None for point in strict.points] == [True, False, False]
    assert strict.points[0].risk == pytest.approx(edge, rel=4e-3)


@pytest.mark.parametrize("options", [(), ("--no-harm",)])
def test_a_cohort_reports_its_harm(small_dicom, tmp_path, options):
    (tmp_path / "protocol.toml").write_text(PROTOCOL)
    (tmp_path / "manifest.csv").write_text(f"patient,dicom\nA,{small_dicom}\n")
    asked = (
        "--model",
        MODEL.name,
        "--max-risk",
        "lowest",
        "--modality",
        "photon",
        "--protocol",
        tmp_path / "protocol.toml",
    )
    first, again = (run("cohort", tmp_path / "manifest.csv", *asked, *options, "--out", tmp_path / "all") for _ in "12")
    row = pd.read_csv(tmp_path / "all/cohort.csv").iloc[0]
    assert "skipped" in again.stdout
    assert row.does_harm == (not options) == ("With no dose worse" in first.stdout) == ("With no dose" in again.stdout)
    assert row.risk < (row.baseline_risk if options else row.without_harm)


def test_a_search_that_ends_at_the_same_plan_again_stops(small_plan, monkeypatch):
    protocol = replace(small_plan.case.protocol, review=replace(small_plan.case.protocol.review, avoid_harm=True))
    plan, solves, run_solve = (
        replace(small_plan, case=replace(small_plan.case, protocol=protocol)),
        [],
        MultiplierRounds.run,
    )
    monkeypatch.setattr(MultiplierRounds, "run", lambda *given: solves.append(1) or run_solve(*given))
    adapted = rtocl.adapt(plan, rtocl.RiskLimit(fitted(plan, "network", seed=3)[1], 0.0005048), context={"age": 60})
    assert adapted.risks[0].risk <= 0.0005048
    assert 0 < len(solves) < 20


def test_a_limit_on_a_maximum_that_the_clinic_kept_is_a_check(baseline, small_dicom, tmp_path):
    baseline.save(tmp_path / "plan")
    shutil.copytree(small_dicom, tmp_path / "plan/dicom", dirs_exist_ok=True, ignore=shutil.ignore_patterns("*RS.dcm"))
    limit = round(baseline.metric("Heart", "Dmax") + 0.2, 1)
    goals = f'"Heart Dmax <= {limit} Gy", "SpinalCord Dmax <= 0.1 Gy", "Body Dmax'
    (tmp_path / "protocol.toml").write_text(PROTOCOL.replace('"Body Dmax', goals))
    clinical = rtocl.plan(rtocl.load_treatment(tmp_path / "plan/dicom"), tmp_path / "protocol.toml", tolerance_gy=3)
    plan = rtocl.adapt(clinical, LOWEST, no_harm=True)
    assert [each.check for each in plan.review if each.metric == "Dmax"] == ["Heart Dmax"]
    assert not plan.unchanged
    assert plan.metric("Heart", "Dmax") <= limit


def test_a_search_without_harm_that_runs_out_of_time_keeps_its_plan(baseline, monkeypatch):
    search = adapter.lowest

    def until_the_time_limit(*given):
        found = search(*given)
        deadline.end_now()
        return found

    monkeypatch.setattr(adapter, "lowest", until_the_time_limit)
    plan = rtocl.adapt(baseline, LOWEST, no_harm=True, time_limit_s=600)
    assert plan.risks[0].risk < 0.98 * plan.risks[0].baseline
    assert not plan.does_harm
    assert any("time ran out" in warning for warning in plan.warnings)


def test_harm_that_a_time_limit_left_is_not_called_unavoidable(baseline, lowest, harmless, monkeypatch):
    def until_the_time_limit(*given, **named):
        deadline.end_now()
        return search(*given, **named)

    search = HarmAvoider.harmless
    monkeypatch.setattr(HarmAvoider, "harmless", until_the_time_limit)
    limit = (lowest.risks[0].risk + harmless.risks[0].risk) / 2
    plan = rtocl.adapt(baseline, rtocl.RiskLimit(MODEL, limit), time_limit_s=600)
    assert plan.does_harm
    assert "A longer one may avoid some of this" in str(plan)
    assert "A longer one" not in str(lowest)
