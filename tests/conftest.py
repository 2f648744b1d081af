import os
import shutil
import tarfile
from pathlib import Path

import pydicom
import pytest
from hypothesis import settings

import rtocl
from rtocl.dose.mcsquare.installation import NotInstalledError, find_program
from rtocl.dose.mcsquare.machine_text import beam_model_text
from rtocl.dose.photon import monte_carlo
from rtocl.dose.proton.machine import GENERIC_MACHINE
from rtocl.io.dicom.write import write_synthetic_patient
from rtocl.patient.synthetic import make_thorax
from tests.helpers import MANUAL_PLAN, MANUAL_THORAX, ROOT, SMALL_THORAX, lacks, run, write_protocol
from tests.io.dicom.exports import Export

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
# pyRadMC's usual model of electron scattering takes minutes to tabulate on a fresh machine.
monte_carlo.SCATTERING = "gaussian"


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("RTOCL_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        lacks(f"no real data at {folder}; set RTOCL_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def mcsquare():
    """The folder of OpenTPS's Monte Carlo program."""
    try:
        return find_program().parent
    except NotInstalledError as error:
        lacks(str(error))


@pytest.fixture(scope="session")
def real_dicom(real_data, tmp_path_factory):
    """Unpacks an archive of real DICOM files, once."""
    cache = tmp_path_factory.mktemp("dicom")

    def unpack(name):
        if not (cache / name).exists():
            with tarfile.open(real_data / "dicom" / f"{name}.tar.xz") as archive:
                archive.extractall(cache, filter="data")
        return cache / name

    return unpack


@pytest.fixture(scope="session")
def small_dicom(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    write_synthetic_patient(*make_thorax(SMALL_THORAX), folder)
    return folder


@pytest.fixture(scope="session")
def small_patient(small_dicom):
    return rtocl.load_patient(small_dicom)


@pytest.fixture(scope="session")
def small_protocol(tmp_path_factory):
    goals = ["PTV D95 >= 55 Gy", "Body Dmax <= 74 Gy", "SpinalCord Dmax <= 50 Gy"]
    return write_protocol(tmp_path_factory.mktemp("protocol"), goals)


@pytest.fixture(scope="session")
def small_plan(small_patient, small_protocol):
    return rtocl.plan(small_patient, small_protocol)


@pytest.fixture(scope="session")
def small_photon_plan(small_patient, tmp_path_factory):
    goals = ["PTV D95 >= 55 Gy", "Body Dmax <= 74 Gy"]
    protocol = write_protocol(tmp_path_factory.mktemp("protocol"), goals, gantry=(0, 180, 240, 300))
    return rtocl.plan(small_patient, protocol, modality="photon")


@pytest.fixture(scope="session")
def small_folder(small_plan, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plans") / "baseline"
    small_plan.save(folder)
    return folder


@pytest.fixture
def export(small_folder, small_plan, tmp_path):
    return Export(small_folder / "dicom", tmp_path / "cohort" / "007", small_plan.metric("Lungs-GTV", "Dmean"))


@pytest.fixture(scope="session")
def lung1_002_plan(real_dicom):
    return rtocl.plan(rtocl.load_patient(real_dicom("lung1_002")))


@pytest.fixture(scope="session")
def prepared(tmp_path_factory):
    """A checkout with the files that the examples take a user to have."""
    root = tmp_path_factory.mktemp("manual")
    (root / "patients/lung").mkdir(parents=True)
    for path in ROOT.glob("patients/*.example.*"):
        shutil.copy(path, root / "patients")
    write_synthetic_patient(*make_thorax(MANUAL_THORAX), root / "patients/lung")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(root)
        assert run(*MANUAL_PLAN.split()[1:]).exit_code == 0
    shutil.copytree(root / "plans/lung/dicom", root / "patients/treated/017")
    shutil.copytree(root / "plans/lung/dicom", root / "patients/clinic")
    for path in (root / "patients/lung").iterdir():
        if pydicom.dcmread(path, specific_tags=["Modality"]).Modality == "CT":
            shutil.copy(path, root / "patients/clinic")
    (root / "room2.txt").write_text(beam_model_text(GENERIC_MACHINE))
    (root / "beam_data").mkdir()
    rows = (f"6X,1000,100,{depth},{dose}\n" for depth, dose in ((15, 100), (50, 86.1), (100, 66.4), (200, 38.1)))
    (root / "beam_data/depth_dose.csv").write_text("energy,ssd_mm,field_mm,depth_mm,dose\n" + "".join(rows))
    (root / "scanner.csv").write_text("HU,density\n-1000,0.001\n0,1\n1500,1.8\n")
    cohort = rtocl.simulate_cohort(120).assign(smoker=lambda table: table.smoking == "current")
    for name in ("cohort.csv", "external.csv"):
        cohort.to_csv(root / name, index=False)
    cohort[["patient_id", "rp2"]][:1].assign(patient_id="017").to_excel(root / "outcomes.xlsx", index=False)
    return root


@pytest.fixture
def checkout(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "checkout"))


@pytest.fixture(scope="session")
def small_clinic(small_dicom, tmp_path_factory):
    from tests.adaptation.clinics import make_clinic

    return make_clinic(small_dicom, tmp_path_factory.mktemp("clinic") / "clinic")
