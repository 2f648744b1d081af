import numpy as np
import pydicom
import pytest

import rtocl
from rtocl.dose.calibration import within_body
from rtocl.dose.photon import deposition
from rtocl.dose.regions import dose_region
from tests.dose import phantoms
from tests.dose.collapsed_cone import collapsed_cone
from tests.helpers import write_protocol


def test_the_reference_field_has_a_clinical_depth_dose_and_output():
    """Tables for 6 MV at 100 cm give a maximum at 15 mm, and 86, 67 and 39% at 5, 10 and 20 cm."""
    ct = phantoms.tank(10, 250, 1.0)
    axis = phantoms.open_field(ct, 100)[:, 10]
    assert axis.max() == pytest.approx(1.0, abs=0.005)
    assert ct.grid.axis(1)[axis.argmax()] == pytest.approx(15, abs=2)
    assert 100 * axis[[50, 100, 200]] == pytest.approx([86, 67, 39], abs=1.5)
    assert axis[0] < 0.5


def test_the_field_diverges_from_a_source_at_one_metre():
    ct = phantoms.tank(80, 250, 2.0)
    dose, xs = phantoms.open_field(ct, 100), ct.grid.axis(0)[40:]
    for row in (10, 110):
        edge = np.interp(-0.55, -dose[row, 40:] / dose[row, 40], xs)
        assert edge == pytest.approx(50 * (1 + ct.grid.axis(1)[row] / 1000), abs=0.8)


@pytest.mark.parametrize(("field_mm", "lung_mm"), [(100, None), (50, (50, 150))], ids=["water", "lung slab"])
def test_fields_that_were_not_fitted_agree_with_a_collapsed_cone(mcsquare, field_mm, lung_mm):
    ct = phantoms.tank(0.65 * field_mm + 25, 240, 2.5, across_mm=field_mm / 20, lung_mm=lung_mm)
    found = phantoms.against(ct, collapsed_cone(ct, field_mm), field_mm)
    assert found["worst_gamma"] < 1


def test_a_narrow_field_loses_dose_in_lung_and_builds_up_behind_it():
    lung, water = (phantoms.open_field(phantoms.tank(4, 200, 2.0, lung_mm=at), 20)[:, 2] for at in ((50, 150), None))
    assert lung[40] < 0.95 * water[40]  # by attenuation alone, it would be higher
    assert lung[80] > 1.1 * lung[74]


def test_pooling_faint_scatter_barely_changes_a_modulated_plan(small_photon_plan, monkeypatch):
    case = small_photon_plan.case
    monkeypatch.setattr(deposition, "_FAINT", 0.0)
    exact = case.matrix.engine.deposit(within_body(case.patient), case.matrix.fields, *dose_region(case.patient, 8))
    assert exact.nnz > 2 * case.matrix.values.nnz
    assert np.abs(exact @ small_photon_plan.weights - small_photon_plan.dose.values.ravel()).max() < 0.005 * 66


def test_smoothness_evens_the_fluence_and_the_solvers_agree_on_it(small_patient, tmp_path):
    def planned(smoothness, solver="native"):
        path = write_protocol(tmp_path, [], gantry=(0, 180, 270))
        path.write_text(path.read_text().replace("[objective]", f"[objective]\nsmoothness = {smoothness}"))
        return rtocl.plan(small_patient, path, modality="photon", solver=solver)

    def roughness(plan):
        first, steps = 0, []
        for field in plan.case.matrix.fields:
            weights = dict(zip(map(tuple, field.cells), plan.weights[first:], strict=False))
            pairs = ((w, weights.get(key)) for (x, y), w in weights.items() for key in ((x + 1, y), (x, y + 1)))
            steps += [a - b for a, b in pairs if b is not None]
            first += field.beamlets
        return np.mean(np.square(steps))

    rough, smooth = planned(0), planned(0.05)
    assert roughness(smooth) < roughness(rough) / 3
    terms, dose = smooth.workspace.problem().core.objective, smooth.dose.values.ravel()
    of_dose = (terms.quadratic * dose + terms.linear) @ dose + terms.constant
    assert smooth.objective == pytest.approx(of_dose + 0.05 * roughness(smooth))
    assert smooth.status == "optimal"
    assert smooth.objective == pytest.approx(planned(0.05, "clarabel").objective, rel=2e-4)


def test_a_stored_photon_plan_says_what_it_is_and_adapts(small_photon_plan, tmp_path):
    small_photon_plan.save(tmp_path / "plan")
    plan, model = rtocl.load_plan(tmp_path / "plan"), rtocl.load_model("rp-quantec-2010")
    assert "not sequenced into leaves" in " ".join(plan.summary()["caveats"])
    assert (tmp_path / "plan" / "fluence.png").stat().st_size > 10_000
    assert pydicom.dcmread(tmp_path / "plan" / "dicom" / "RD.dcm").DoseType == "PHYSICAL"
    limit = float(model.predict({"mld": [0.96 * plan.metric("Lungs-GTV", "Dmean")]})[0])
    adapted = rtocl.adapt(plan, rtocl.RiskLimit(model, limit))
    assert limit - 1e-4 < adapted.risks[0].risk <= limit
    assert adapted.objective > plan.objective


def test_a_real_photon_plan_meets_its_goals_and_adapts(real_dicom):
    plan = rtocl.plan(rtocl.load_patient(real_dicom("lung1_002")), modality="photon")
    adapted = rtocl.adapt(plan, rtocl.RiskLimit(rtocl.load_model("rp-quantec-2010"), 0.105))
    assert [goal.met for goal in (*plan.goals, *adapted.goals)] == [True] * 16
    assert 0.1049 < adapted.risks[0].risk <= 0.105 < adapted.risks[0].baseline
