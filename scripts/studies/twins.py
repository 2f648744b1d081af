"""The twin study: does a changed plan deliver the dose that rtocl promises?

Usage: python scripts/studies/twins.py BEAM_DATA DICOM OUT [CASE ...]

A "clinic" makes a plan's dose with a linac that is fitted to measured scans, with other leaves, or by Monte Carlo.
rtocl adapts that plan with its built-in linac. Then the clinic's engine computes the new RP.dcm. BEAM_DATA has
agility_6mv, and DICOM has lung1_002, headneck_200, tg119_cshape and photon_plans. The clinics' folders stay in OUT
for a next run. The Monte Carlo case needs pyRadMC and about 10 minutes. docs/own-plan.md has the results.
"""

import dataclasses
import shutil
import sys
import time
import warnings
from pathlib import Path

import pydicom

import rtocl
from rtocl.dose.calibration import within_body
from rtocl.dose.photon import monte_carlo
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.photon.machine import MLCS
from rtocl.dose.regions import dose_region
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.io.dicom.files import open_file
from rtocl.io.dicom.photon_plan import photon_groups
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.machine_file import load_linac, machine_text

CORE = """
format = 1
name = "core"
source = "made up"
outcome = "a made-up toxicity of the phantom's core"
simulated = true
risk = "logistic(-6 + 0.25 * core)"
[dose]
core = "Core:Dmean"
"""
# The patient, its protocol, the model, and the share by which the risk is to fall.
CASES = {
    "lung": ("lung1_002", "nsclc", "rp-quantec-2010", 0.1),
    "head-neck": ("headneck_200", "head-neck", "xerostomia-beetz-2012", 0.04),
    "c-shape": ("tg119_cshape", None, "core.toml", 0.15),
    "lung-monte-carlo": ("lung1_002", "nsclc", "rp-quantec-2010", 0.1),
}
READING = {"tg119_cshape": {"structures": {"PTV": "OuterTarget"}}}
CONTEXT = {"xerostomia-beetz-2012": {"baseline_xerostomia": 0}}
GRID_MM, MONTE_CARLO_GRID_MM, PHOTONS = 3.0, 5.0, 60_000_000


def twin_linac(beam_data: Path, file: Path) -> Path:
    """An Elekta's beam that gives 3% more for each MU, behind leaves that leak more than the built-in ones."""
    if not file.exists():
        rtocl.commission(beam_data / "agility_6mv").save(file)
        fitted = load_linac(file)
        energies = tuple(dataclasses.replace(each, output_gy=1.03) for each in fitted.energies)
        file.write_text(machine_text(dataclasses.replace(fitted, name="twin", energies=energies), {}))
    return file


def leaky_leaves(name: str, file: Path) -> Path:
    widths = list(MLCS[name].leaf_widths_mm)
    file.write_text(f"format = 1\nleaf_widths_mm = {widths}\ntransmission = 0.02\ndosimetric_gap_mm = 2.0\n")
    return file


def clinics_dose(case: str, patient: Path, plan: Path, out: Path) -> rtocl.Treatment:
    leaves = leaky_leaves("hd120" if case == "c-shape" else "millennium120", out / "leaves.toml")
    options = {"machine": out / "twin.toml", "mlc": leaves, "accept": ["frame"], **READING.get(CASES[case][0], {})}
    if not case.endswith("monte-carlo"):
        return rtocl.recompute(patient, plan, grid_mm=GRID_MM, **options)
    pencil, read = rtocl.recompute(patient, plan, grid_mm=MONTE_CARLO_GRID_MM, **options), rtocl.load_patient(patient)
    ((_, beams),) = photon_groups(PlanFacts(open_file(plan, "RTPLAN")), PhotonPencilBeam())
    grid = dose_region(read, MONTE_CARLO_GRID_MM)[0]
    dose = monte_carlo.simulate(beams, within_body(read), grid, PHOTONS).dose
    return dataclasses.replace(
        pencil, dose=dataclasses.replace(dose, values=dose.values * read.structure("Body").mask(grid))
    )


def clinic(case: str, dicom: Path, out: Path) -> Path:
    """A folder with a patient, an arc that says nothing of rtocl, and the twin's dose."""
    name, protocol, *_ = CASES[case]
    if (folder := out / case / "clinic").joinpath("RD.dcm").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    for file in (each for each in (dicom / name).rglob("*") if each.is_file()):
        if pydicom.dcmread(file, force=True, stop_before_pixels=True).get("Modality") in ("CT", "RTSTRUCT"):
            shutil.copy(file, folder)
    if not (made := out / f"{name}-plan").exists() and protocol:
        leaves = leaky_leaves("millennium120", out / "leaves.toml")
        rtocl.plan(rtocl.load_patient(folder), protocol, delivery="vmat", machine=out / "twin.toml", mlc=leaves).save(
            made
        )
    plan = pydicom.dcmread(made / "dicom/RP.dcm" if protocol else dicom / "photon_plans/eclipse_vmat_cshape.dcm")
    if protocol:
        plan.Manufacturer, plan.RTPlanLabel, plan.RTPlanDescription = "Twin", "Arcs", ""
    else:  # the phantom and the plan were anonymised apart
        study = rtocl.load_patient(folder, **READING[name]).study.attributes
        plan.update({key: study[key] for key in ("PatientID", "FrameOfReferenceUID", "StudyInstanceUID")})
    plan.save_as(folder / "RP.dcm")
    clinics_dose(case, folder, folder / "RP.dcm", out).save(folder / "RD.dcm")
    return folder


def study(case: str, dicom: Path, out: Path) -> None:
    name, _, model_name, share = CASES[case]
    folder, reading = clinic(case, dicom, out), READING.get(name, {})
    (out / "core.toml").write_text(CORE)
    model = rtocl.load_model(out / model_name if model_name.endswith(".toml") else model_name)
    treatment, context = rtocl.load_treatment(folder, **reading), CONTEXT.get(model_name, {})
    limit = rtocl.RiskLimit(model, round((1 - share) * rtocl.predict_risk(model, treatment, context=context).item(), 4))
    started = time.perf_counter()
    plan = rtocl.adapt(rtocl.plan(rtocl.load_treatment(folder, **reading), delivery="clinic"), limit, context=context)
    plan.save(adapted := out / case / "adapted", force=True)
    (risk,), fit = plan.risks, plan.summary()["delivery"]
    print(
        f"\n{case}: {risk.baseline:.4f} to {risk.risk:.4f}, limit {limit.max_risk}; "
        f"{time.perf_counter() - started:.0f} s; gamma {fit['gamma_percent']:.1f}%, factor {fit['output_factor']:.3f}",
        flush=True,
    )
    delivered = clinics_dose(case, folder, adapted / "dicom/RP.dcm", out).dose
    ours = rtocl.recompute(folder, adapted / "dicom/RP.dcm", grid_mm=plan.case.protocol.beams.grid_mm, **reading).dose
    doses = (
        plan.original_dose,
        plan.dose,
        delivered,
        ours,
        dataclasses.replace(ours, values=fit["output_factor"] * ours.values),
    )
    print("| Metric | Clinic | Promised | Delivered | Error | Without the anchor | With only the factor |")
    targets = plan.case.patient.targets
    features = [Feature(each, Metric.parse(metric)) for each in targets for metric in ("D95", "Dmean")]
    features += [
        goal.feature for goal in plan.case.protocol.goals if goal.upper and str(goal.feature.metric) == "Dmean"
    ]
    for feature in features:
        before, promised, real, *others = (plan.evaluator.measure(feature, dose) for dose in doses)
        errors = (
            f"{each / real - 1:+.2%}" if feature.structure in targets else f"{each - real:+.2f} Gy"
            for each in (promised, *others)
        )
        print(f"| {feature} | {before:.2f} | {promised:.2f} | {real:.2f} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    beam_data, dicom, out = map(Path, sys.argv[1:4])
    out.mkdir(parents=True, exist_ok=True)
    twin_linac(beam_data, out / "twin.toml")
    for each in sys.argv[4:] or CASES:
        study(each, dicom, out)
