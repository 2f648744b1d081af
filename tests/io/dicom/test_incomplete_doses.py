"""No verdict rests on a dose that is known to be incomplete."""

import json

import pandas as pd
import pydicom
import pytest

import rtocl
from tests.helpers import remedy, run
from tests.io.dicom.exports import crop, gray, heights, set_gray

MODEL = rtocl.load_model("rp-quantec-2010")


@pytest.fixture
def scattered(export, small_dicom):
    """A dose with 3 Gy of scatter everywhere, as photons give; and its true mean in the lungs."""
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    export.edit("RD", lambda dose: set_gray(dose, gray(dose) + 3))
    export.add_ct(small_dicom)
    return export, export.whole_gy + 3


def near_target(dose):
    return abs(heights(dose) + 20) < 55


def with_zeros(dose):
    set_gray(dose, gray(dose) * near_target(dose)[:, None, None])


def cropped(dose):
    crop(dose, near_target(dose))


@pytest.mark.parametrize("form", ["cropped", "zeros", "one phase cropped"])
def test_a_risk_says_that_it_is_incomplete_and_brackets_the_truth(scattered, form):
    export, true_gy = scattered
    if form == "one phase cropped":
        whole = gray(pydicom.dcmread(export.folder / "RD.dcm"))
        for name, fractions in (("RD", 25), ("other", 8)):
            export.dose(name, 1, [export.plan("A" if name == "RD" else "B", fractions, 2 * fractions)])
            export.edit(name, lambda dose, share=fractions / 33: set_gray(dose, share * whole))
    export.edit("RD", with_zeros if form == "zeros" else cropped)
    result = export.run("--rtdose", "all")
    low, high = (float(result.stderr.partition(word)[2].split()[0]) for word in ("between ", "and about "))
    assert low + 0.3 < true_gy < high + 0.06
    assert "(from an incomplete dose)" in result.stdout
    assert json.loads(export.run("--rtdose", "all", "--json").stdout)["incomplete"]


def test_no_command_gives_a_verdict(scattered, small_plan, tmp_path):
    export, _ = scattered
    export.edit("RD", cropped)
    rtocl.plan(treatment := rtocl.load_treatment(export.folder), grid_mm=10).save(tmp_path / "baseline")
    baseline = rtocl.load_plan(tmp_path / "baseline")
    for verdict in (
        lambda: rtocl.adapt(baseline, rtocl.RiskLimit(MODEL, 0.5)),
        lambda: rtocl.sweep(baseline, MODEL),
        lambda: rtocl.explain(baseline, MODEL, 0.5),
        lambda: rtocl.compare([baseline, small_plan], MODEL),
        lambda: rtocl.compare([treatment, small_plan], MODEL),
    ):
        with pytest.raises(rtocl.InputError, match=r"of Lungs-GTV lies outside the dose grid.* --accept grid"):
            verdict()
    goals = {goal.goal.split(" <=")[0]: goal for goal in baseline.protocol_goals}
    assert (goals["Lungs-GTV Dmean"].met, bool(goals["Lungs-GTV Dmean"].unknown)) == (False, True)
    assert goals["SpinalCord Dmax"].met
    assert "not known" in str(baseline)


def test_an_accepted_grid_still_gives_no_all_clear(scattered, tmp_path):
    export, _ = scattered
    export.edit("RD", with_zeros)
    command = (
        "adapt",
        export.folder,
        "--model",
        MODEL.name,
        "--max-risk",
        0.5,
        "--grid",
        10,
        "--out",
        tmp_path / "out",
    )
    result = run(*command, *remedy(run(*command), "--accept"))
    assert result.exit_code == 0
    for text in (result.stdout, (tmp_path / "out/report.html").read_text()):
        assert ("is not known, as it lacks" in text, "within the limit" in text) == (True, False)


@pytest.mark.parametrize(
    ("form", "words"),
    [("plan", "another plan has no dose"), ("dose", "another dose is left out"), ("physical", "it lacks the RBE")],
)
def test_a_course_that_may_lack_a_part_gets_no_all_clear(scattered, form, words):
    export, _ = scattered
    if form == "physical":
        export.edit("RD", lambda dose: setattr(dose, "DoseType", "PHYSICAL"))
    elif (boost := export.plan("BOOST", 5, 10)) and form == "dose":
        export.dose("boost", 10 / 66, [boost])
    baseline = rtocl.plan(rtocl.load_treatment(export.folder, doses=1), grid_mm=12)
    text = str(rtocl.adapt(baseline, rtocl.RiskLimit(MODEL, 0.5)))
    assert (words in text, "Nothing needs to change" in text) == (True, False)


def test_a_grid_that_ends_where_the_dose_does_is_complete(export, small_dicom):
    export.dose("RD", 1, [export.plan("A", 33, 66)])
    export.edit("RD", lambda dose: crop(dose, gray(dose).max(axis=(1, 2)) > 0.02))
    treatment = rtocl.load_treatment(export.add_ct(small_dicom))
    assert treatment.uncovered(["Lungs-GTV"])
    assert "Nothing needs to change" in str(rtocl.adapt(rtocl.plan(treatment, grid_mm=12), rtocl.RiskLimit(MODEL, 0.5)))


def test_an_incomplete_feature_stays_out_of_a_training_table(scattered, tmp_path):
    export, _ = scattered
    export.edit("RD", cropped)
    command = ("features", export.folder.parent, "--out", tmp_path / "out.csv", "--force")
    result = run(*command)
    row = pd.read_csv(tmp_path / "out.csv").iloc[0]
    assert (pd.isna(row.mld), row.v20 > 0) == (True, True)
    run(*command, *remedy(result, "--accept"))
    assert pd.read_csv(tmp_path / "out.csv").mld[0] > 0
