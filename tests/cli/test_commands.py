import json
import subprocess
import sys

import pytest

from tests.helpers import run, write_protocol


def test_the_demo_repeats_the_study(tmp_path):
    result = run("demo", "--out", tmp_path)
    assert result.exit_code == 0
    assert "for this patient: Lungs-GTV Dmean <= 16.80 Gy" in result.stdout
    assert "synthetic" in result.stderr
    summary = json.loads((tmp_path / "adapted/summary.json").read_text())
    assert (summary["risks"][0]["baseline"], summary["risks"][0]["risk"]) == (0.95, 0.42)
    assert 16.70 <= summary["metrics"]["Lungs-GTV"]["Dmean"] <= 16.80
    assert all(goal["met"] for goal in summary["goals"])
    assert 2943 <= summary["beamlets"] <= 6578
    assert 7108 <= summary["metrics"]["PTV"]["Volume"] / 0.125 <= 11293
    assert {path.name for path in (tmp_path / "adapted").glob("*.png")} == {
        "dvh.png",
        "dose.png",
        "dose_difference.png",
    }
    assert run("demo", "--out", tmp_path).exit_code == 2


def test_plan_prints_the_mapping_and_takes_overrides(small_dicom, small_protocol, tmp_path):
    options = ["--structure", "Esophagus=Heart", "--gantry", "180,270", "--grid", 10]
    result = run("plan", small_dicom, "--protocol", small_protocol, *options, "--out", tmp_path / "plan")
    assert result.exit_code == 0
    assert "'Lung L' + 'Lung R'" in result.stdout
    assert "derived: GTV plus 10 mm" in result.stdout
    summary = json.loads((tmp_path / "plan/summary.json").read_text())
    assert (summary["gantry_deg"], summary["grid_mm"]) == ([180, 270], 10)
    assert summary["metrics"]["Esophagus"] == summary["metrics"]["Heart"]


def test_dvh_repeats_the_summary(small_folder):
    result = run("dvh", small_folder / "dicom/RS.dcm", small_folder / "dicom/RD.dcm", "--metric", "D95", "--json")
    summary = json.loads((small_folder / "summary.json").read_text())
    expected = {name: {"D95": pytest.approx(row["D95"], abs=0.01)} for name, row in summary["metrics"].items()}
    assert json.loads(result.stdout) == expected


def test_set_overrides_the_context_file_and_an_unchanged_plan_says_so(small_folder, tmp_path):
    (tmp_path / "context.toml").write_text("age = 50\nsmoker = true\n")
    options = ["--model", "rp2-niezink-2023", "--max-risk", 0.5, "--context", tmp_path / "context.toml"]
    result = run("adapt", small_folder, *options, "--set", "age=70", "--out", tmp_path / "adapted")
    assert "age 70 years, smoker yes" in result.stdout
    assert "is unchanged" in result.stdout


def test_requests_that_no_plan_meets_exit_with_3(small_dicom, small_folder, tmp_path):
    result = run("adapt", small_folder, "--model", "rp-quantec-2010", "--max-risk", 0.001, "--out", tmp_path / "a")
    assert (result.exit_code, result.stdout) == (3, "")
    assert "lowest reachable risk" in result.stderr
    protocol = write_protocol(tmp_path, ["GTV Dmean >= 60 Gy", "PTV Dmax <= 50 Gy"])
    assert run("plan", small_dicom, "--protocol", protocol, "--out", tmp_path / "b").exit_code == 3
    assert [path.name for path in tmp_path.iterdir()] == [protocol.name]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan {dicom} --protocol nslc", "did you mean 'nsclc'"),
        ("plan {dicom} --gantry 0/90", "--gantry 180,225,270"),
        ("plan {dicom} --gantry 400", "IEC 61217"),
        ("plan {dicom} --structure GTV", "GTV=GTV-1"),
        ("plan {dicom} --structure GVT=Heart", "did you mean 'GTV'"),
        ("plan {dicom} --solver cplex", "native, clarabel, gurobi"),
        ("plan {dicom} --engine nothing", "Available"),
        ("plan {plan}", "no CT slices"),
        ("adapt {dicom} --model rp-quantec-2010 --max-risk 0.1", "make a plan with rtocl plan"),
        ("adapt {plan} --model rp-quantec --max-risk 0.1", "did you mean 'rp-quantec-2010'"),
        ("adapt {plan} --model rp-quantec-2010 --max-risk 20", "give 0.2"),
        ("adapt {plan} --model rp-quantec-2010 --max-risk 0.1 --max-risk 0.2", "in pairs"),
        ("adapt {plan} --model rp2-appelt-2014 --max-risk 0.1", "never | former | current"),
    ],
)
def test_bad_input_exits_with_2_and_a_remedy(small_dicom, small_folder, tmp_path, command, message):
    arguments = [word.format(dicom=small_dicom, plan=small_folder) for word in command.split()]
    result = run(*arguments, "--out", tmp_path / "out")
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
    assert not list(tmp_path.iterdir())


def test_dvh_with_swapped_files_says_so(small_folder):
    result = run("dvh", small_folder / "dicom/RD.dcm", small_folder / "dicom/RS.dcm")
    assert result.exit_code == 2
    assert "RD.dcm: this file is of modality RTDOSE" in result.stderr


def test_models_lists_and_describes():
    assert "rp2-appelt-2014" in run("models").stdout
    assert "AUC of 0.66" in run("models", "rp2-maragno-2024").stdout


def test_help_loads_no_numerical_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rtocl", "--help"], capture_output=True, text=True
    )
    assert "adapt" in result.stdout
    assert "numpy" not in result.stderr
