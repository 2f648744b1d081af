"""Running out of time is said as such, and leaves no trace in later answers."""

import pytest

import rtocl
from rtocl.optimisation.lagrangian import Lagrangian
from rtocl.optimisation.rounds import Rounds

NO_TIME = 1e-6


@pytest.fixture
def rounds(monkeypatch):
    """It lists the rounds that are solved."""
    solved, solve = [], Rounds._solve_core
    monkeypatch.setattr(Rounds, "_solve_core", lambda *arguments: solved.append(1) or solve(*arguments))
    end = Lagrangian.end_at
    monkeypatch.setattr(Lagrangian, "end_at", lambda *arguments: solved.append(1) or end(*arguments))
    return solved


def ran_out(work):
    with pytest.raises(rtocl.InfeasibleError, match=r"^The time limit ran out before [^.]*\. Give a longer") as caught:
        work()
    assert (caught.value.proven, list(caught.value.goals), caught.value.lowest_risk) == (False, [], None)


def test_it_covers_the_replan_of_a_clinical_dose(export, small_dicom, rounds):
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    treatment, model = rtocl.load_treatment(export.add_ct(small_dicom)), rtocl.load_model("rp-quantec-2010")
    used, fresh = (rtocl.plan(treatment, grid_mm=10, tolerance_gy=3, gantry_deg=[200, 290]) for _ in range(2))
    limit = rtocl.RiskLimit(model, 0.98 * rtocl.predict_risk(model, used)[0])
    ran_out(lambda: rtocl.adapt(used, limit, time_limit_s=NO_TIME))
    assert len(rounds) == 1
    assert rtocl.adapt(used, limit).objective == rtocl.adapt(fresh, limit).objective


def test_a_limit_that_was_not_reached_has_no_lowest_risk(small_photon_plan):
    limit = rtocl.RiskLimit(rtocl.load_model("rp-quantec-2010"), 0.03)
    ran_out(lambda: rtocl.adapt(small_photon_plan, limit, time_limit_s=NO_TIME))


@pytest.mark.parametrize("options", [{"delivery": "vmat"}, {"modality": "photon", "beams": 7}])
def test_leaves_and_the_search_for_beams_keep_to_it(small_patient, rounds, options):
    ran_out(lambda: rtocl.plan(small_patient, "lung-sbrt", grid_mm=12, time_limit_s=NO_TIME, **options))
    assert len(rounds) <= 3


def test_a_lowest_risk_that_was_cut_short_says_so(small_photon_plan):
    limit = rtocl.RiskLimit(rtocl.load_model("rp-quantec-2010"), "lowest")
    adapted = rtocl.adapt(small_photon_plan, limit, time_limit_s=NO_TIME)
    assert any("before the lowest risk was found" in each for each in adapted.warnings)
