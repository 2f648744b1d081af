"""What a release stored must open in every later one. The fixtures are synthetic, and never written again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pydicom
import pytest

import rtocl
from rtocl.io.machine_file import load_linac
from rtocl.io.protocol_file import read_protocol

STORED = Path(__file__).parents[1] / "fixtures" / "format1"
FORMAT_2 = ("clinical", "imrt", "vmat", "limited-spots")
FORMAT_3 = ("own-leaves-given", "own-spots", "vmat")


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {key: leaf for name, each in items for key, leaf in leaves(each, (*path, name)).items()}


LATER = [*(f"../format2/{name}" for name in FORMAT_2), *(f"../format3/{name}" for name in FORMAT_3)]


@pytest.mark.parametrize("name", ["proton-adapted", "photon-baseline", *LATER])
def test_a_plan_opens_whole(name, tmp_path):
    plan, summary = rtocl.load_plan(STORED / name), json.loads((STORED / name / "summary.json").read_text())
    stored, now = leaves(summary | {"rtocl": rtocl.__version__, "caveats": []}), leaves(plan.summary())
    for key, value in stored.items():
        assert now[key] == (pytest.approx(value, rel=1e-4, abs=1e-3) if isinstance(value, float) else value), key
    dose = pydicom.dcmread(STORED / name / "dicom" / "RD.dcm")
    assert np.abs(dose.pixel_array * dose.DoseGridScaling - plan.remaining_dose.values).max() < 0.002

    model = rtocl.load_model("rp-quantec-2010")
    limit = model.predict({"mld": (0.998 if plan.case.earlier else 0.98) * plan.metric("Lungs-GTV", "Dmean")})[0]
    rtocl.adapt(plan, rtocl.RiskLimit(model, limit)).save(tmp_path / "again")
    again = rtocl.load_plan(tmp_path / "again")
    assert [each.risk <= each.max_risk for each in again.risks] == [True] * len(
        {model.name, *(each.model.name for each in plan.risks)}
    )
    assert again.baseline_metrics["PTV"] == pytest.approx(
        summary.get("baseline_metrics", summary["metrics"])["PTV"], rel=1e-4
    )


def test_a_model_predicts_what_scikit_learn_did():
    model, table = rtocl.load_model(STORED / "model.json"), pd.read_csv(STORED / "predictions.csv")
    assert model.predict(table) == pytest.approx(table.risk.to_numpy(), abs=1e-9)
    assert (model.simulated, str(model.dose["mhd"]), "age" in model.ranges) == (True, "Heart:Dmean:cGy", True)


def test_a_protocol_is_that_of_its_plan():
    assert read_protocol(STORED / "protocol.toml") == rtocl.load_plan(STORED / "proton-adapted").case.protocol


def test_a_linac_is_that_of_its_plan():
    folder = STORED.with_name("format3")
    assert load_linac(folder / "linac.toml") == rtocl.load_plan(folder / "vmat").case.technique.engine.machine
