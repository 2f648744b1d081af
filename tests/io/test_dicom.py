import shutil

import numpy as np
import pydicom
import pytest

import rtocl
from rtocl.dose.evaluator import Evaluator
from rtocl.dose.metrics import Feature, Metric
from rtocl.io.dicom.volumes import read_dose
from tests.helpers import file_of


@pytest.fixture
def folder(small_dicom, tmp_path):
    return shutil.copytree(small_dicom, tmp_path / "patient")


def edit(paths, change):
    for path in paths:
        dataset = pydicom.dcmread(path)
        change(dataset)
        dataset.save_as(path)


def test_file_names_folders_and_stray_files_do_not_matter(folder, small_patient):
    (folder / "deep").mkdir()
    paths = sorted(folder.glob("*.dcm"))
    for number, path in zip(np.random.default_rng(0).permutation(len(paths)), paths, strict=True):
        path.rename(folder / "deep" / f"IM{number}")
    shutil.copy(folder / "deep" / "IM3", folder / "copy")
    (folder / "notes.txt").write_text("not DICOM")
    patient = rtocl.load_patient(folder)
    assert patient.ct.grid == small_patient.ct.grid
    assert np.array_equal(patient.ct.values, small_patient.ct.values)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("flip_x", [False, True])
@pytest.mark.parametrize("flip_y", [False, True])
def test_every_axial_orientation_gives_the_same_ct(folder, small_patient, transposed, flip_x, flip_y):
    def turn(dataset):
        pixels, corner = dataset.pixel_array, list(dataset.ImagePositionPatient)
        x, y = [1, 0, 0], [0, 1, 0]
        if flip_x:
            pixels, x, corner[0] = pixels[:, ::-1], [-1, 0, 0], corner[0] + 4 * (pixels.shape[1] - 1)
        if flip_y:
            pixels, y, corner[1] = pixels[::-1], [0, -1, 0], corner[1] + 4 * (pixels.shape[0] - 1)
        pixels, dataset.ImageOrientationPatient = (pixels.T, y + x) if transposed else (pixels, x + y)
        dataset.Rows, dataset.Columns = pixels.shape
        dataset.ImagePositionPatient, dataset.PixelData = corner, pixels.tobytes()

    edit(folder.glob("*CT*"), turn)
    ct = rtocl.load_patient(folder).ct
    assert ct.grid == small_patient.ct.grid
    assert np.array_equal(ct.values, small_patient.ct.values)


def second_structure_set(folder):
    shutil.copy(folder / "synthetic-RS.dcm", folder / "other.dcm")
    edit([folder / "other.dcm"], lambda dataset: setattr(dataset, "SOPInstanceUID", "1.2.3"))


def cut_short(folder):
    path = folder / "synthetic-CT010.dcm"
    path.write_bytes(path.read_bytes()[:5000])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "synthetic-RS.dcm").unlink(), r"no structure set \(found 48 CT\)"),
        (lambda folder: (folder / "synthetic-CT010.dcm").unlink(), "missing, repeated or unevenly spaced"),
        (lambda f: edit(f.glob("*CT*"), lambda d: setattr(d, "FrameOfReferenceUID", "1.2")), "frames of reference"),
        (
            lambda f: edit(f.glob("*CT*"), lambda d: setattr(d, "ImageOrientationPatient", [1, 0, 0, 0, 0.95, 0.31])),
            "gantry tilt",
        ),
        (second_structure_set, "2 structure sets"),
        (cut_short, "CT010.dcm: cannot be read"),
        (shutil.rmtree, "no such folder"),
    ],
)
def test_unusable_folders_are_refused_with_the_cause(folder, damage, message):
    damage(folder)
    with pytest.raises(rtocl.InputError, match=message) as caught:
        rtocl.load_patient(folder)
    assert str(folder) in str(caught.value)


@pytest.mark.parametrize(("name", "expected"), [("lung1_001", 8.0), ("lung1_002", 19.1)])
def test_the_clinical_mean_lung_dose(real_dicom, name, expected):
    patient = rtocl.load_patient(real_dicom(name))
    dose = read_dose(pydicom.dcmread(file_of(real_dicom(name), "RTDOSE")))
    mean = Evaluator(patient.structures, dose.grid).measure(Feature("Lungs-GTV", Metric("Dmean")), dose)
    assert mean == pytest.approx(expected, abs=0.05)


def test_exports_join_the_patients_study_and_say_research(small_dicom, small_folder, small_plan):
    ct = pydicom.dcmread(small_dicom / "synthetic-CT001.dcm")
    structures, dose = (pydicom.dcmread(small_folder / "dicom" / name) for name in ("RS.dcm", "RD.dcm"))
    for dataset in (structures, dose):
        assert [dataset[key] == ct[key] for key in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID")] == [
            True
        ] * 3
        assert "not a medical device" in dataset.SeriesDescription
    assert [roi.ROIName for roi in structures.StructureSetROISequence] == small_plan.structures
    assert dose.pixel_array * dose.DoseGridScaling == pytest.approx(small_plan.dose.values, abs=0.001)
    assert tuple(dose.ImagePositionPatient) == small_plan.dose.grid.origin_mm
