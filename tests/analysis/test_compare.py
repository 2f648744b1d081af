import json

import pytest

import rtocl
from tests.helpers import run


def test_a_list_of_a_plan_and_its_own_export_has_no_difference(small_plan, small_folder):
    model = rtocl.load_model("rp-quantec-2010")
    compared = rtocl.compare([small_plan, rtocl.load_treatment(small_folder / "dicom")], model)
    assert list(compared.risks[model.name].values()) == pytest.approx(
        2 * [*rtocl.predict_risk(model, small_plan)], 1e-3
    )
    assert not [each for each in compared.warnings if "another" in each]
    with pytest.raises(rtocl.InputError, match="load_plan or load_treatment"):
        rtocl.compare([small_plan, small_folder])


def test_a_dicom_folder_stands_for_its_dose(small_plan, small_folder, export, tmp_path):
    export.dose("RD", 0.5, [export.plan("HALF", 33, 33)])
    result = run("compare", small_folder, export.folder, "--out", tmp_path / "out")
    assert "another prescription" in result.stderr
    means = json.loads((tmp_path / "out/comparison.json").read_text())["metrics"]["Lungs-GTV"]["Dmean"]
    assert list(means.values()) == pytest.approx([export.whole_gy, export.whole_gy / 2], rel=0.002)


def test_inputs_that_one_of_two_models_lacks_are_named(small_folder):
    models = ("--model", "rp2-maragno-2024", "--model", "rp2-niezink-2023")
    result = run("compare", small_folder, small_folder / "dicom", *models, "--set", "age=70", "--set", "smoker=no")
    assert (result.exit_code, "fev1" in result.stderr, "age" in result.stderr.split()) == (2, True, False)
