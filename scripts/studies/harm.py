"""The lowest risk with and without harm, and the review of the harmless plan by a DVH that shares no code with ours.

Usage: python scripts/studies/harm.py FOLDER OUT [NAME ...]

That DVH reads the DICOM files. It stacks the contours as slabs, and interpolates the dose on a raster of 1 mm. The
script ends with status 1 if it finds a check worse.
"""

import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pydicom
import shapely
from commands import made, row
from scipy.interpolate import RegularGridInterpolator

import rtocl
from rtocl.planning.checks import OUTSIDE

SITES = {
    "lung1_002": ("nsclc", "rp-quantec-2010"),
    "headneck_201": ("head-neck", "xerostomia-beetz-2012", "--set", "baseline_xerostomia=no"),
    "prostate": ("prostate", "rectum-lkb-quantec-2010"),
}
Contours = dict[float, list[np.ndarray]]


def read_dose(folder: Path) -> RegularGridInterpolator:
    file = pydicom.dcmread(folder / "dicom/RD.dcm")
    (x, y, z), (dy, dx) = map(float, file.ImagePositionPatient), map(float, file.PixelSpacing)
    axes = (
        z + np.array(file.GridFrameOffsetVector, float),
        y + dy * np.arange(file.Rows),
        x + dx * np.arange(file.Columns),
    )
    return RegularGridInterpolator(
        axes, file.pixel_array * float(file.DoseGridScaling), bounds_error=False, fill_value=0
    )


def read_contours(folder: Path) -> dict[str, Contours]:
    files = (pydicom.dcmread(path, stop_before_pixels=True, force=True) for path in folder.rglob("*") if path.is_file())
    file, found = next(each for each in files if "ROIContourSequence" in each), defaultdict(lambda: defaultdict(list))
    names = {each.ROINumber: each.ROIName for each in file.StructureSetROISequence}
    for roi in file.ROIContourSequence:
        for contour in roi.get("ContourSequence", ()):
            points = np.array(contour.ContourData, float).reshape(-1, 3)
            found[names[roi.ReferencedROINumber]][round(points[0, 2], 2)].append(points[:, :2])
    return dict(found)


def inside(polygons: list[np.ndarray], points: np.ndarray) -> np.ndarray:
    counts = (shapely.contains_xy(shapely.Polygon(each), *points.T) for each in polygons if len(each) > 2)
    return sum(counts, np.zeros(len(points))) % 2 == 1


def is_hot(doses: Sequence[RegularGridInterpolator], z: float, points: np.ndarray) -> np.ndarray:
    """Whether they lie in the box around half of the highest dose."""
    hot = np.nonzero(sum(dose.values > dose.values.max() / 2 for dose in doses))
    low, high = (
        np.array([axis[end(own)] for axis, own in zip(doses[0].grid, hot, strict=True)]) for end in (np.min, np.max)
    )
    return (low[0] <= z <= high[0]) & np.all((points >= low[:0:-1]) & (points <= high[:0:-1]), axis=1)


def samples(
    contours: Contours, without: list[Contours], thickness: float, wanted: Callable | None
) -> tuple[np.ndarray, float]:
    """Points (z, y, x), and the cc of each."""
    found, sheets = [], max(round(thickness), 1)
    for z, polygons in contours.items():
        (left, low), (right, high) = np.vstack(polygons).min(axis=0), np.vstack(polygons).max(axis=0)
        points = np.mgrid[np.floor(left) + 0.37 : right, np.floor(low) + 0.37 : high].reshape(2, -1).T
        points = points[wanted(z, points)] if wanted else points
        points = points[inside(polygons, points)]
        for other in without:
            points = points[~inside(other.get(z, []), points)]
        heights = z + ((np.arange(sheets) + 0.5) / sheets - 0.5) * thickness
        found += [np.column_stack([np.full(len(points), height), points[:, ::-1]]) for height in heights]
    return np.vstack(found), thickness / sheets / 1000


def metric(name: str, doses: np.ndarray, cc: float) -> float:
    if name == "Dmean":
        return float(doses.mean())
    share = 0.1 / cc / len(doses) if name == "D0.1cc" else float(name[1:]) / 100
    return float(np.quantile(doses, 1 - share))


def nearest_check(plan: rtocl.Plan, patient: Path, baseline: Path, adapted: Path) -> tuple[float, str]:
    """The one that uses the largest share of its allowance."""
    contours = read_contours(patient) | read_contours(adapted / "dicom")
    doses, used = (read_dose(baseline), read_dose(adapted)), []
    thickness = float(np.median(np.diff(sorted(contours["Body"]))))
    checks = plan.workspace.checks(plan.original).all
    for name in dict.fromkeys(check.feature.structure for check in checks):
        targets = [contours[each] for each in plan.case.patient.targets if each in contours and name == OUTSIDE]
        # Only the hot part of the body can hold its hottest 0.1 cc.
        wanted = partial(is_hot, doses) if name == OUTSIDE else None
        points, cc = samples(contours["Body" if name == OUTSIDE else name], targets, thickness, wanted)
        values = [dose(points) for dose in doses]
        for check in (check for check in checks if check.feature.structure == name):
            before, after = (metric(str(check.feature.metric), each, cc) for each in values)
            harmless_gy = check.bound if check.upper and check.bound > check.before + check.allowance + 1e-9 else 0
            share = (after - before if check.upper else before - after) / check.allowance
            used.append((share * (after > harmless_gy), f"{check.feature} {before:.2f} to {after:.2f} Gy"))
    return max(used)


def main(folder: Path, out: Path, names: list[str]) -> int:
    shares = []
    for name in names or [f"{patient}-{modality}" for patient in SITES for modality in ("photon", "proton")]:
        patient, modality = name.split("-")
        protocol, *model = SITES[patient]
        if not (out / name).exists():
            made(out / name, "plan", folder / patient, "--protocol", protocol, "--modality", modality)
        command = "adapt", out / name, "--model", *model, "--max-risk", "lowest"
        lowest, cost = made(out / f"{name}-lowest", *command)
        harmless, own_cost = made(out / f"{name}-harmless", *command, "--no-harm")
        share, check = nearest_check(harmless, folder / patient, out / name, out / f"{name}-harmless")
        shares.append(share)
        row(
            name,
            f"{harmless.risks[0].baseline:.1%}",
            f"{harmless.risks[0].risk:.1%} ({own_cost.partition(',')[0]})",
            f"{share:.0%}: {check}",
            f"{lowest.risks[0].risk:.1%} ({cost.partition(',')[0]})",
            "; ".join(f"{each.check} {each.before:.3g} to {each.after:.3g}" for each in lowest.review if each.worse),
        )
    return int(max(shares) > 1)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:]))
