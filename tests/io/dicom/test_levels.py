"""Dose levels by the plan and by the dose, on a real patient of three levels; and what is no organ."""

import copy
import shutil

import numpy as np
import pydicom
import pytest
import shapely
from contourpy import contour_generator
from pydicom import uid

import rtocl
from rtocl.io.dicom.elements import item
from rtocl.patient.anatomy import Drawing, standardise
from rtocl.patient.target_names import is_helper
from rtocl.protocol.goals import Goal
from tests.helpers import box, file_of, run, sphere
from tests.io.dicom import forms
from tests.io.dicom.exports import gray, heights, prescribed

LEVELS = (70, 63, 56)
NUMBERED = ("PTV1", "PTV2", "PTV3")


@pytest.fixture
def renamed(real_dicom, tmp_path):
    """Writes the patient with other names for its levels and, if wanted, a plan that prescribes to ROI numbers."""

    def write(names, references=None, *, with_ct=False, with_dose=True, by_description=False):
        source, folder = real_dicom("headneck_200"), tmp_path / "patient"
        shutil.copytree(source, folder, ignore=lambda _, files: [] if with_ct else set(files) - {"RS.dcm", "RD.dcm"})
        drawn = pydicom.dcmread(folder / "RS.dcm")
        rois = [next(each for each in drawn.StructureSetROISequence if each.ROIName == f"PTV{gy}") for gy in LEVELS]
        for roi, name in zip(rois, names, strict=True):
            roi.ROIName = name
        drawn.save_as(folder / "RS.dcm")
        if references:
            plan = pydicom.dcmread(file_of(real_dicom("photon_plans"), "RTPLAN"))
            plan.update(item(FrameOfReferenceUID="", PatientID=drawn.PatientID, SOPInstanceUID=uid.generate_uid()))
            plan.FractionGroupSequence[0].NumberOfFractionsPlanned = 35
            plan.DoseReferenceSequence = [
                prescribed(number, gy, DoseReferenceDescription=roi.ROIName)
                if by_description
                else prescribed(number, gy, DoseReferenceStructureType="VOLUME", ReferencedROINumber=roi.ROINumber)
                for number, (roi, gy) in enumerate(zip(rois, references, strict=True), 1)
            ]
            plan.save_as(folder / "RP.dcm")
        if not with_dose:
            (folder / "RD.dcm").unlink()
        return folder

    return write


def levels_of(notes):
    (note,) = [each for each in notes if each.startswith("Dose levels")]
    return {part.split("'")[1]: float(part.split()[-2]) for part in note.partition(": ")[2].split(", ")}


@pytest.mark.parametrize(
    ("names", "references", "within_gy"),
    [
        (NUMBERED, LEVELS, 0),
        (NUMBERED, (56, 63, 70), 0),  # an anonymiser has renumbered the ROIs
        (("PTV_a", "PTV_b", "PTV_c"), None, 4),  # an estimate, which the spill from the higher levels raises
        (("PTV_High", "PTV_Mid", "PTV_Low"), LEVELS, 0),
        (("PTV56", "PTV63", "PTV70"), None, 0),  # the names are those of a template
        (("Boost", "PTV2", "PTV3"), LEVELS, 0),
    ],
)
def test_levels_are_told_apart_whatever_their_names(renamed, names, references, within_gy):
    treatment = rtocl.load_treatment(renamed(names, references))
    assert levels_of(treatment.notes) == pytest.approx(dict(zip(names, LEVELS, strict=True)), abs=within_gy)
    assert "PTV" not in treatment.structures
    assert treatment.structures["Parotid_Ipsi"] is treatment.structures["Parotid_L"]


def test_a_new_plan_takes_the_levels_from_a_plan_alone_and_asks_without_one(renamed, tmp_path):
    folder = renamed(NUMBERED, LEVELS, with_ct=True, with_dose=False, by_description=True)
    assert levels_of(rtocl.load_patient(folder).notes) == dict(zip(NUMBERED, LEVELS, strict=True))
    (folder / "RP.dcm").unlink()
    refused = run("plan", folder, "--protocol", "head-neck", "--out", tmp_path / "out")
    assert (refused.exit_code, "give each its own, as in --prescription PTV" in refused.stderr) == (2, True)


@pytest.mark.slow
def test_each_level_keeps_its_coverage_at_the_lowest_risk(renamed, tmp_path):
    folder = renamed(NUMBERED, LEVELS, with_ct=True)
    (model := tmp_path / "parotid.toml").write_text(
        'risk = "lkb(mean, td50=39.9, m=0.4)"\ndose = { mean = "Parotid_Ipsi:Dmean" }\n'
    )
    result = run("adapt", folder, "--model", model, "--max-risk", "lowest", "--grid", 7, "--out", tmp_path / "out")
    assert "Prescription: PTV1 70 Gy, PTV2 63 Gy, PTV3 56 Gy" in result.stdout
    before, after = (
        rtocl.dvh(folder / "RS.dcm", each / "RD.dcm", metrics=["D98", "D95"])
        for each in (folder, tmp_path / "out/dicom")
    )
    assert all(after[name][metric] > before[name][metric] - 0.51 for name in NUMBERED for metric in ("D98", "D95"))


def add(export, name, structure, kind=""):
    def change(drawn):
        rings = [
            np.c_[(xy := shapely.get_coordinates(ring)[:-1]), np.full(len(xy), slab.z_mm)]
            for slab in structure.slabs
            for ring in shapely.get_rings(shapely.get_parts(slab.outline))
        ]
        draw(drawn, name, rings, kind)

    export.edit("RS", change)


def draw(drawn, name, rings, kind=""):
    forms.add_roi(drawn, name, list(map(forms.contour, rings)))
    observed = copy.deepcopy(drawn.RTROIObservationsSequence[0])
    observed.ReferencedROINumber, observed.RTROIInterpretedType = drawn.StructureSetROISequence[-1].ROINumber, kind
    drawn.RTROIObservationsSequence.append(observed)


def isodose(dose, gy):
    x, y = (
        dose.ImagePositionPatient[k] + dose.PixelSpacing[0] * np.arange(n)
        for k, n in enumerate((dose.Columns, dose.Rows))
    )
    return [
        np.c_[line, np.full(len(line), z)]
        for z, plane in zip(heights(dose), gray(dose), strict=True)
        for line in contour_generator(x, y, plane).lines(gy)
    ]


def test_what_is_made_from_the_dose_or_the_target_is_no_organ(export, small_dicom, small_plan):
    dose, ptv = export.dose("RD", 1, [export.plan("A", 33, 66)]), small_plan.case.patient.structures["PTV"]
    for name, gy in (("Dose 30[Gy]", 30), ("Structure 7", 40)):
        export.edit("RS", lambda drawn, name=name, gy=gy: draw(drawn, name, isodose(dose, gy)))
    grown = rtocl.patient.algebra.expand(ptv, 20, small_plan.case.patient.ct.grid)
    add(export, "Around", rtocl.patient.algebra.difference(grown, ptv))
    add(export, "Steer", sphere(14, (40, 0, 3), 6), "CONTROL")
    add(export, "Nodule", sphere(14, (50, 10, 33), 6), "AVOIDANCE")
    plan = rtocl.plan(rtocl.load_treatment(export.add_ct(small_dicom)), grid_mm=12)
    with_goals = {goal.feature.structure for goal in plan.case.protocol.goals}
    assert with_goals == {"PTV", "GTV", "Body", "Lungs", "Lungs-GTV", "Heart", "Esophagus", "SpinalCord", "Nodule"}


def test_each_part_of_a_united_target_keeps_its_own_coverage(export, small_dicom, small_plan):
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    ptv, algebra = small_plan.case.patient.structures["PTV"], rtocl.patient.algebra
    export.edit(
        "RS",
        lambda drawn: setattr(next(r for r in drawn.StructureSetROISequence if r.ROIName == "PTV"), "ROIName", "old"),
    )
    half = box((-62, -200, -200), (200, 200, 200))
    add(export, "PTV1", algebra.intersection(ptv, half))
    add(export, "PTV2", algebra.difference(ptv, half))
    plan = rtocl.plan(rtocl.load_treatment(export.add_ct(small_dicom)), grid_mm=12)
    assert plan.case.protocol.targets == {"PTV": 66}
    assert {"PTV D98", "PTV1 D98", "PTV2 D98"} <= {str(goal.feature) for goal in plan.case.protocol.goals}


@pytest.mark.parametrize(
    "name", ["Dose 95[%]", "iso50", "107%", "20Gy", "Isodose 5 Gy", "NT", "Normal Tissue", "Artefact"]
)
def test_names_that_are_no_organs(name):
    assert is_helper(name)
    assert is_helper("1,SUV_primair")
    assert not any(map(is_helper, ["Rib 5", "Level 2", "Isthmus", "Breast", "T10", "Intestine"]))


LOBES = [
    ("Lung_LUL", "Lung_LLL", "Lung_RUL", "Lung_RML", "Lung_RLL"),
    ("LUL", "LLL", "RUL", "RML", "RLL"),
    tuple(
        f"lung_{lobe}_lobe_{side}"
        for lobe, side in zip(
            ("upper", "lower", "upper", "middle", "lower"), ("left",) * 2 + ("right",) * 3, strict=True
        )
    ),
    ("Left Upper Lobe", "Left Lower Lobe", "Right Upper Lobe", "Middle Lobe", "Right Lower Lobe"),
]
CHAMBERS = [
    ("Atrium_L", "Atrium_R", "Ventricle_L", "Ventricle_R"),
    ("LA", "RA", "LV", "RV"),
    ("heart_atrium_left", "heart_atrium_right", "heart_ventricle_left", "heart_ventricle_right"),
    ("Left Atrium", "Right Atrium", "Left Ventricle", "Right Ventricle"),
]


def cubes(names, y):
    """Each of 64 cc."""
    return {name: box((50 * k, y, 0), (50 * k + 40, y + 40, 40)) for k, name in enumerate(names)}


@pytest.mark.parametrize(("lobes", "chambers"), list(zip(LOBES, CHAMBERS, strict=True)))
def test_lobes_and_chambers_are_united_with_a_note(lobes, chambers):
    anatomy = standardise(Drawing(cubes(lobes, 0) | cubes(chambers, 50)))
    volumes = [anatomy.structures[name].volume_cc for name in ("Lungs", "Heart", lobes[0], chambers[2])]
    assert volumes == pytest.approx([5 * 64, 4 * 64, 64, 64], rel=0.02)
    assert [note.split()[0] for note in anatomy.notes] == ["Lungs", "Heart"]


def test_parts_make_an_organ_only_if_they_are_all_there_and_it_is_not():
    def read(*names):
        return standardise(Drawing(cubes(names, 0)))

    assert read("Lung_L", "RUL", "RML", "RLL").structures["Lungs"].volume_cc == pytest.approx(4 * 64, rel=0.02)
    assert read("Lungs", *LOBES[0]).origins["Lungs"] == "'Lungs'"
    assert "--structure Lungs=NAME" in read("RUL", "RML").structures.unsettled["Lungs"]
    assert any("right middle lobe is not among them" in each for each in read("LUL", "LLL", "RUL", "RLL").warnings)
    assert "Heart" not in read("Ventricle_L", "Ventricle_R").structures


def test_a_clinical_baseline_is_verified_on_its_ctv(export, small_dicom, small_plan):
    gtv, grid = small_plan.case.patient.structures["GTV"], small_plan.case.patient.ct.grid
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    add(export, "CTV", rtocl.patient.algebra.expand(gtv, 4, grid))
    baseline = rtocl.plan(rtocl.load_treatment(export.add_ct(small_dicom)), grid_mm=8, tolerance_gy=3)
    model = rtocl.load_model("rp-quantec-2010")
    plan = rtocl.adapt(baseline, rtocl.RiskLimit(model, 0.99 * rtocl.predict_risk(model, baseline)[0]))
    goals = [Goal.parse(each.goal) for each in rtocl.verify(plan, monte_carlo=False).robustness.goals]
    assert {goal.feature.structure for goal in goals if not goal.caps_dose} == {"CTV", "GTV"}
