"""A message says what is so, and comes before the work that it would waste."""

import json
import resource
import shlex
import shutil
import subprocess
import sys

import pytest
from typer.main import get_command

import rtocl
from rtocl.cli import app
from rtocl.dose.proton.engine import ProtonPencilBeam
from tests.helpers import run


def test_tumour_control_is_no_risk(small_folder):
    result = run("risk", "tcp-lung-martel-1999", small_folder)
    assert "probability of local tumour control" in result.stdout.lower()
    assert "risk" not in result.stdout.lower()


def test_the_fractions_of_two_plans_are_not_called_unknown(export):
    export.dose("a", 0.7, [export.plan("A", 35)])
    export.dose("b", 0.3, [export.plan("B", 35)])
    result = run("risk", "rp-lkb-seppenwoolde-2003", export.folder, "--rtdose", "all")
    assert ("on the same days, in 35 fractions" in result.stderr, "give no number" in result.stderr) == (True, False)


@pytest.mark.parametrize("name", get_command(app).commands)
def test_a_flag_shows_no_type(name):
    assert "<bool" not in run(name, "--help").stdout.lower()


def test_the_repeat_command_of_a_typed_model_runs_as_printed(small_folder, small_plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "paper.toml").write_text(
        'name = "Smith"\nrisk = "logistic(-3 + 0.1 * mld)"\n[dose]\nmld = "Lungs-GTV:Dmean"\n'
    )
    limit = 0.98 * rtocl.predict_risk(rtocl.load_model("paper.toml"), small_plan)[0]
    shutil.copytree(small_folder, "step1")
    assert run("adapt", "step1", "--model", "paper.toml", "--max-risk", limit, "--out", "first").exit_code == 0
    rtocl.load_plan("first").save("again")
    line = json.loads((tmp_path / "again/summary.json").read_text())["commands"][-1]
    assert run(*shlex.split(line)[1:]).exit_code == 0
    assert rtocl.load_plan("step2").risks[0].risk == pytest.approx(rtocl.load_plan("first").risks[0].risk, rel=1e-3)


def test_a_place_that_cannot_be_written_is_refused_before_the_dose(small_dicom, tmp_path, monkeypatch):
    """No user can write a name this long, and root can write to a read-only folder."""
    monkeypatch.setattr(ProtonPencilBeam, "deposit", lambda *_: pytest.fail("the matrix was started"))
    result = run("plan", small_dicom, "--out", tmp_path / ("x" * 250))
    assert (result.exit_code, "cannot be written" in result.stderr) == (2, True)


def test_too_fine_a_grid_is_refused_first_under_a_limit_of_memory(small_dicom, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (5 << 30, 5 << 30))

    command = [sys.executable, "-m", "rtocl", "plan", small_dicom, "--delivery", "vmat", "--grid", "1"]
    done = subprocess.run([*command, "--out", tmp_path], preexec_fn=limit, capture_output=True, text=True, check=False)
    assert (done.returncode, "needs about" in done.stderr, "coarser --grid" in done.stderr) == (2, True, True)
