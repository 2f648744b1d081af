"""Every way to a plan, on a small synthetic patient: to show that a change of the code changes no result.

Usage: python scripts/studies/paths.py OUT [EARLIER [PATH ...]]

It writes OUT/results.json. With the OUT of an earlier run on this computer, it lists what differs, and then ends with
status 1. The local searches magnify rounding, so only the same arithmetic gives the same numbers.
"""

import hashlib
import json
import shutil
import sys
import warnings
from pathlib import Path

import numpy as np
import pydicom

import rtocl
from rtocl.io.dicom.write import write_synthetic_patient
from rtocl.patient.synthetic import Thorax, make_thorax

THORAX = Thorax(tumours=(((-62, -12, -20), (15, 17, 16)),), lung_mm=(50, 64, 90), pixel_mm=4.0, slice_mm=6.0)
PROTOCOL = """
prescription = 60
fractions = 30
ptv_margin_mm = 10
goals = ["PTV D95 >= 56 Gy", "Body Dmax <= 68 Gy"]
soft_goals = ["Heart Dmean <= 1 Gy", "Lungs-GTV V20 <= 12 %"]
[beams]
gantry_deg = [0, 200, 245, 290]
grid_mm = 9
spot_spacing_mm = 14
layer_spacing_mm = 14
"""
TWO_SIDED = """
ptv_margin_mm = 10
goals = ["PTV D95 >= 58 Gy", "Body Dmax <= 74 Gy"]
[objective]
fidelity = [{ structure = "GTV", dose_gy = 66 }, { structure = "PTV", dose_gy = 65 }]
mean = [{ structure = "Lungs-GTV" }, { structure = "Heart" }]
[beams]
gantry_deg = [200, 290]
grid_mm = 8
spot_spacing_mm = 14
layer_spacing_mm = 14
"""
PATHS = {
    "protons": (TWO_SIDED, {}),
    "robust protons": (TWO_SIDED, {"robust": True}),
    "limited spots": (PROTOCOL, {"min_mu": 0.3}),
    "fluences": (PROTOCOL, {"modality": "photon"}),
    "searched beams": (PROTOCOL, {"modality": "photon", "beams": 3}),
    "imrt": (PROTOCOL, {"delivery": "imrt"}),
    "vmat": (PROTOCOL, {"delivery": "vmat", "mlc": "agility"}),
}
# A clinical baseline is the export of one of those.
CLINICAL = {"clinical spots": ("protons", {}), "clinical leaves": ("imrt", {"delivery": "imrt"})}


def digest(values: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(values, dtype=float)).hexdigest()[:12]


def exported(path: Path) -> str:
    """Of all that is not a UID or a time."""
    values = [str(each.value) for each in pydicom.dcmread(path).iterall() if each.VR not in ("UI", "DA", "TM", "SQ")]
    return hashlib.sha256("".join(values).encode()).hexdigest()[:12]


def facts(plan: rtocl.Plan, folder: Path | None = None) -> dict:
    found = plan.summary() | {"seconds": None, "text": str(plan), "is_clinical": plan.is_clinical}
    found |= {"weights": digest(plan.weights), "dose": digest(plan.dose.values)}
    found |= {"matrix": [*plan.matrix.values.shape, digest(plan.matrix.dose(plan.weights).values)]}
    if folder:
        plan.save(folder)
        found |= {name: exported(folder / f"dicom/{name}.dcm") for name in ("RP", "RD")}
        found |= {"files": sorted(path.name for path in folder.iterdir())}
    return found


def follow(plan: rtocl.Plan, folder: Path, patient: Path) -> dict:
    model = rtocl.load_model("rp-quantec-2010")
    near, far = (float(model.predict({"mld": share * plan.metric("Lungs-GTV", "Dmean")})[0]) for share in (0.985, 0.97))
    found = {"baseline": facts(plan, folder / "baseline")}

    def record(name: str, result) -> None:
        try:
            found[name] = result()
        except rtocl.RtoclError as error:
            found[name] = str(error).replace(str(folder), "")

    def adapted(start: rtocl.Plan, limit: float) -> rtocl.Plan:
        return rtocl.adapt(start, rtocl.RiskLimit(model, limit))

    record("unchanged", lambda: facts(adapted(plan, 0.9)))
    record("adapted", lambda: facts(adapted(plan, near), folder / "adapted"))
    record("loaded", lambda: facts(rtocl.load_plan(folder / "adapted")))
    record("again", lambda: facts(adapted(rtocl.load_plan(folder / "adapted"), far)))
    record("swept", lambda: rtocl.sweep(rtocl.load_plan(folder / "baseline"), model, [near, 0.9]).rows())
    record("verified", lambda: rtocl.verify(rtocl.load_plan(folder / "adapted"), monte_carlo=False).summary())
    record("recomputed", lambda: rtocl.recompute(patient, folder / "adapted/dicom/RP.dcm").metric("GTV", "D95"))
    return found


def differences(old, new, where: str = ""):
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            yield from differences(old.get(key), new.get(key), f"{where}/{key}")
    elif old != new and not (isinstance(old, float) and isinstance(new, float) and abs(old - new) < 1e-4):
        yield f"{where}: {str(old)[:200]} -> {str(new)[:200]}"


def main(out: Path, earlier: Path | None, names: list[str]) -> int:
    warnings.simplefilter("ignore")
    out.mkdir(parents=True)
    if not (dicom := (earlier or out) / "patient").exists():
        dicom.mkdir()
        write_synthetic_patient(*make_thorax(THORAX), dicom)
    patient, results = rtocl.load_patient(dicom), {}
    for name in (name for name in names if name in PATHS):
        text, options = PATHS[name]
        (protocol := out / "protocol.toml").write_text(text)
        results[name] = follow(rtocl.plan(patient, protocol, **options), out / name, dicom)
    for name in (name for name in names if name in CLINICAL):
        source, options = CLINICAL[name]
        treated = shutil.copytree((earlier or out) / source / "baseline/dicom", out / name / "treated")
        shutil.copytree(dicom, treated, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*RS.dcm"))
        plan = rtocl.plan(rtocl.load_treatment(treated), grid_mm=9, tolerance_gy=3, **options)
        results[name] = follow(plan, out / name, dicom)
    (out / "results.json").write_text(json.dumps(results, indent=1))
    if earlier is None:
        return 0
    old, new = (json.loads((each / "results.json").read_text()) for each in (earlier, out))
    found = list(differences({name: old[name] for name in new}, new))
    print("\n".join(found) or "Every result repeats.")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2]) if sys.argv[2:] else None, sys.argv[3:] or [*PATHS, *CLINICAL]))
