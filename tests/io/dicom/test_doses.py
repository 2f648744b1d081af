import csv
import json
import re
import shutil

import numpy as np
import pandas as pd
import pydicom
import pytest
import shapely
from pydicom import uid

import rtocl
from rtocl.io.dicom.elements import item
from tests.helpers import run
from tests.io.dicom import forms

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the dose grid")


@pytest.fixture
def folder(small_folder, tmp_path):
    return shutil.copytree(small_folder / "dicom", tmp_path / "treated")


def measured(subject):
    return [subject.metric(*feature) for feature in (("PTV", "D95"), ("Lungs-GTV", "V20"), ("Heart", "Dmean"))]


def oriented(position):
    def change(dataset):
        forms.turn(dataset, position)
        if position.startswith("FF"):  # the frames' normal points to the feet
            dataset.GridFrameOffsetVector = [-offset for offset in dataset.GridFrameOffsetVector]

    return change


def absolute(dataset):
    dataset.GridFrameOffsetVector = [dataset.ImagePositionPatient[2] + z for z in dataset.GridFrameOffsetVector]


def descending(dataset):
    forms.set_pixels(dataset, dataset.pixel_array[::-1])
    dataset.ImagePositionPatient[2] += dataset.GridFrameOffsetVector[-1]
    dataset.GridFrameOffsetVector = [-offset for offset in dataset.GridFrameOffsetVector]


def finer_in_the_middle(dataset):
    pixels, offsets, k = dataset.pixel_array, list(dataset.GridFrameOffsetVector), dataset.NumberOfFrames // 2
    forms.set_pixels(dataset, np.insert(pixels, k, pixels[k - 1 : k + 1].mean(axis=0), axis=0))
    dataset.GridFrameOffsetVector, dataset.NumberOfFrames = sorted([*offsets, offsets[k] - 4]), len(offsets) + 1


def in_32_bits(dataset):
    dataset.PixelData, dataset.DoseGridScaling = (
        (dataset.pixel_array * np.uint32(1000)).tobytes(),
        f"{dataset.DoseGridScaling / 1000:.8e}",
    )
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 32, 32, 31


FORMS = {
    **{position: oriented(position) for position in forms.ORIENTATIONS},
    **{change.__name__: change for change in (absolute, descending, finer_in_the_middle, in_32_bits)},
    "feet first and absolute": lambda dataset: forms.turn(dataset, "FFS") or absolute(dataset),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_dose(folder, small_plan, form):
    forms.edit([folder / "RD.dcm"], FORMS[form])
    assert measured(rtocl.load_treatment(folder)) == pytest.approx(measured(small_plan), abs=0.01)


def split_by_beam(folder):
    """Equal parts for all beams, the last on a smaller grid. Returns their files."""
    beams, paths = len(pydicom.dcmread(folder / "RP.dcm").IonBeamSequence), []
    for number in range(1, beams + 1):
        dose = pydicom.dcmread(folder / "RD.dcm")
        dose.SOPInstanceUID, dose.DoseSummationType = uid.generate_uid(), "BEAM"
        dose.DoseGridScaling = f"{dose.DoseGridScaling / beams:.8e}"
        group = item(ReferencedFractionGroupNumber=1, ReferencedBeamSequence=[item(ReferencedBeamNumber=number)])
        dose.ReferencedRTPlanSequence[0].ReferencedFractionGroupSequence = [group]
        if number == beams:
            forms.set_pixels(dose, dose.pixel_array[:, :, :-3])
        dose.save_as(path := folder / f"beam{number}.dcm")
        paths.append(path)
    return paths


def test_the_doses_of_beams_are_summed_once_and_only_if_all_are_there(folder, small_plan):
    paths, expected = split_by_beam(folder), pytest.approx(measured(small_plan), abs=0.01)
    assert measured(rtocl.load_treatment(folder)) == expected
    (folder / "RD.dcm").unlink()
    shutil.copy(paths[0], folder / "copy")
    treatment = rtocl.load_treatment(folder)
    assert (measured(treatment), any("part of a course" in each for each in treatment.warnings)) == (expected, False)
    assert rtocl.dvh(folder / "RS.dcm", folder)["PTV"]["D95"] == pytest.approx(measured(small_plan)[0], abs=0.01)
    forms.setting([folder / "copy"], SOPInstanceUID="1.2.3")
    with pytest.raises(rtocl.InputError, match="has two doses"):
        rtocl.load_treatment(folder)
    for path in (folder / "copy", paths[1]):
        path.unlink()
    with pytest.raises(rtocl.InputError, match="beam 2 is missing"):
        rtocl.load_treatment(folder)


def test_several_plans_doses_are_listed_and_summed_on_request(folder, small_plan):
    link = item(ReferencedSOPClassUID=uid.RTIonPlanStorage, ReferencedSOPInstanceUID="1.2.4")
    forms.setting(
        [shutil.copy(folder / "RD.dcm", folder / "boost.dcm")], SOPInstanceUID="1.2.3", ReferencedRTPlanSequence=[link]
    )
    result = run("risk", "rp-quantec-2010", folder)
    assert (result.exit_code, "--rtdose NUMBER:\n  1: " in result.stderr) == (2, True)
    with pytest.raises(rtocl.InputError, match="two plans for the same course"):
        rtocl.load_treatment(folder, doses=[1, "boost.dcm"])
    both = rtocl.load_treatment(folder, doses=[1, "boost.dcm"], accept=["parts"])
    assert both.metric("PTV", "D95") == pytest.approx(2 * small_plan.metric("PTV", "D95"), abs=0.01)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"DoseUnits": "RELATIVE"}, "RELATIVE units"),
        ({"DoseGridScaling": 0.1}, "looks like cGy"),
        ({"FrameOfReferenceUID": "1.2"}, "different frames of reference"),
        ({"GridFrameOffsetVector": [7, 15]}, "position is unclear"),
    ],
)
def test_an_unclear_dose_is_refused(folder, values, message):
    forms.setting([folder / "RD.dcm"], **values)
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.load_treatment(folder)


def test_a_risk_says_how_much_of_the_lung_the_grid_misses(folder, small_plan):
    def crop(dataset):
        columns = int(np.searchsorted(small_plan.dose.grid.axis(0), 0))
        forms.set_pixels(dataset, dataset.pixel_array[:, :, :columns])

    forms.edit([folder / "RD.dcm"], crop)
    lung = small_plan.case.patient.structures["Lungs-GTV"]
    left = sum(s.outline.intersection(shapely.box(0, -999, 999, 999)).area for s in lung.slabs) / sum(
        s.outline.area for s in lung.slabs
    )
    assert (
        f"{100 * left:.0f}"
        == f"{float(re.search(r'([0-9.]+)% of .?Lungs-GTV', run('risk', 'rp-quantec-2010', folder).stderr)[1]):.0f}"
    )


@pytest.mark.parametrize(("name", "mld"), [("lung1_001", 8.0), ("lung1_002", 19.1)])
def test_the_risk_of_a_clinical_dose(real_dicom, name, mld):
    risk = json.loads(run("risk", "rp-quantec-2010", real_dicom(name), "--json").stdout)["risk"]
    assert (np.log(risk / (1 - risk)) + 3.87) / 0.126 == pytest.approx(mld, abs=0.05)


@pytest.mark.filterwarnings("ignore:.*part of a course")
def test_at_most_six_of_nelmss_240_values_are_off_by_three_percent(real_dicom):
    folder, metrics, errors = real_dicom("nelms2015"), ["Volume", "Dmean", "D95", "D5"], []
    with (folder / "analytic.csv").open() as file:
        for row in csv.DictReader(file):
            (found,) = rtocl.dvh(folder / row["structure_file"], folder / row["dose_file"], metrics=metrics).values()
            errors += [found[metric] / float(row[metric]) - 1 for metric in metrics]
    assert len(errors) == 240
    assert np.sum(np.abs(errors) > 0.03) <= 6


def test_volumes_and_dvhs_agree_with_a_planning_systems_own(real_dicom):
    """Eclipse ends a structure sooner than half a slice past its last contour, so those under 1 cc are left out."""
    folder = real_dicom("dicompyler_breast")
    names = {each.ROINumber: each.ROIName for each in pydicom.dcmread(folder / "rtss.dcm").StructureSetROISequence}
    ours, compared = (
        rtocl.dvh(folder / "rtss.dcm", folder / "rtdose.dcm", metrics=["Volume", "Dmean", "D95", "D50", "D5"]),
        0,
    )
    for stored in pydicom.dcmread(folder / "rtdose.dcm").DVHSequence:
        name = names[stored.DVHReferencedROISequence[0].ReferencedROINumber]
        widths, cc = np.reshape(stored.DVHData, (-1, 2)).astype(float).T
        if cc[0] > 1 and name != "BODY":
            gy, (volume, *doses) = np.cumsum(widths) - widths[0], ours[name].values()
            assert volume == pytest.approx(cc[0], rel=0.035)
            theirs = [np.trapezoid(cc, gy) / cc[0], *np.interp(-cc[0] * np.array([0.95, 0.5, 0.05]), -cc, gy)]
            assert doses == pytest.approx(theirs, abs=0.15)
            compared += 1
    assert compared == 5


def test_features_make_the_table_that_training_takes(folder, small_plan, tmp_path):
    cohort, scales = tmp_path / "cohort", np.linspace(0.6, 1.2, 3)
    for number, scale in enumerate(scales):
        forms.edit(
            [shutil.copytree(folder, cohort / f"00{number}") / "RD.dcm"],
            lambda d, s=scale: setattr(d, "DoseGridScaling", f"{d.DoseGridScaling * s:.6e}"),
        )
    shutil.make_archive(cohort / "002", "zip", cohort / "002")
    shutil.rmtree(cohort / "002")
    (cohort / "empty").mkdir()
    (tmp_path / "outcomes.csv").write_text("ID;RP2;Alter\n2;ja;61,5\n0;nein;70\n1;nein;55\n9;ja;80\n")
    options = (
        "--dose",
        "mld=lungs-gtv:Dmean:cGy",
        "--dose",
        "t=Thyroid:Dmean",
        "--clinical",
        tmp_path / "outcomes.csv",
    )
    result = run("features", cohort, *options, "--accept", "prescription", "--out", tmp_path / "table.csv")
    table = pd.read_csv(tmp_path / "table.csv", dtype={"patient": str}).set_index("patient")
    assert table["mld"].tolist() == pytest.approx(
        [*(100 * scales * small_plan.metric("Lungs-GTV", "Dmean")), np.nan], rel=1e-4, nan_ok=True
    )
    assert table.loc["002", ["RP2", "Alter", "data_source"]].tolist() == ["ja", 61.5, "simulated"]
    for said in ("empty has no features", "there is no Thyroid", "1 row(s) of"):
        assert said in result.stderr
    model = rtocl.load_model("rp-quantec-2010")
    with pytest.warns(UserWarning, match="synthetic|empty"):
        plain = rtocl.features(cohort, accept=["prescription"]).dropna(subset="mld")
    in_gy = round(table["mld"]["001"] / 100, 4)  # a table has four decimals in its own unit
    assert rtocl.predict_risk(model, plain)[1] == pytest.approx(model.predict({"mld": [in_gy]})[0])


def test_the_option_that_a_question_offers_works_on_a_saved_plan(export, small_dicom, small_plan, tmp_path):
    slices = int(np.searchsorted(small_plan.dose.grid.axis(2), small_plan.case.patient.treated.bounds_mm[1][2])) + 1

    def crop(dataset):
        pixels = np.maximum(dataset.pixel_array, round(10 / dataset.DoseGridScaling))
        pixels[slices:] = 0
        forms.set_pixels(dataset, pixels)

    export.dose("RD", 1, [export.plan("A", 33, 66)])
    export.edit("RD", crop)
    rtocl.plan(rtocl.load_treatment(export.add_ct(small_dicom)), grid_mm=12).save(tmp_path / "plan")
    command = ("adapt", tmp_path / "plan", "--model", "rp-quantec-2010", "--max-risk", 0.9, "--out", tmp_path / "out")
    asked, accepted = run(*command), run(*command, "--accept", "grid")
    assert (asked.exit_code, "--accept grid" in asked.stderr, accepted.exit_code) == (2, True, 0)
    assert "Whether the course keeps the limit is not known" in accepted.stdout
    assert "--accept grid" in rtocl.load_plan(tmp_path / "out").commands[-1]
