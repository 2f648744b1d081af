"""The rigid transform between two frames of reference, from Spatial Registration objects (PS3.3 C.20.2)."""

from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError, located
from rtocl.io.dicom.control_points import numbers
from rtocl.io.dicom.files import DicomFile, decoded, reading

# Matrices are written with few digits. Two registrations are the same if they agree this well, in each entry.
_RIGID, _SAME = 2e-3, 1e-2


def transform_between(files: Sequence[DicomFile], source: str, target: str) -> Floats | None:
    """The 4 x 4 matrix from coordinates in one frame to those in another. None if no rigid registration has both."""
    found = []
    for file in files:
        with reading(file.name), located(file.name):
            items = {
                decoded(each.get("FrameOfReferenceUID")): each for each in file.header.get("RegistrationSequence") or []
            }
            if items and {source, target} <= {*items, file.text("FrameOfReferenceUID")}:
                a, b = (_matrix(items[frame]) if frame in items else np.eye(4) for frame in (source, target))
                found.append((file, np.linalg.inv(b) @ a))
    if any(np.abs(matrix - found[0][1]).max() > _SAME for _, matrix in found):
        names = " and ".join(file.name for file, _ in found)
        raise InputError(f"{names} register the two courses differently. Keep only the right one beside the dose.")
    return found[0][1] if found else None


def _matrix(item: Dataset) -> Floats:
    """From its frame to the registration's own. Several matrices act in their order."""
    whole = np.eye(4)
    parts = [each for own in item.get("MatrixRegistrationSequence") or [] for each in own.get("MatrixSequence") or []]
    for values in [numbers(each, "FrameOfReferenceTransformationMatrix") for each in parts] or [np.zeros(0)]:
        if len(values) != 16:
            raise InputError("it lacks the 16 numbers of a matrix. Export the registration again.")
        whole = values.reshape(4, 4) @ whole
    turn = whole[:3, :3]
    faults = np.abs(turn @ turn.T - np.eye(3)).max(), np.abs(whole[3] - [0, 0, 0, 1]).max(), -np.linalg.det(turn)
    if max(faults) > _RIGID:
        raise InputError(
            "its matrix is not rigid: it scales, shears or mirrors. Export a rigid registration, or the earlier dose "
            "as your system has mapped it onto the new CT."
        )
    return whole
