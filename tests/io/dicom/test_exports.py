"""Exports are checked by dciodvfy (dicom3tools) and read by plastimatch."""

import json
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest

import rtocl
from rtocl.io.dicom.files import open_file
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.write import write_plan_dicom, write_synthetic_patient
from rtocl.patient.synthetic import make_thorax
from rtocl.techniques.beamlets import GivenMatrix
from tests.helpers import SMALL_THORAX, file_of, lacks, run, write_protocol
from tests.io.dicom import forms


def tool(name, *arguments):
    if not shutil.which(name):
        lacks(f"{name} is not installed")
    done = subprocess.run([name, *arguments], capture_output=True, text=True, errors="replace", check=False)
    return done.stdout + done.stderr


def valid(folder):
    """The three files, in which dciodvfy finds no error."""
    paths = [folder / f"{name}.dcm" for name in ("RS", "RP", "RD")]
    assert [line for path in paths for line in tool("dciodvfy", path).splitlines() if "Error" in line] == []
    return [pydicom.dcmread(path) for path in paths]


@pytest.fixture(scope="module")
def exports(tmp_path_factory, small_photon_plan):
    """A shallow tumour, which needs the range shifter; and photons."""
    folder = tmp_path_factory.mktemp("exports")
    (folder / "patient").mkdir()
    thorax = replace(SMALL_THORAX, tumours=(((-125, 0, 0), (18, 18, 18)),))
    write_synthetic_patient(*make_thorax(thorax), folder / "patient")
    protocol = write_protocol(folder, [], gantry=(225, 270))
    protocol.write_text(
        protocol.read_text() + '[delivery]\nmachine_name = "GTR2"\ntune_id = "4.0"\nrange_shifter_id = "RS=4cm"'
    )
    rtocl.plan(rtocl.load_patient(folder / "patient"), protocol).save(folder / "proton")
    small_photon_plan.save(folder / "photon")
    return folder


@pytest.mark.parametrize("modality", ["proton", "photon"])
def test_dciodvfy_finds_no_error(exports, modality):
    for name, kind in (
        ("RS", "RTStructureSet"),
        ("RD", "RTDose"),
        ("RP", "RTIonPlan" if modality == "proton" else "RTPlan"),
    ):
        said = tool("dciodvfy", exports / modality / "dicom" / f"{name}.dcm").splitlines()
        assert kind in said
        assert [line for line in said if "Error" in line] == []


@pytest.mark.parametrize(
    ("clinic", "dose_type", "has_plan", "wanted"),
    [
        ("proton", "EFFECTIVE", True, None),
        pytest.param("proton", "EFFECTIVE", False, None, marks=pytest.mark.slow),
        ("proton", "PHYSICAL", True, "photon"),
        pytest.param("photon", "PHYSICAL", False, "proton", marks=pytest.mark.slow),
        pytest.param("photon", "EFFECTIVE", True, None, marks=pytest.mark.slow),
    ],
)
def test_a_clinical_dose_keeps_its_type_and_its_particle(
    small_dicom, small_folder, exports, tmp_path, clinic, dose_type, has_plan, wanted
):
    folder = shutil.copytree((small_folder if clinic == "proton" else exports / "photon") / "dicom", tmp_path / "in")
    for path in forms.slices(small_dicom):
        shutil.copy(path, folder)
    forms.setting([folder / "RD.dcm"], DoseType=dose_type)
    if not has_plan:
        (folder / "RP.dcm").unlink()
    protocol = write_protocol(tmp_path, [], spacing_mm=20)
    made = rtocl.plan(rtocl.load_treatment(folder), protocol, modality=wanted, grid_mm=12)
    write_plan_dicom(made, out := tmp_path / "out")
    _, plan, dose = valid(out)
    kind = pydicom.uid.RTIonPlanStorage if clinic == "proton" else pydicom.uid.RTPlanStorage
    assert (dose.DoseType, plan.SOPClassUID) == (dose_type, kind)
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPClassUID == kind
    (out / "RP.dcm").unlink()
    said = " ".join(rtocl.load_treatment(out).warnings)
    assert ("ion dose is physical" in said) == ((clinic, dose_type) == ("proton", "PHYSICAL"))
    assert ("BED or EQD2" in said) == ((clinic, dose_type) == ("photon", "EFFECTIVE"))


def test_a_matrix_of_your_own_is_exported_as_its_particle(small_patient, small_protocol, small_plan, tmp_path):
    matrix = rtocl.DoseMatrix.from_array(small_plan.matrix.values, small_plan.matrix.grid, modality="proton")
    write_plan_dicom(
        replace(small_plan, case=replace(small_plan.case, technique=GivenMatrix(matrix))), tmp_path / "out"
    )
    _, plan, dose = valid(tmp_path / "out")
    assert (dose.DoseType, plan.SOPClassUID) == ("EFFECTIVE", pydicom.uid.RTIonPlanStorage)


def test_any_name_can_be_written(small_patient, tmp_path):
    written = {
        "PTV\\GTV": "PTV-GTV",
        "Lungs\\GTV": "Lungs-GTV (2)",
        "Rückenmark": "Rückenmark",
        "x" * 64 + "a": "x" * 64,
        "x" * 64 + "b": "x" * 60 + " (2)",
        "肺" * 30: "肺" * 21,
    }
    goals = [f"{name} Dmean <= 80 Gy" for name in written]
    path = write_protocol(tmp_path, goals, spacing_mm=20)
    derived = [f'{json.dumps(name)} = "PTV + {mm} mm"' for mm, name in enumerate(written, start=1)]
    path.write_text("\n".join([path.read_text(), "[structures]", *derived]))
    plan = rtocl.plan(small_patient, path, grid_mm=12)
    delivery = replace(plan.case.protocol.delivery, machine_name="Gantry\\2 in Zürich", tune_id="\t")
    protocol = replace(plan.case.protocol, name="a\\b\n\x1b" + "é" * 40, delivery=delivery)
    protocol = replace(protocol, prescription={**protocol.targets, "PTV\\GTV": 60.0})
    write_plan_dicom(replace(plan, case=replace(plan.case, protocol=protocol)), tmp_path / "out")
    structures, beams, _ = valid(tmp_path / "out")
    names = {roi.ROINumber: roi.ROIName for roi in structures.StructureSetROISequence}
    assert set(names.values()) >= {*written.values(), "Lungs-GTV"}
    assert names[beams.DoseReferenceSequence[-1].ReferencedROINumber] == "PTV-GTV"
    assert beams.RTPlanName == "a-b  " + "é" * 29
    assert beams.IonBeamSequence[0].TreatmentMachineName == "Gantry-2 in Zür"


def test_plastimatch_reads_the_same_dose(exports, tmp_path):
    tool(
        "plastimatch",
        "convert",
        "--input",
        exports / "proton" / "dicom" / "RD.dcm",
        "--output-dose-img",
        tmp_path / "d.mhd",
    )
    header = dict(line.split(" = ") for line in (tmp_path / "d.mhd").read_text().splitlines())
    dose = rtocl.load_plan(exports / "proton").dose
    for key, value in (
        ("Offset", dose.grid.origin_mm),
        ("ElementSpacing", dose.grid.spacing_mm),
        ("DimSize", dose.grid.size),
    ):
        assert tuple(map(float, header[key].split())) == value
    assert np.fromfile(tmp_path / "d.raw", dtype="<f4") == pytest.approx(dose.values.ravel(), abs=0.001)


def test_exports_are_linked_unapproved_and_for_research(exports):
    ct = pydicom.dcmread(forms.slices(exports / "patient")[0])
    structures, plan, dose = (
        pydicom.dcmread(exports / "proton" / "dicom" / f"{name}.dcm") for name in ("RS", "RP", "RD")
    )
    for dataset in (structures, plan, dose):
        assert all(dataset[key] == ct[key] for key in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID"))
        assert "not a medical device" in dataset.SeriesDescription
        for element in (element for element in dataset.iterall() if element.VR == "DS" and element.VM):
            assert max(len(str(value)) for value in (element.value if element.VM > 1 else [element.value])) <= 16
    assert dose.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
    assert plan.ReferencedStructureSetSequence[0].ReferencedSOPInstanceUID == structures.SOPInstanceUID
    assert structures.ApprovalStatus == plan.ApprovalStatus == "UNAPPROVED"
    assert [roi.ROIName for roi in structures.StructureSetROISequence] == rtocl.load_plan(exports / "proton").structures


def test_the_ion_plan_keeps_the_rules_that_dciodvfy_does_not_check(exports):
    plan, spots = pydicom.dcmread(exports / "proton" / "dicom" / "RP.dcm"), 0
    for beam, link in zip(plan.IonBeamSequence, plan.FractionGroupSequence[0].ReferencedBeamSequence, strict=True):
        points = beam.IonControlPointSequence
        assert (beam.TreatmentMachineName, points[0].ScanSpotTuneID) == ("GTR2", "4.0")
        assert [point.ControlPointIndex for point in points] == list(range(beam.NumberOfControlPoints))
        assert points[-1].CumulativeMetersetWeight == beam.FinalCumulativeMetersetWeight == link.BeamMeterset
        for start, end in zip(points[::2], points[1::2], strict=True):
            step = end.CumulativeMetersetWeight - start.CumulativeMetersetWeight
            assert np.sum(start.ScanSpotMetersetWeights) == pytest.approx(step, abs=1e-6)
            assert (np.sum(end.ScanSpotMetersetWeights), end.ScanSpotPositionMap) == (0, start.ScanSpotPositionMap)
            spots += start.NumberOfScanSpotPositions
    assert spots == np.count_nonzero(rtocl.load_plan(exports / "proton").weights)
    shifters = {item.RangeShifterID for beam in plan.IonBeamSequence for item in beam.get("RangeShifterSequence", ())}
    assert (shifters, {beam.NumberOfRangeShifters for beam in plan.IonBeamSequence}) == ({"RS=4cm"}, {0, 1})


def test_a_reimported_plan_gives_the_same_dose(exports, tmp_path):
    folder = shutil.copytree(exports / "patient", tmp_path / "all")
    shutil.copytree(exports / "proton" / "dicom", folder / "exported")
    assert run("recompute", folder, "--grid", 8, "--out", tmp_path / "again.dcm").exit_code == 0
    again, dose = pydicom.dcmread(tmp_path / "again.dcm"), rtocl.load_plan(exports / "proton").dose.values
    assert np.abs(again.pixel_array * again.DoseGridScaling - dose).max() < 0.005 * dose.max()


def test_a_real_patients_reimported_plan_gives_the_same_dose(real_dicom, lung1_002_plan, tmp_path):
    lung1_002_plan.save(tmp_path / "plan")
    again, dose = rtocl.recompute(real_dicom("lung1_002"), tmp_path / "plan/dicom/RP.dcm"), lung1_002_plan.dose.values
    assert np.abs(again.dose.values - dose).max() < 0.005 * dose.max()


def test_raystations_spots_and_metersets(real_dicom):
    path = file_of(real_dicom("raystation_proton_water"), "RTPLAN")
    (beam,), points = (
        IonPlan(open_file(path, "RTPLAN")).beams,
        pydicom.dcmread(path).IonBeamSequence[0].IonControlPointSequence,
    )
    layers = beam.field.layers
    assert (len(layers), layers[0].energy_mev, len(layers[0].spots_mm)) == (34, 149.9, 448)
    assert (beam.metersets.sum(), beam.metersets[:448].sum()) == pytest.approx((497.3384, 119.5194))
    assert np.concatenate([layer.spots_mm.ravel() for layer in layers]).tolist() == [
        v for p in points[::2] for v in p.ScanSpotPositionMap
    ]
    assert "in 34 layers" in run("inspect", path.parent).stdout


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda beam: setattr(beam, "NumberOfBlocks", 1), "an aperture"),
        (lambda beam: setattr(beam, "RadiationType", "ION"), "ION in the scan mode"),
        (lambda beam: setattr(beam, "FinalCumulativeMetersetWeight", 1), "weights add up to"),
        (lambda beam: setattr(beam.IonControlPointSequence[0], "NominalBeamEnergy", 245), "245 MeV"),
        (lambda beam: setattr(beam.IonControlPointSequence[0], "TableTopPitchAngle", 2.0), "TableTopPitchAngle"),
    ],
)
def test_what_is_not_modelled_is_refused(exports, tmp_path, change, message):
    forms.edit([shutil.copy(exports / "proton/dicom/RP.dcm", tmp_path)], lambda plan: change(plan.IonBeamSequence[0]))
    with pytest.raises(rtocl.InputError, match=f"RP.dcm: .*{message}"):
        rtocl.recompute(exports / "patient", tmp_path / "RP.dcm")
