import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest

import rtocl
from rtocl._runtime import size_caps
from rtocl.dose.proton.engine import ProtonPencilBeam
from tests.helpers import run, write_protocol
from tests.io.dicom import forms


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def replacing(small_folder, tmp_path):
    """A command that replaces an earlier plan."""
    earlier = shutil.copytree(small_folder, tmp_path / "plan")
    limit = ("--model", "rp-quantec-2010", "--max-risk", "1")
    return [sys.executable, "-m", "rtocl", "adapt", earlier, *limit, "--out", earlier, "--force"]


def test_a_full_disk_leaves_the_earlier_plan(replacing, tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    before = contents(tmp_path)
    done = subprocess.run(replacing, preexec_fn=fill, capture_output=True, text=True, check=False)
    assert (done.returncode, "Free space" in done.stderr, "Traceback" in done.stderr) == (2, True, False)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_in_the_middle_of_writing_leaves_the_earlier_plan(replacing, tmp_path, number):
    def listen():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    before = contents(tmp_path)
    with subprocess.Popen(replacing, preexec_fn=listen, stderr=subprocess.PIPE, text=True) as process:
        while not any(tmp_path.glob(".plan.*/metrics.csv")) and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + number
    assert contents(tmp_path) == before


LOST_SIGNAL = """
import signal, sys, time
from rtocl._runtime.signals import end_on_signals

class Finalised:
    def __del__(self):
        signal.raise_signal(int(sys.argv[1]))

signal.signal(signal.SIGINT, signal.default_int_handler)
end_on_signals()
try:
    Finalised()
    for _ in range(500):
        time.sleep(0.01)
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_comes_within_a_finaliser_still_ends_the_command(number):
    ended = subprocess.run([sys.executable, "-c", LOST_SIGNAL, str(int(number))], capture_output=True, text=True)
    assert (ended.returncode, ended.stderr) == (128 + number, "")


def test_memory_is_estimated_before_the_matrix_is_built(small_patient, small_protocol, monkeypatch):
    monkeypatch.setattr(ProtonPencilBeam, "deposit", lambda *_: pytest.fail("the matrix was started"))
    monkeypatch.setattr(size_caps, "free_memory", lambda: 10**7)
    with pytest.raises(rtocl.InputError, match=r"beamlets on .* voxels needs about .* GB .* coarser --grid"):
        rtocl.plan(small_patient, small_protocol)
    monkeypatch.setattr(size_caps, "BEAMLETS", 10)
    with pytest.raises(rtocl.InputError, match="beamlets, and rtocl takes up to 10"):
        rtocl.plan(small_patient, small_protocol)


def test_the_estimate_is_of_the_true_size(lung1_002_plan, small_photon_plan):
    for matrix in (lung1_002_plan.case.matrix, small_photon_plan.case.matrix):
        voxels = matrix.values.sum(axis=1).nonzero()[0]
        assert 0.9 < matrix.engine.entries(matrix.fields, matrix.grid, voxels) / matrix.values.nnz < 3


def test_an_oversized_model_is_refused_unread(tmp_path):
    with (tmp_path / "model.json").open("wb") as file:
        file.truncate(size_caps.TEXT_BYTES + 1)
    result = run("models", tmp_path / "model.json")
    assert (result.exit_code, "rtocl takes up to 200,000,000" in result.stderr) == (2, True)


def test_names_stay_text_and_the_patient_stays_unnamed(small_dicom, tmp_path):
    name = "=$\\frac{1$[bold]\x1b[2J".replace("\\", "")
    folder = shutil.copytree(small_dicom, tmp_path / "Doe_Jane")
    forms.setting(folder.iterdir(), PatientName="Doe^Jane-Mary", PatientBirthDate="19431107")
    forms.edit([forms.structure_file(folder)], lambda d: forms.add_roi(d, name, forms.roi(d, "Heart").ContourSequence))
    (folder / "Doe_Jane.dcm").write_bytes(b"\0" * 128 + b"DICM\2\0\0\0UL\4")
    protocol = write_protocol(tmp_path, [f"{name} Dmean <= 60 Gy"])
    result = run("plan", folder, "--protocol", protocol, "--out", tmp_path / "plan")
    assert "=$frac{1$[bold]?[2J" in result.stdout
    assert "\x1b" not in result.output
    assert f"\n'{name},Dmean" in (tmp_path / "plan" / "metrics.csv").read_text()
    for path in (path for path in (tmp_path / "plan").iterdir() if path.is_file()):
        assert not any(secret in path.read_bytes() for secret in (b"Doe_", b"Doe^", b"Jane-Mary", b"19431107"))


def test_what_a_killed_run_staged_goes_on_the_next_run(replacing, small_folder, tmp_path):
    with subprocess.Popen(replacing, stderr=subprocess.DEVNULL) as process:
        while not any(tmp_path.glob(".plan.*/dicom")) and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGSTOP)
        rtocl.load_plan(small_folder).save(tmp_path / "beside")
        assert any(tmp_path.glob(".plan.*")), "the work of a run that is still there was removed"
        process.kill()
    rtocl.load_plan(small_folder).save(tmp_path / "other")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["beside", "other", "plan"]


def test_a_plan_that_a_killed_run_had_moved_aside_is_put_back(small_folder, small_plan, tmp_path):
    shutil.copytree(small_folder, tmp_path / ".plan.0123abcd.old")
    shutil.copytree(small_folder, tmp_path / ".plan.0123abcd.part")
    with pytest.raises(rtocl.InputError, match="exists already"):
        small_plan.save(tmp_path / "plan")
    assert [path.name for path in tmp_path.iterdir()] == ["plan"]


def test_a_file_managers_clutter_does_not_block_force(small_folder, small_plan, tmp_path):
    folder = shutil.copytree(small_folder, tmp_path / "plan")
    for name in ("Thumbs.db", "dicom/desktop.ini", "Desktop.ini", "._dose.png", ".DS_Store"):
        (folder / name).touch()
    small_plan.save(folder, force=True)
    (folder / "notes.txt").touch()
    with pytest.raises(rtocl.InputError, match=r"holds notes\.txt"):
        small_plan.save(folder, force=True)
