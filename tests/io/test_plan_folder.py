import json
import shutil

import numpy as np
import pandas as pd
import pytest

import rtocl
from tests.helpers import APPELT


def test_a_saved_plan_adapts_like_the_original(small_plan, small_folder, tmp_path):
    model = rtocl.load_model("rp2-appelt-2014")
    risk = rtocl.adapt(small_plan, rtocl.RiskLimit(model, 1), context=APPELT).risks[0].risk
    limit = rtocl.RiskLimit(model, 0.97 * risk)
    loaded = rtocl.load_plan(small_folder)
    assert loaded.summary() == small_plan.summary()
    adapted = rtocl.adapt(loaded, limit, context=APPELT)
    assert adapted.objective == pytest.approx(rtocl.adapt(small_plan, limit, context=APPELT).objective, rel=1e-4)

    adapted.save(tmp_path / "adapted")
    assert rtocl.load_plan(tmp_path / "adapted").summary() == json.loads(
        (tmp_path / "adapted/summary.json").read_text()
    )
    table = pd.read_csv(tmp_path / "adapted/metrics.csv").set_index(["structure", "metric"])
    assert table.loc["Lungs-GTV", "V20"][["value", "baseline"]].tolist() == pytest.approx(
        [adapted.metric("Lungs-GTV", "V20"), small_plan.metric("Lungs-GTV", "V20")], abs=1e-4
    )


def test_the_summary_does_not_name_the_patient(small_folder):
    assert "Synthetic^Thorax" not in (small_folder / "summary.json").read_text()


def test_only_force_replaces_a_plan_and_never_other_files(small_plan, small_folder, tmp_path):
    folder = shutil.copytree(small_folder, tmp_path / "plan")
    (folder / "metrics.csv").write_text("old")
    with pytest.raises(rtocl.InputError, match="--force"):
        small_plan.save(folder)
    small_plan.save(folder, force=True)
    assert (folder / "metrics.csv").read_text() != "old"
    (folder / "dicom" / "notes.txt").write_text("mine")
    with pytest.raises(rtocl.InputError, match=r"notes\.txt"):
        small_plan.save(folder, force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["plan"]


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_earlier_plan(small_plan, small_folder, tmp_path, monkeypatch, failure):
    def fail(*arguments, **options):
        raise failure

    folder = shutil.copytree(small_folder, tmp_path / "plan")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises((rtocl.InputError, KeyboardInterrupt)):
        small_plan.save(folder, force=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("plan.json", lambda data: data.replace(b'"format": 3', b'"format": 99', 1), "Upgrade rtocl"),
        ("plan.json", lambda data: data.replace(b'"fields"', b'"other"'), "damaged"),
        ("plan.json", lambda data: data.replace(b'"spacing_mm": [8.0', b'"spacing_mm": [9.0'), "was changed"),
        ("plan.json", lambda data: data[:-9], "not valid JSON"),
        ("matrix.npz", lambda data: data[:-1000], "damaged"),
        ("patient.npz", lambda data: data[:5000] + b"flip" + data[5004:], "damaged"),
    ],
)
def test_a_damaged_or_newer_plan_is_refused(small_folder, tmp_path, name, change, message):
    path = shutil.copytree(small_folder, tmp_path / "plan") / "data" / name
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(rtocl.InputError, match=message):
        rtocl.load_plan(tmp_path / "plan")
