"""CT series and dose grids, turned into the one array order."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset
from pydicom.pixels import pixel_array

from rtocl._arrays import Floats
from rtocl.errors import InputError
from rtocl.io.dicom.files import reading
from rtocl.patient.grid import Grid, Image

_HU_RANGE = (-1024, 3071)
_POSITION_TOLERANCE_MM = 0.1


def read_ct(slices: Sequence[Dataset], folder: Path) -> Image:
    """Hounsfield units from the slices of one series."""
    planes, corners, layouts = [], [], []
    for dataset in slices:
        with reading(dataset.filename):
            hu = pixel_array(dataset) * np.float32(dataset.RescaleSlope) + np.float32(dataset.RescaleIntercept)
            planes.append(np.clip(np.rint(hu), *_HU_RANGE).astype(np.int16))
            corners.append([float(value) for value in dataset.ImagePositionPatient])
            layouts.append([*dataset.ImageOrientationPatient, *dataset.PixelSpacing, *hu.shape[-2:], hu.ndim])
            del dataset.PixelData
    if len(planes) < 2 or layouts[0][-1] != 2:
        raise InputError(f"{folder}: the CT has a single file. Export the whole series, with one file a slice.")
    if np.ptp(np.array(layouts, dtype=float), axis=0).max() > 1e-3:
        raise InputError(f"{folder}: the CT slices differ in size or orientation. Export one axial series.")
    return _volume(np.stack(planes), np.array(corners), slices[0], f"{folder}: the CT")


def read_dose(dataset: Dataset) -> Image:
    """Dose in Gy from an RT Dose object."""
    path = dataset.filename
    with reading(path):
        if "PixelData" not in dataset or int(dataset.get("NumberOfFrames") or 1) < 2:
            raise InputError(f"{path}: this RT Dose holds no three-dimensional grid. Export the dose volume.")
        if dataset.DoseUnits != "GY":
            raise InputError(f"{path}: the dose is in {dataset.DoseUnits} units. Export it as absolute dose in Gy.")
        values = pixel_array(dataset) * float(dataset.DoseGridScaling)
        if values.min() < 0:
            raise InputError(f"{path}: the grid holds negative values. Export a dose, not a dose difference.")
        orientation = np.array(dataset.ImageOrientationPatient, dtype=float)
        # Offsets start at zero or at the first frame's z (PS3.3 C.8.8.3.2); their differences are the same.
        offsets = np.array(dataset.GridFrameOffsetVector, dtype=float)
        normal = np.cross(orientation[:3], orientation[3:])
        corners = np.array(dataset.ImagePositionPatient, dtype=float) + np.outer(offsets - offsets[0], normal)
        if len(corners) != len(values):
            raise InputError(f"{path}: there are {len(values)} frames but {len(corners)} offsets. Export it again.")
        return _volume(values, corners, dataset, f"{path}: the dose")


def _volume(frames: np.ndarray, corners: Floats, header: Dataset, subject: str) -> Image:
    """Sort, flip and transpose axial frames, given the position of each one's first pixel."""
    cosines = np.array(header.ImageOrientationPatient, dtype=float).reshape(2, 3)
    along_row, along_column = axes = np.round(cosines)
    if np.abs(cosines - axes).max() > 1e-3 or axes[:, 2].any():
        raise InputError(f"{subject} is not axial (gantry tilt, or an oblique plane). Export it resampled to axial.")
    order = np.argsort(corners[:, 2])
    frames, corners = frames[order], corners[order]
    if np.ptp(corners[:, :2], axis=0).max() > _POSITION_TOLERANCE_MM:
        raise InputError(f"{subject} has slices that are shifted sideways. Export it resampled to a regular grid.")
    z = corners[:, 2]
    gaps = np.diff(z)
    if gaps.min() < 1e-3 or np.abs(z - np.linspace(z[0], z[-1], len(z))).max() > _POSITION_TOLERANCE_MM:
        odd = int(np.abs(gaps - np.median(gaps)).argmax())
        raise InputError(
            f"{subject} has missing, repeated or unevenly spaced slices: {gaps[odd]:.2f} mm after z = {z[odd]:.1f}, "
            f"but mostly {np.median(gaps):.2f} mm. Export all slices of one series, evenly spaced."
        )

    row_mm, column_mm = (float(value) for value in header.PixelSpacing)
    steps = [along_row * column_mm, along_column * row_mm]
    if along_row[0] == 0:
        frames, steps = frames.transpose(0, 2, 1), steps[::-1]
    origin, spacing = corners[0].copy(), [steps[0][0], steps[1][1], (z[-1] - z[0]) / (len(z) - 1)]
    for dimension in (0, 1):
        if spacing[dimension] < 0:
            origin[dimension] += spacing[dimension] * (frames.shape[2 - dimension] - 1)
            frames = np.flip(frames, axis=2 - dimension)
    grid = Grid(tuple(origin.tolist()), tuple(np.abs(spacing).tolist()), frames.shape[::-1])
    return Image(grid, np.ascontiguousarray(frames))
