"""The main job, end to end, on a synthetic patient."""

from pathlib import Path

from rtocl._api.adapting import adapt
from rtocl._api.plans import plan
from rtocl._runtime import progress
from rtocl._runtime.arguments import AnyPath
from rtocl._runtime.result import check_output
from rtocl.io.dicom.reading import load_patient
from rtocl.io.dicom.write import write_synthetic_patient
from rtocl.io.model_file import load_model
from rtocl.io.staging import staged_folder
from rtocl.patient.synthetic import Thorax, make_thorax
from rtocl.planning.plan import Plan
from rtocl.risk.requests import RiskLimit


def demo(folder: AnyPath, *, force: bool = False) -> Plan:
    """Write a synthetic thorax as DICOM, read it, plan it, and adapt the plan under the study's tree.

    Args:
        folder: The results go to `patient`, `baseline` and `adapted` in it.
        force: Replaces an earlier result there.

    Returns:
        The adapted `Plan`.

    Raises:
        InputError: If those folders exist, and `force` is not set.

    Example:
        >>> rtocl.demo("plans/demo").risks[0].risk
        0.42
    """
    folder = Path(folder)
    for name in ("baseline", "adapted"):
        check_output(Plan, folder / name, force=force)
    progress.report("Making a synthetic patient")
    with staged_folder(folder / "patient", ["synthetic-*.dcm"], force=force) as staged:
        write_synthetic_patient(*make_thorax(Thorax()), staged)
    baseline = plan(load_patient(folder / "patient"))
    baseline.save(folder / "baseline", force=force)
    adapted = adapt(baseline, RiskLimit(load_model("rp2-maragno-2024"), 0.5), context={"fev1": 2.1})
    adapted.save(folder / "adapted", force=force)
    return adapted
