"""Exports and typed text that have a plausible wrong reading."""

import pydicom
import pytest

import rtocl
from rtocl.io.dicom.elements import item
from rtocl.patient.identifiers import hidden
from rtocl.patient.target_names import is_helper
from tests.helpers import run


def test_optic_structures_and_anatomical_rings_are_organs():
    assert not any(map(is_helper, ["Opt Nerve L", "Opt_Chiasm", "OptNrv_R", "N_opt_li", "Anal ring", "Waldeyers ring"]))
    assert all(map(is_helper, ["OptNrv_R_PRV", "zOpt_Chiasm", "Rectum_opt", "Brain_opt", "Ring", "hotspot"]))


@pytest.mark.parametrize(
    "label", ["MUELLER_Prost", "MullerH_Prost", "HMüller Prost", "12.03.1958 Prost", "1958-03-12Prost"]
)
def test_a_name_or_a_birth_date_in_another_form(label):
    shown = hidden(label, {"PatientName": "Müller^Hans", "PatientBirthDate": "19580312"})
    assert shown.replace("_", "").replace(" ", "") == "***Prost"


def test_one_fraction_of_a_plan_that_states_no_dose(export):
    export.dose("RD", 1 / 33, [export.plan("A", 33)])
    export.edit("RP-A", lambda plan: plan.pop("DoseReferenceSequence"))
    asked = export.run()
    assert (asked.exit_code, "--dose-scale 33" in asked.stderr) == (2, True)
    assert export.share("--dose-scale", 33) == pytest.approx(1, abs=0.01)
    assert rtocl.load_treatment(export.folder, accept=["prescription"]).gaps == ("it may be of one fraction",)


def test_two_hypofractionated_courses_are_not_added(export):
    export.dose("a", 42.7 / 66, [export.plan("A", 7)])
    export.dose("b", 36.25 / 66, [export.plan("B", 5)])
    assert "each is a radical course" in export.run("--rtdose", "all").stderr


def test_a_plan_for_checks_is_not_added_and_a_rejected_one_is_named(export):
    export.dose("a", 1, [export.plan("A", 33)])
    export.dose("b", 1 / 33, [export.plan("B", 1)])
    export.edit("RP-A", lambda plan: plan.update(item(ApprovalStatus="REJECTED")))
    assert "'A' is marked as rejected" in export.run("--rtdose", "a.dcm").stderr
    export.edit("RP-A", lambda plan: plan.update(item(ApprovalStatus="APPROVED")))
    export.edit("RP-B", lambda plan: plan.update(item(PlanIntent="VERIFICATION")))
    asked = export.run("--rtdose", "all")
    assert (asked.exit_code, "quality assurance" in asked.stderr) == (2, True)


def far_away(plan):
    for beam in plan.IonBeamSequence:
        beam.IonControlPointSequence[0].IsocenterPosition = [0, 0, 3000]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (far_away, "no dose"),
        (lambda plan: plan.IonBeamSequence.pop(), "beam 2 is missing"),
        (
            lambda plan: plan.PatientSetupSequence[0].update(
                item(ShieldingDeviceSequence=[item(ShieldingDeviceType="EYE")])
            ),
            "a shield",
        ),
    ],
)
def test_a_plan_that_cannot_be_recomputed(small_dicom, small_folder, tmp_path, change, message):
    change(plan := pydicom.dcmread(small_folder / "dicom/RP.dcm"))
    plan.save_as(tmp_path / "RP.dcm")
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.recompute(small_dicom, tmp_path / "RP.dcm")


@pytest.mark.parametrize(
    ("risk", "dose", "message"),
    [
        ("lkb(d, td50=76.9, m=0.13)", "Rectum:gEUD(0.09)", r"gEUD\(11.1\)"),
        ("0.1 if d <= 0.35 else 0.3", "Rectum:V60", ":fraction"),
        ("0.1 if d <= 20 else 0.3", "Rectum:Dmean:cGy", "for Gy"),
    ],
)
def test_a_model_with_a_slip_of_scale(tmp_path, risk, dose, message):
    (path := tmp_path / "model.toml").write_text(f'name = "m"\nrisk = "{risk}"\ndose = {{ d = "{dose}" }}\n')
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.load_model(path)


def test_a_protocol_with_a_slip_of_scale(small_patient, tmp_path):
    (path := tmp_path / "protocol.toml").write_text('prescription = 60\ngoals = ["PTV Dmax <= 1.07 %"]\n')
    with pytest.raises(rtocl.InputError, match="next to no dose"):
        rtocl.plan(small_patient, path)
    with pytest.raises(rtocl.InputError, match="whole course"):
        rtocl.plan(small_patient, prescription=2)


def test_a_bare_volume_that_is_usually_in_cc(small_folder):
    files = (small_folder / "dicom" / name for name in ("RS.dcm", "RD.dcm"))
    assert "Was D0.03cc meant?" in run("dvh", *files, "--metric", "D0.03").stderr


def test_a_missing_code_in_a_table_of_three_rows(tmp_path):
    (path := tmp_path / "model.toml").write_text(
        'name = "m"\nrisk = "logistic(-3 + 0.1 * d + 0.01 * age)"\ndose = { d = "Lungs:Dmean" }\n'
    )
    (table := tmp_path / "table.csv").write_text("d,age\n15,60\n18,999\n8,65\n")
    assert "--missing=999" in run("risk", path, table).stderr
