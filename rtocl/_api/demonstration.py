"""The main job, end to end, on a synthetic patient."""

from pathlib import Path

from rtocl import _progress
from rtocl._api.common import AnyPath
from rtocl._api.models import load_model
from rtocl._api.outputs import check_output
from rtocl._api.plans import Plan, adapt, load_patient, plan
from rtocl.adaptation.requests import RiskLimit
from rtocl.io.dicom.write import write_synthetic_patient
from rtocl.io.staging import staged_folder
from rtocl.patient.synthetic import Thorax, make_thorax


def demo(folder: AnyPath, *, force: bool = False) -> Plan:
    """Write a synthetic thorax as DICOM, read it, plan it, and adapt the plan under the study's tree.

    The results go to `patient`, `baseline` and `adapted` in the folder. Returns the adapted plan.
    """
    folder = Path(folder)
    for name in ("baseline", "adapted"):
        check_output("plan", folder / name, force=force)
    _progress.report("Making a synthetic patient")
    with staged_folder(folder / "patient", ["synthetic-*.dcm"], force=force) as staged:
        write_synthetic_patient(*make_thorax(Thorax()), staged)
    baseline = plan(load_patient(folder / "patient"))
    baseline.save(folder / "baseline", force=force)
    adapted = adapt(baseline, RiskLimit(load_model("rp2-maragno-2024"), 0.5), context={"fev1": 2.1})
    adapted.save(folder / "adapted", force=force)
    return adapted
