"""A course of several parts: its prescription, its fractions, its corrected dose, and what is no part of it."""

import copy
import shutil

import numpy as np
import pydicom
import pytest

import rtocl
from rtocl.io.dicom.clinic_beams import clinic_beams
from rtocl.io.dicom.elements import item
from rtocl.io.dicom.files import open_file
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.treated import Treated
from tests.helpers import file_of, remedy, run
from tests.io.dicom.exports import gray, heights, piece, prescribed, set_gray

EQD2, LKB = "Dmean:EQD2(3)", "rp-lkb-seppenwoolde-2003"


def mean_eqd2(plan, *phases):
    """Of phases that each give a share of the plan's dose, from that dose's first two moments."""
    mean, square = plan.metric("Lungs-GTV", "Dmean"), plan.metric("Lungs-GTV", "gEUD(2)") ** 2
    return pytest.approx(sum(share**2 * square / n + 3 * share * mean for share, n in phases) / 5, rel=0.003)


def with_boost(export):
    export.dose("a", 46 / 66, [main := export.plan("MAIN", 23, 46)])
    export.dose("b", 20 / 66, [boost := export.plan("BOOST", 2, 20)])
    return main, boost


def relate(export, label, other, relation):
    link = item(ReferencedSOPInstanceUID=other.SOPInstanceUID, RTPlanRelationship=relation)
    export.edit(f"RP-{label}", lambda plan: setattr(plan, "ReferencedRTPlanSequence", [link]))


@pytest.mark.parametrize("form", ["two plans", "a sum beside them", "a sum alone", "an overview"])
def test_corrected_dose_is_summed_over_the_phases(export, small_plan, form):
    plans = with_boost(export)
    if form != "two plans":
        export.dose("c", 1, plans, "MULTI_PLAN")
    if form == "an overview":
        listed = [
            item(NumberOfFractionsIncluded=n, PrescriptionOverviewSequence=[item(TotalPrescriptionDose=gy)])
            for n, gy in ((23, 46), (2, 20))
        ]
        export.dose("c", 1, kind="PLAN_OVERVIEW", PlanOverviewSequence=listed)
    is_assumed = form in ("a sum alone", "an overview")
    for name in ("a", "b", *(("RP-MAIN", "RP-BOOST") if form == "an overview" else ())) if is_assumed else ():
        (export.folder / f"{name}.dcm").unlink()
    result = run("risk", LKB, export.folder, "--rtdose", "all")
    assert float(result.stdout.partition("EQD2(3) = ")[2].split()[0]) == mean_eqd2(
        small_plan, (46 / 66, 23), (20 / 66, 2)
    )
    assert ("same share everywhere" in result.stderr) == is_assumed
    assert "same share" not in (physical := export.run("--rtdose", "all").stderr)
    assert "takes physical dose" in physical


@pytest.mark.parametrize("with_sum", [False, True])
def test_phases_of_different_shapes_agree_with_a_sum_voxel_by_voxel(export, tmp_path, with_sum):
    plan = export.plan("A", 23, groups=[(2, 4)])
    main = export.dose("a", 46 / 66, [plan], "FRACTION", group=piece(1))
    boost = gray(main) * 20 / 46 / (1 + np.exp((heights(main) + 20) / 10))[:, None, None]
    export.dose("b", 1, [plan], "FRACTION", group=piece(2))
    export.edit("b", lambda dose: set_gray(dose, boost))
    if with_sum:
        export.dose("c", 1, [plan])
        export.edit("c", lambda dose: set_gray(dose, gray(main) + boost))
    set_gray(summed := copy.deepcopy(main), sum(d * (d / n + 3) / 5 for d, n in ((gray(main), 23), (boost, 2))))
    summed.DoseSummationType = "PLAN"
    summed.save_as(tmp_path / "eqd2.dcm")
    metrics = ["Dmean", "D50", "D2", "V60", "gEUD(4)"]
    found = rtocl.dvh(export.folder / "RS.dcm", export.folder, metrics=metrics, eqd2=3)["PTV"]
    assert found == pytest.approx(
        rtocl.dvh(export.folder / "RS.dcm", tmp_path / "eqd2.dcm", metrics=metrics)["PTV"], rel=0.015
    )


def test_the_users_fractions_are_equal_ones_unless_they_are_the_plans(export, small_plan):
    with_boost(export)
    same, other = (rtocl.load_treatment(export.folder, doses="all", fractions=n) for n in (25, 30))
    assert same.metric("Lungs-GTV", EQD2) == mean_eqd2(small_plan, (46 / 66, 23), (20 / 66, 2))
    assert other.metric("Lungs-GTV", EQD2) == mean_eqd2(small_plan, (1, 30))
    assert any("30 equal ones" in warning for warning in other.warnings)


@pytest.mark.parametrize(
    ("doses", "links", "course"),
    [
        ((56, 10), None, "each group's own"),
        ((10, 56), None, "in the other order"),
        ((56, 66), None, "the sum so far"),
        ((66,), None, "the course's"),
        ((66, 54), None, "two levels of the course"),
        ((5600, 1000), None, "in cGy"),
        ((), (56, 10), "in the groups"),
        ((2, 2), None, "of one fraction"),
    ],
)
def test_the_prescription_is_the_courses(export, doses, links, course):
    def state(plan):
        plan.DoseReferenceSequence = [prescribed(number, gy) for number, gy in enumerate(doses, 1)]
        for group, gy in zip(plan.FractionGroupSequence, links or (), strict=False):
            group.ReferencedDoseReferenceSequence = [item(ReferencedDoseReferenceNumber=1, TargetPrescriptionDose=gy)]

    export.dose("RD", 1, [export.plan("A", 28, groups=[(5, 1)])])
    export.edit("RP-A", state)
    found = rtocl.inspect(export.folder)
    assert "error" not in found["scoring"]
    assert found["plans"][0]["fractions"] == [28, 5]
    assert found["plans"][0]["prescription_gy"] == (2 if course == "of one fraction" else 66)


def test_a_clinical_baseline_has_the_courses_prescription(export, small_dicom):
    export.dose("RD", 60 / 66, [export.plan("A", 25, groups=[(5, 1)])])
    export.edit("RP-A", lambda plan: setattr(plan, "DoseReferenceSequence", [prescribed(1, 50), prescribed(2, 10)]))
    plan = rtocl.plan(rtocl.load_treatment(export.add_ct(small_dicom)), grid_mm=10)
    assert plan.case.protocol.describe() == "Prescription: PTV 60 Gy, in 30 fraction(s)."


def test_equal_fractions_do_not_pass_for_a_gain(export, small_dicom, tmp_path):
    with_boost(export)
    treatment, model = rtocl.load_treatment(export.add_ct(small_dicom), doses="all"), rtocl.load_model(LKB)
    (risk,) = rtocl.predict_risk(model, treatment)
    rtocl.plan(treatment, grid_mm=10).save(tmp_path / "baseline")
    baseline = rtocl.load_plan(tmp_path / "baseline")
    assert rtocl.adapt(baseline, rtocl.RiskLimit(model, 0.9)).risks[0].risk == pytest.approx(risk, rel=1e-3)
    with pytest.raises(rtocl.InputError, match=r"25 equal ones.* --accept phases"):
        rtocl.adapt(baseline, rtocl.RiskLimit(model, 0.95 * risk))
    with pytest.raises(rtocl.InputError, match="--accept phases"):
        rtocl.sweep(baseline, model)


@pytest.mark.parametrize(
    ("second", "relation", "words"),
    [
        ((33, 66), None, "to the same place"),
        ((30, 64), None, "to the same place"),
        ((20, 40), None, "together they give"),
        ((8, 16), "PREDECESSOR", "a revision"),
        ((8, 16), "ALTERNATIVE", "alternative"),
        ((8, 16), "REJECTED", "rejected"),
    ],
)
def test_two_plans_for_one_course_are_not_added_without_a_question(export, second, relation, words):
    export.dose("a", 1, [first := export.plan("A", 33, 66)])
    export.dose("b", second[1] / 66, [export.plan("B", *second)])
    if relation == "REJECTED":
        export.edit("RP-B", lambda plan: setattr(plan, "ApprovalStatus", relation))
    elif relation:
        relate(export, "B", first, relation)
    refused = export.refusal(words, "--rtdose", "all")
    export.refusal("for the same course", "--rtdose", 1, "--rtdose", 2)
    assert export.share(*remedy(refused, "--rtdose")) == 1
    assert export.share("--rtdose", "all", *remedy(refused, "--accept")) == 1 + second[1] / 66


def test_plans_with_equally_many_fractions_say_how_they_are_counted(export, small_plan):
    for name in "AB":
        export.dose(name, 0.5, [export.plan(name, 33, 33)])
    result = run("risk", LKB, export.folder, "--rtdose", "all")
    assert ("on the same days" in result.stderr, "do not give" in result.stderr) == (True, False)
    assert rtocl.load_treatment(export.folder, doses="all", fractions=33).metric("Lungs-GTV", EQD2) == mean_eqd2(
        small_plan, (1, 33)
    )
    other = run("risk", LKB, export.folder, "--rtdose", "all", *remedy(result, "--fractions"))
    assert ("same days" in other.stderr, "Gy and 33 fraction(s)" in other.stdout) == (False, True)


def test_a_split_course_of_two_equal_halves_is_counted_one_after_the_other(export):
    for name in "AB":
        export.dose(name, 0.5, [export.plan(name, 16, 66)])  # each states the course's dose
    assert rtocl.load_treatment(export.folder, doses="all").fractions == 32


def test_the_dose_of_images_adds_no_fractions(export):
    export.dose("a", 1, [export.plan("A", 33, 66)])
    export.dose("b", 0.01, [export.plan("PORTAL", 10)])
    assert rtocl.load_treatment(export.folder, doses="all").fractions == 33


@pytest.fixture
def six_mv(real_dicom):
    """A real plan of three fields, and of two portal images in a group of their own."""
    plan = pydicom.dcmread(file_of(real_dicom("lung1_002"), "RTPLAN"))
    for beam in plan.BeamSequence:
        beam.NumberOfWedges = 0
        beam.pop("WedgeSequence", None)
        for point in beam.ControlPointSequence:
            point.NominalBeamEnergy = 6
            point.pop("WedgePositionSequence", None)
    return plan


@pytest.mark.parametrize("form", ["their own group", "the same group", "typed", "of a kind that is not modelled"])
def test_imaging_fields_are_not_the_clinics_beams(six_mv, tmp_path, form):
    treating, imaging = six_mv.FractionGroupSequence
    if form in ("the same group", "typed"):
        treating.ReferencedBeamSequence.extend(imaging.ReferencedBeamSequence)
        del six_mv.FractionGroupSequence[1]
    for beam, link in zip(six_mv.BeamSequence[3:], imaging.ReferencedBeamSequence, strict=True):
        if form == "typed":
            beam.TreatmentDeliveryType, link.BeamMeterset = "OPEN_PORTFILM", 50
        elif form.startswith("of a kind"):
            beam.ControlPointSequence[0].NominalBeamEnergy = 2.5
    six_mv.save_as(tmp_path / "RP.dcm")
    treated = Treated(None, [PlanFacts(open_file(tmp_path / "RP.dcm", "RTPLAN"))], None, "photon")
    beams, _ = clinic_beams(treated, rtocl.io.engines.make_engine("photon", "pencil", None, None, None))
    assert [beam.gantry_deg for beam in beams.directions] == [15, 190, 280]


def test_few_mu_beside_a_stereotactic_group_still_treat_and_a_plan_of_images_does_not(six_mv, real_dicom, tmp_path):
    for link in six_mv.FractionGroupSequence[0].ReferencedBeamSequence:
        link.BeamMeterset = 1000
    for link in six_mv.FractionGroupSequence[1].ReferencedBeamSequence:
        link.BeamMeterset = 110
    six_mv.save_as(tmp_path / "RP.dcm")
    assert rtocl.inspect(tmp_path)["plans"][0]["fractions"] == [35, 10]
    for modality in ("RTSTRUCT", "RTDOSE", "RTPLAN"):
        shutil.copy(file_of(real_dicom("lung1_002"), modality), tmp_path / f"{modality}.dcm")
    del six_mv.FractionGroupSequence[0]
    six_mv.SOPInstanceUID = "1.2.3"
    for link in six_mv.FractionGroupSequence[0].ReferencedBeamSequence:
        link.BeamMeterset = 3
    six_mv.save_as(tmp_path / "RP.dcm")
    treatment = rtocl.load_treatment(tmp_path)
    assert (treatment.fractions, treatment.gaps) == (35, ())
