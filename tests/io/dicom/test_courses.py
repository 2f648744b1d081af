"""Which doses make a course. Each is a share of one known dose, so the right sum is known too."""

import shutil

import pandas as pd
import pytest

import rtocl
from rtocl.io.dicom.elements import item
from tests.helpers import remedy, run
from tests.io.dicom.exports import Export, absent, piece


@pytest.mark.parametrize("kind", ["PLAN", "FRACTION", "BEAM"])
def test_one_dose_of_two_types_counts_once(export, kind):
    plan = export.plan("A", 33)
    beams = [beam.BeamNumber for beam in plan.IonBeamSequence] if kind == "BEAM" else [None]
    for beam in beams:
        export.dose(f"a-physical{beam}", 1 / 1.1 / len(beams), [plan], kind, "PHYSICAL", piece(beam=beam))
        export.dose(f"b-effective{beam}", 1 / len(beams), [plan], kind, "EFFECTIVE", piece(beam=beam))
    assert (export.share(), export.share("--rtdose", "all")) == (1, 1)
    refused = export.refusal("of the same plan", "--rtdose", 1, "--rtdose", 2)
    assert export.share(*remedy(refused, "--rtdose")) == 1


@pytest.mark.parametrize("kind", ["FRACTION_SESSION", "BEAM_SESSION", "CONTROL_POINT"])
def test_the_dose_of_a_session_is_multiplied_by_the_fractions(export, kind):
    plan = export.plan("A", 33, 66)
    pieces = {
        "FRACTION_SESSION": [piece()],
        "BEAM_SESSION": [piece(beam=beam.BeamNumber) for beam in plan.IonBeamSequence],
        "CONTROL_POINT": [
            piece(1, beam.BeamNumber, ends)
            for beam in plan.IonBeamSequence
            for ends in ((0, 1), (1, beam.NumberOfControlPoints - 1))
        ],
    }[kind]
    for number, each in enumerate(pieces):
        export.dose(f"RD{number}", 1 / 33 / len(pieces), [plan], kind, group=each)
    assert export.share() == 1
    if len(pieces) > 1:
        shutil.move(export.folder / "RD1.dcm", export.folder.parent)
        assert export.run(*remedy(export.refusal("is missing"), "--accept"), "--accept", "prescription").exit_code == 0
        shutil.move(export.folder.parent / "RD1.dcm", export.folder)
    (export.folder / "RP-A.dcm").unlink()
    assert export.share(*remedy(export.refusal("of one session"), "--dose-scale", N=33)) == 1


def test_brachytherapy_set_ups_and_treatment_records_are_summed_once(export):
    plan = absent(photons=True)
    for number in (1, 2):
        setups = [item(ReferencedBrachyApplicationSetupNumber=number)]
        export.dose(
            f"RD{number}", 0.5, [plan], "BRACHY", "PHYSICAL", item(ReferencedBrachyApplicationSetupSequence=setups)
        )
    assert export.share() == 1
    for number, record in ((1, "1.1"), (2, "1.2")):
        export.dose(
            f"RD{number}", 0.4, kind="RECORD", ReferencedTreatmentRecordSequence=[item(ReferencedSOPInstanceUID=record)]
        )
    assert (export.share(), "2 treatment record(s)" in export.run().stderr) == (0.8, True)
    export.dose("RD3", 0.4, kind="RECORD", ReferencedTreatmentRecordSequence=[item(ReferencedSOPInstanceUID="1.2")])
    export.refusal("record has two doses")


def test_a_missing_fraction_group_is_refused_but_not_one_for_set_up(export):
    plan = export.plan("A", 25, groups=[(8, 0.9), (10, 0.03)])
    export.dose("RD1", 25 / 33, [plan], "FRACTION", group=piece(1))
    export.refusal("fraction group 2 is missing")
    export.dose("RD2", 8 / 33, [plan], "FRACTION", group=piece(2))
    assert (export.share(), rtocl.load_treatment(export.folder).fractions) == (1, 33)


@pytest.mark.parametrize(("kind", "linked"), [("MULTI_PLAN", True), ("MULTI_PLAN", False), ("PLAN", False)])
def test_a_plan_sum_is_never_added_to_its_parts(export, kind, linked):
    plans = [export.plan("MAIN", 25, 50), export.plan("BOOST", 8, 16)] if linked else [absent(), absent()]
    export.dose("a", 25 / 33, plans[:1])
    export.dose("b", 8 / 33, plans[1:])
    export.dose("c", 1, plans if linked else [], kind)
    assert (export.share(), export.share("--rtdose", "all"), export.share("--rtdose", 1, "--rtdose", 2)) == (1, 1, 1)
    refused = export.refusal("count it twice", "--rtdose", 2, "--rtdose", 3)
    assert export.share(*remedy(refused, "--rtdose")) == 1
    assert export.share("--rtdose", 2, "--rtdose", 3, *remedy(refused, "--accept")) == 41 / 33
    (export.folder / "a.dcm").unlink()
    if kind == "MULTI_PLAN":
        export.refusal("count it twice", "--rtdose", 1, "--rtdose", 2)


def test_a_copy_under_a_new_uid_is_not_added(export):
    export.dose("a", 1)
    export.dose("b", 1)
    export.refusal("are the same", "--rtdose", "all")


def test_beams_without_references_are_a_boost_unless_they_add_up_to_the_plan(export):
    export.dose("a", 0.8)
    for name, share in (("b", 0.15), ("c", 0.05)):
        export.dose(name, share, kind="BEAM")
    refused = export.refusal("2 files of type BEAM, EFFECTIVE, up to 1")
    assert export.share(*remedy(refused, "--rtdose")) == 1
    chosen = export.run("--rtdose", 1)
    assert export.share("--rtdose", 1, *remedy(chosen, "--rtdose")) == 1
    export.dose("b", 0.75, kind="BEAM")
    assert export.share() == 0.8


@pytest.mark.parametrize("broken", [False, True])
def test_a_plan_without_a_dose_is_named(export, broken):
    main, _ = export.plan("MAIN", 25), export.plan("BOOST", 8)
    export.dose("RD", 25 / 33, [absent() if broken else main])
    assert "'BOOST'" in export.run().stderr


def test_an_empty_dose_and_a_difference_are_passed_over(export):
    plan = export.plan("A", 33)
    export.dose("a", 0, [plan])
    export.refusal("zero everywhere")
    export.dose("b", 0.1, [plan], dose_type="ERROR")
    export.dose("c", 1, [plan], "FRACTION", group=piece())
    assert (export.share(), "Dose 1 holds only zeros" in export.run().stderr) == (1, True)


@pytest.mark.parametrize(
    ("stated", "share"),
    [
        ({"fractions": 3, "prescription_gy": 66}, 1 / 3),
        ({"fractions": 33, "prescription_gy": 6600}, 0.5),
        ({"fractions": 33, "prescription_gy": 66}, 2),
        ({"fractions": 33, "beam_dose_gy": 2}, 1 / 33),
    ],
)
def test_a_dose_that_does_not_fit_the_prescription_is_asked_about(export, stated, share):
    export.dose("RD", share, [export.plan("A", **stated)])
    refused = export.refusal("but the median dose in")
    assert export.share(*remedy(refused, "--dose-scale")).expected == pytest.approx(1, abs=0.02)
    assert export.share(*remedy(refused, "--accept")) == share


@pytest.mark.parametrize(("fractions", "prescription_gy"), [(33, 66), (33, 60), (3, 45), (33, 2)])
def test_the_usual_ways_to_prescribe_pass(export, fractions, prescription_gy):
    export.dose("RD", 1, [export.plan("A", fractions, prescription_gy)])
    assert "prescri" not in export.run().stderr


def test_a_plan_overview_gives_the_fractions_and_the_prescription(export):
    overview = item(NumberOfFractionsIncluded=33, PrescriptionOverviewSequence=[item(TotalPrescriptionDose=66)])
    export.dose("RD", 1, kind="PLAN_OVERVIEW", PlanOverviewSequence=[overview])
    assert rtocl.load_treatment(export.folder).fractions == 33
    export.refusal("prescribes 66 Gy", "--dose-scale", 0.5)


def test_the_type_of_a_dose_is_set_against_its_radiation(export):
    export.dose("RD", 1 / 1.1, [absent()], dose_type="PHYSICAL")
    assert export.share(*remedy(export.run(), "--dose-scale")) == 1
    export.dose("RD", 1, [absent(photons=True)])
    assert "may be BED or EQD2" in export.run().stderr


@pytest.mark.parametrize(
    ("name", "fractions"), [("lung1_001", 10), ("lung1_002", 35), ("prostate", 35), ("dicompyler_breast", 7)]
)
def test_the_fractions_of_real_patients(real_dicom, name, fractions):
    treatment = rtocl.load_treatment(real_dicom(name))
    assert (treatment.fractions, [each for each in treatment.warnings if "The plan" in each]) == (fractions, [])


def test_features_take_choices_for_each_patient_and_sum_a_boost(export, tmp_path):
    export.dose("main", 25 / 33, [export.plan("MAIN", 25, 50)])
    export.dose("boost", 8 / 33, [export.plan("BOOST", 8, 16)])
    other = Export(export.source, export.folder.parent / "008", export.whole_gy)
    other.dose("RD", 1 / 3, [other.plan("A", 3, 66)])
    Export(export.source, export.folder.parent / "009", export.whole_gy).dose("RD", 0.9, [absent()])
    command = ("features", export.folder.parent, "--out", tmp_path / "out.csv", "--force")

    def shares(*options):
        result = run(*command, *options)
        return (pd.read_csv(tmp_path / "out.csv")["mld"] / export.whole_gy).fillna(0).round(2).tolist(), result

    found, result = shares()
    assert (found, "column rtdose of a --choices table" in result.stderr) == ([0, 0, 0.9], True)
    assert "009: Dose 1: PLAN, EFFECTIVE" in result.stderr
    assert shares(*remedy(result, "--rtdose"))[0] == [1, 0, 0.9]
    (choices := tmp_path / "choices.csv").write_text("Patient,RTDose,Dose scale\n7,1+2,\n008,,3\n")
    assert shares("--choices", choices)[0] == [1, 1, 0.9]
    for text, words in (
        ("patient,rtdose\n10,1\n", "no patient's folder is named '10'"),
        ("patient,dose\n7,1\n", "not a choice"),
    ):
        choices.write_text(text)
        assert words in run(*command, "--choices", choices).stderr
