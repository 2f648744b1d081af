"""The delivery "clinic", judged by its files and by the clinic's own engine."""

import shutil

import numpy as np
import pydicom
import pytest

import rtocl
from rtocl.evaluation.probe import Probe
from rtocl.io.dicom.elements import item
from tests.adaptation.clinics import CENTRE, MODEL, clinics_dose, limit_at
from tests.helpers import file_of, run
from tests.io.dicom import forms
from tests.io.dicom.revisions import STATED, beyond_the_original, differences
from tests.io.dicom.test_exports import tool

LUNG = "Lungs-GTV", "Dmean"
ADAPT = "--delivery", "clinic", "--grid", 8, "--model", MODEL.name, "--max-risk", 0.9


@pytest.fixture(scope="module")
def baseline(small_clinic):
    return rtocl.plan(rtocl.load_treatment(small_clinic), delivery="clinic", grid_mm=6, tolerance_gy=1)


@pytest.fixture(scope="module")
def adapted(baseline, tmp_path_factory):
    plan = rtocl.adapt(baseline, limit_at(0.96 * baseline.metric(*LUNG)))
    plan.save(folder := tmp_path_factory.mktemp("own") / "adapted")
    return plan, folder


def errors(file):
    return {line for line in tool("dciodvfy", file).splitlines() if "Error" in line}


def test_without_a_change_the_dose_is_the_clinics(baseline):
    assert baseline.workspace.matrix.dose(baseline.original.replan).values == pytest.approx(
        baseline.dose.values, abs=1e-9
    )
    assert rtocl.adapt(baseline, rtocl.RiskLimit(MODEL, 0.9)).dose is baseline.dose


def test_the_clinics_engine_delivers_what_was_promised(adapted, baseline, small_clinic):
    plan, folder = adapted
    delivered = clinics_dose(small_clinic, folder / "dicom/RP.dcm")
    gain = baseline.metric(*LUNG) - plan.metric(*LUNG)
    assert gain == pytest.approx(0.04 * baseline.metric(*LUNG), rel=0.05)
    assert delivered.metric(*LUNG) == pytest.approx(plan.metric(*LUNG), abs=0.15 * gain)
    assert delivered.metric("GTV", "D95") == pytest.approx(plan.metric("GTV", "D95"), rel=0.003)
    assert (plan.risks[0].replanned, plan.does_harm, all(goal.met for goal in plan.goals)) == (None, False, True)
    text = str(plan)
    assert text.index("repeats the clinic's dose") < text.index("falls from")
    assert "leaves before and after" in (folder / "report.html").read_text()


def test_the_file_is_the_clinics_own(adapted, baseline, small_clinic):
    old, new, dose = map(pydicom.dcmread, (small_clinic / "RP.dcm", *(adapted[1] / f"dicom/R{k}.dcm" for k in "PD")))
    assert differences(old, new) - STATED == {"ReviewerName", "ReviewDate", "DigitalSignaturesSequence", "private"}
    assert not beyond_the_original(old, new)
    assert not any(word in (adapted[1] / "dicom/RP.dcm").read_bytes() for word in (b"checksum", b"signed", b"Someone"))
    (link,) = new.ReferencedRTPlanSequence
    assert (link.ReferencedSOPInstanceUID, link.RTPlanRelationship) == (old.SOPInstanceUID, "PREDECESSOR")
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == new.SOPInstanceUID != old.SOPInstanceUID
    assert (new.ApprovalStatus, "Not for clinical use" in new.RTPlanDescription) == ("UNAPPROVED", True)


def test_each_beams_stated_dose_follows_its_true_one(adapted, small_clinic, tmp_path):
    def first_beam(file):
        (plan := pydicom.dcmread(file)).FractionGroupSequence[0].ReferencedBeamSequence[1:] = []
        plan.save_as(tmp_path / "one.dcm")
        dose = rtocl.recompute(small_clinic, tmp_path / "one.dcm", grid_mm=6, accept=["prescription"]).dose
        stated = plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamDose
        return np.array([Probe.at(dose.grid, np.array([CENTRE], float)).read(dose.values)[0], stated])

    true, stated = first_beam(adapted[1] / "dicom/RP.dcm") / first_beam(small_clinic / "RP.dcm")
    assert abs(true - 1) > 0.002
    assert stated == pytest.approx(true, abs=5e-4)


def test_a_saved_plan_is_adapted_again_and_verified(adapted, baseline):
    plan, again = adapted[0], rtocl.load_plan(adapted[1])
    assert np.array_equal(again.dose.values, plan.dose.values)
    assert again.summary()["delivery"] == plan.summary()["delivery"]
    looser = rtocl.adapt(again, limit_at(0.99 * baseline.metric(*LUNG)))
    assert 0 < looser.objective < plan.objective / 3
    scenarios = rtocl.verify(again, monte_carlo=False, setup_mm=0.01).robustness.scenarios
    assert [each["PTV"]["Dmean"] for each in scenarios.values()] == pytest.approx(
        [plan.metric("PTV", "Dmean")] * len(scenarios), abs=0.02
    )


def test_the_rest_of_a_course_is_exported_alone(baseline, small_clinic, tmp_path):
    plan = rtocl.adapt(baseline, limit_at(0.985 * baseline.metric(*LUNG)), delivered=18)
    plan.save(tmp_path / "rest")
    new = pydicom.dcmread(file := tmp_path / "rest/dicom/RP.dcm")
    whole = 0.6 * baseline.metric(*LUNG) + clinics_dose(small_clinic, file).metric(*LUNG)
    assert whole == pytest.approx(plan.metric(*LUNG), rel=0.003)
    assert (
        new.FractionGroupSequence[0].NumberOfFractionsPlanned,
        new.DoseReferenceSequence[0].TargetPrescriptionDose,
    ) == (12, 24)
    assert "remaining 12 of 30" in new.RTPlanDescription


def turned(plan):
    plan.BeamSequence[0].ControlPointSequence[0].GantryAngle = 60


def halved(plan):
    for link in plan.FractionGroupSequence[0].ReferencedBeamSequence:
        link.BeamMeterset /= 2


def blocked(plan):
    plan.BeamSequence[1].update(item(NumberOfBlocks=1, BlockSequence=[item(BlockNumber=1)]))


@pytest.mark.parametrize(
    ("change", "said"), [(turned, "too poorly"), (halved, "times what"), (blocked, "block"), (None, "no RT Plan")]
)
def test_a_plan_that_is_not_repeated_is_refused(small_clinic, tmp_path, change, said):
    folder = shutil.copytree(small_clinic, tmp_path / "clinic")
    forms.edit([folder / "RP.dcm"], change) if change else (folder / "RP.dcm").unlink()
    result = run("adapt", folder, *ADAPT, "--out", tmp_path / "out")
    text = " ".join(result.stderr.split())
    assert (result.exit_code, said in text, "--delivery fluence, imrt or vmat" in text) == (2, True, True), text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("options", [("--gantry", "0,90"), ("--modality", "proton")])
def test_options_that_would_change_more_are_refused(small_clinic, tmp_path, options):
    result = run("adapt", small_clinic, *ADAPT, *options, "--out", tmp_path / "out")
    assert (result.exit_code, "Leave out" in " ".join(result.stderr.split())) == (2, True)


@pytest.mark.parametrize("share", [0.5, 1.2, 2])
def test_the_plan_keeps_its_fractions(small_clinic, share):
    treatment = rtocl.load_treatment(small_clinic)
    with pytest.raises(rtocl.InputError, match=f"has {treatment.fractions} fractions, and keeps them"):
        rtocl.plan(treatment, delivery="clinic", fractions=round(share * treatment.fractions))


def test_the_default_delivery_offers_it(small_clinic):
    plan = rtocl.plan(rtocl.load_treatment(small_clinic), grid_mm=10, tolerance_gy=5)
    assert "--delivery clinic" in str(rtocl.adapt(plan, limit_at(0.999 * plan.metric(*LUNG))))


@pytest.mark.slow
def test_a_sweep_and_a_cohort_take_it(small_clinic, baseline, tmp_path):
    limits = [limit_at(share * baseline.metric(*LUNG)).max_risk for share in (0.98, 0.99)]
    (sweep := rtocl.sweep(baseline, MODEL, limits)).save(tmp_path / "sweep")
    assert sweep.points[0].plan.objective > sweep.points[1].plan.objective > 0
    limit = rtocl.RiskLimit(MODEL, limits[1])
    done = rtocl.cohort({"dicom": [small_clinic]}, tmp_path / "all", limit, delivery="clinic", grid_mm=8, workers=1)
    assert done.patients[0].risks[0].risk <= limits[1]
    assert "ReferencedRTPlanSequence" in pydicom.dcmread(tmp_path / "all/patients/clinic/adapted/dicom/RP.dcm")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "organ", "share"), [("breast_eclipse", "Heart", 0.95), ("prostate", "Rectum", 0.95)])
def test_real_plans_are_changed_only_as_stated(real_dicom, tmp_path, name, organ, share):
    (file := tmp_path / "m.toml").write_text(
        f'format = 1\nname = "m"\noutcome = "x"\nsource = "x"\nrisk = "logistic(0.1 * d - 2)"\n'
        f'[dose]\nd = "{organ}:Dmean"'
    )
    model, plan = (
        rtocl.load_model(file),
        rtocl.plan(rtocl.load_treatment(real_dicom(name)), delivery="clinic", grid_mm=5),
    )
    wanted_gy = share * plan.metric(organ, "Dmean")
    rtocl.adapt(plan, rtocl.RiskLimit(model, float(model.predict({"d": wanted_gy})[0]))).save(tmp_path / "out")
    files = file_of(real_dicom(name), "RTPLAN"), tmp_path / "out/dicom/RP.dcm"
    measured = rtocl.dvh(tmp_path / "out/dicom/RS.dcm", tmp_path / "out/dicom/RD.dcm", metrics=["Dmean"])
    assert measured[organ]["Dmean"] == pytest.approx(wanted_gy, rel=0.005)
    assert differences(*map(pydicom.dcmread, files)) <= STATED
    assert errors(files[1]) <= errors(files[0])
    assert name == "prostate" or not beyond_the_original(*map(pydicom.dcmread, files))
