"""IMRT and VMAT plans, judged by their RP.dcm."""

import shutil

import numpy as np
import pydicom
import pymedphys
import pytest

import rtocl
from tests.helpers import run, write_protocol
from tests.io.dicom import forms
from tests.io.dicom.machine_limits import beams_of, broken_limits
from tests.io.dicom.test_exports import tool

MODEL = "rp-quantec-2010"


@pytest.fixture(scope="module", params=["imrt millennium120", pytest.param("vmat agility", marks=pytest.mark.slow)])
def made(request, small_patient, tmp_path_factory):
    (technique, mlc), folder = request.param.split(), tmp_path_factory.mktemp("leaves")
    protocol = write_protocol(folder, ["PTV D95 >= 58 Gy", "Body Dmax <= 74 Gy"], gantry=(0, 190, 240, 300))
    plan = rtocl.plan(small_patient, protocol, delivery=technique, mlc=mlc)
    plan.save(folder / "plan")
    return plan, folder / "plan", folder / "plan/dicom/RP.dcm"


def test_the_file_gives_the_dose_that_meets_the_goals(made, small_dicom):
    plan, folder, file = made
    again = rtocl.recompute(small_dicom, file)
    assert np.abs(again.dose.values - plan.dose.values).max() < 0.01 * plan.dose.values.max()
    assert all(goal.met for goal in plan.goals)
    assert plan.metric("Lungs-GTV", "Dmean") < 1.15 * plan.ideal_metrics["Lungs-GTV"]["Dmean"]
    assert plan.monitor_units == pytest.approx(sum(units[-1] for _, units, *_ in beams_of(file)), rel=1e-4)
    assert np.array_equal(rtocl.load_plan(folder).dose.values, plan.dose.values)
    assert "not sequenced" not in " ".join(plan.caveats)


def test_the_file_keeps_the_machines_limits(made, tmp_path):
    assert not broken_limits(made[2])

    def jerk(plan):
        plan.BeamSequence[0].ControlPointSequence[5].BeamLimitingDevicePositionSequence[-1].LeafJawPositions[30] = 199

    forms.edit([copy := shutil.copy(made[2], tmp_path / "RP.dcm")], jerk)
    assert {"leaf speed", "least gap"} <= broken_limits(copy)


def test_other_programs_read_the_file(made):
    said = tool("dciodvfy", made[2]).splitlines()
    assert "RTPlan" in said
    assert [line for line in said if "Error" in line] == []
    beams, file = made[0].beams, pydicom.dcmread(made[2])
    for beam in file.BeamSequence if beams[0].mlc.has_x_jaws else ():
        del beam.BeamLimitingDeviceSequence[0]  # pymedphys refuses a machine with X jaws
    read = pymedphys.Delivery.from_dicom(file)
    # It has the pairs from the highest Y on, the second bank first, and each leaf's distance from the axis.
    ours = np.concatenate([beam.leaves_mm for beam in beams])[:, ::-1, ::-1] * (1, -1)
    assert np.abs(np.array(read.mlc) - ours).max() < 0.006
    assert read.monitor_units[-1] == pytest.approx(made[0].monitor_units, rel=1e-4)


def test_a_limit_holds_on_the_dose_of_the_adapted_file(made, small_dicom, tmp_path):
    (plan, folder, _), model = made, rtocl.load_model(MODEL)
    limit = round(model.predict({"mld": 0.95 * plan.metric("Lungs-GTV", "Dmean")})[0], 5)
    assert run("adapt", folder, "--model", MODEL, "--max-risk", limit, "--out", tmp_path / "safer").exit_code == 0
    again = rtocl.recompute(small_dicom, file := tmp_path / "safer/dicom/RP.dcm")
    assert model.predict({"mld": again.metric("Lungs-GTV", "Dmean")})[0] == pytest.approx(limit - 2e-4, abs=2.5e-4)
    assert not broken_limits(file)
    assert run("compare", folder, tmp_path / "safer", "--out", tmp_path / "both").exit_code == 0


def test_it_is_verified_and_swept(made):
    plan, model = made[0], rtocl.load_model(MODEL)
    worst = rtocl.verify(plan, monte_carlo=False).summary()["robustness"]["scenarios"]
    assert len(worst) >= 6
    risk = rtocl.predict_risk(model, plan)[0]
    points = rtocl.sweep(plan, model, [0.97 * risk, 1.01 * risk]).points
    assert [point.plan.unchanged for point in points] == [False, True]
    assert points[0].risk <= 0.97 * risk


def test_the_gradient_is_that_of_the_dose(made):
    apertures, rng = made[0].case.technique.apertures, np.random.default_rng(0)
    (leaves, weights), voxels = apertures.split(made[0].variables), np.arange(len(apertures.voxels))
    by_dose, way = rng.random(len(voxels)), rng.normal(size=leaves.shape)

    def value(leaves, weights):
        return by_dose @ apertures.views.dose(apertures.segments.steps(leaves, weights), voxels)

    by_leaves, by_weights = apertures.segments.gradient(apertures.views.gradient(by_dose, voxels), leaves, weights)
    assert by_weights @ weights == pytest.approx(value(leaves, weights), rel=1e-3)
    slope = (value(leaves + 0.1 * way, weights) - value(leaves - 0.1 * way, weights)) / 0.2
    assert np.sum(by_leaves * way) == pytest.approx(slope, abs=0.02 * np.linalg.norm(by_leaves))


def test_a_sketch_of_an_arc_has_a_third_of_its_directions_and_nearly_its_dose(made):
    apertures = made[0].case.technique.apertures
    if not made[0].beams[0].is_arc:
        assert apertures.coarse() is None
        return
    (segments, views), true = apertures.coarse(), made[0].variables[: len(apertures.voxels)]
    steps, hot = segments.steps(*apertures.split(made[0].variables)), np.flatnonzero(true > 0.9 * true.max())
    assert len(steps) == pytest.approx((apertures.segments.views.max() + 1) / 3, abs=1)
    for _ in range(2):  # the second time from a table of these voxels alone
        dose = views.dose(steps, hot)
        assert dose.mean() == pytest.approx(true[hot].mean(), rel=0.03)
        assert np.sum(views.gradient(dose, hot) * steps, dtype=float) == pytest.approx(dose @ dose, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda beam: setattr(beam, "NumberOfWedges", 1), "a wedge"),
        (lambda beam: setattr(beam.ControlPointSequence[0], "NominalBeamEnergy", 18), "18 MV"),
        (lambda beam: setattr(beam, "RadiationType", "ELECTRON"), "ELECTRON"),
        (lambda beam: setattr(beam.PrimaryFluenceModeSequence[0], "FluenceMode", "NON_STANDARD"), "fluence mode"),
        (lambda beam: setattr(beam.ControlPointSequence[3], "PatientSupportAngle", 20), "moving couch"),
        (lambda beam: beam.BeamLimitingDeviceSequence[-1].LeafPositionBoundaries.__setitem__(3, -199), "do not rise"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(made, small_dicom, tmp_path, change, named):
    forms.edit([file := shutil.copy(made[2], tmp_path / "RP.dcm")], lambda plan: change(plan.BeamSequence[0]))
    with pytest.raises(rtocl.InputError, match=f"RP.dcm.*{named}"):
        rtocl.recompute(small_dicom, file)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"delivery": "vmat", "modality": "proton"}, "Only photons"),
        ({"modality": "photon", "mlc": "hd120"}, "Ideal fluences"),
        ({"delivery": "imrt", "mlc": "milenium120"}, "millennium120"),
        ({"delivery": "imrt", "robust": True}, "--robust"),
        ({"delivery": "arc"}, "vmat"),
        ({"modality": "photon", "min_mu": 1}, "proton spots"),
        ({"beams": 0}, "1 to 12"),
    ],
)
def test_options_that_do_not_fit_say_so(small_patient, small_protocol, options, said):
    with pytest.raises(rtocl.InputError, match=said):
        rtocl.plan(small_patient, small_protocol, **options)


def test_an_eclipse_arc_gives_its_prescription(real_dicom):
    file = next(real_dicom("photon_plans").rglob("eclipse_vmat_cshape*"))
    dose = rtocl.recompute(real_dicom("tg119_cshape"), file)
    assert dose.metric("OuterTarget", "Dmean") == pytest.approx(52, rel=0.05)
