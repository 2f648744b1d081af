"""The options of planning are the same wherever a plan is made."""

import inspect
from dataclasses import fields

from typer.main import get_command

import rtocl
from rtocl._api.options import PlanOptions
from rtocl._runtime.flags import flag
from rtocl.cli import app
from tests.helpers import run

OPTIONS = {each.name for each in fields(PlanOptions)}


def lacking_flags(command):
    flags = {name for parameter in get_command(app).commands[command].params for name in parameter.opts}
    return {name for name in OPTIONS - {"matrix"} if flag(name) not in flags}


def test_each_function_has_every_option():
    assert OPTIONS - inspect.signature(rtocl.plan).parameters.keys() == set()
    assert OPTIONS - inspect.signature(rtocl.cohort).parameters.keys() == {"matrix"}


def test_each_command_has_every_option_that_its_baseline_takes():
    """The baseline that `adapt` and `sweep` make of a DICOM folder is its clinical dose."""
    assert lacking_flags("plan") == lacking_flags("cohort") == set()
    assert (lacking_flags("adapt"), lacking_flags("sweep")) == ({"beams"}, {"beams", "robust", "solver"})


def test_a_cohort_takes_gantry_angles(small_dicom, small_protocol, tmp_path):
    (tmp_path / "all.csv").write_text(f"dicom,patient\n{small_dicom},a\n")
    limit, options = ("--model", "rp-quantec-2010", "--max-risk", 0.9), ("--protocol", small_protocol, "--grid", 12)
    assert (
        run(
            "cohort", tmp_path / "all.csv", *limit, *options, "--gantry", "230,280", "--out", tmp_path / "out"
        ).exit_code
        == 0
    )
    assert rtocl.load_plan(tmp_path / "out/patients/a/baseline").summary()["gantry_deg"] == [230, 280]
