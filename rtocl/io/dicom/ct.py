"""CT series, in Hounsfield units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pydicom.dataset import Dataset
from pydicom.pixels import pixel_array
from scipy import ndimage

from rtocl._runtime import size_caps
from rtocl._runtime.arrays import Bools, Floats
from rtocl.errors import InputError
from rtocl.io.dicom.files import DicomFile, reading
from rtocl.io.dicom.volumes import Stack
from rtocl.patient.grid import Image

_LOWEST_HU, _HIGHEST_HU = -1024, 3071
_SAME_SLICE_MM = 0.01


@dataclass(frozen=True, eq=False)
class Scan:
    """A CT as it was read.

    Attributes:
        slices: The height and the UID of each.
        uneven: Whether the image's planes lie between those slices.
        notes: What was done to it that needs no warning.
    """

    image: Image
    slices: tuple[tuple[float, str], ...]
    uneven: bool
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True, eq=False)
class Series:
    files: Sequence[DicomFile]

    @property
    def first(self) -> DicomFile:
        return self.files[0]

    @property
    def labels(self) -> list[str]:
        """What a user may call it."""
        return [self.first.text("SeriesDescription"), self.first.text("SeriesInstanceUID")]

    def __str__(self) -> str:
        return f"'{self.first.shown(self.labels[0])}', {len(self.files)} slices from {self.first.name}"

    @cached_property
    def corners(self) -> Floats:
        return np.array([_numbers(file, "ImagePositionPatient", 3) for file in self.files])

    @cached_property
    def scan(self) -> Scan:
        subject, header = f"{self.first.name}: the CT", self.first.header
        with reading(self.first.name):
            if int(header.get("NumberOfFrames") or 1) > 1:
                raise InputError(f"{subject} is an enhanced, multi-frame image. Export it with one file a slice.")
            layouts = np.array([_layout(file) for file in self.files])
            if odd := np.flatnonzero(np.abs(layouts - np.median(layouts, axis=0)).max(axis=1) > 1e-3).tolist():
                raise InputError(
                    f"{self.files[odd[0]].name}: this CT slice differs from the others in size or "
                    f"orientation. Export one axial series."
                )
            order = np.argsort(self.corners[:, 2], kind="stable")
            new = np.diff(self.corners[order, 2], prepend=-np.inf) > _SAME_SLICE_MM
            if new.sum() < 2:
                raise InputError(f"{subject} has a single slice, or is not axial. Export the whole axial series.")
            stack = Stack.of(self.corners[order[new]], header, subject)
            voxels = header.Rows * header.Columns * np.ptp(stack.corners[:, 2]) / max(stack.gaps.min(), 0.5)
            size_caps.check_limit(subject, voxels, size_caps.CT_VOXELS, "voxels", "Export it with thicker slices.")
            size_caps.check_memory(subject, 6 * voxels, "Export it with thicker slices.")
        frames = np.empty((new.sum(), header.Rows, header.Columns), dtype=np.int16)
        counts: Counter[str] = Counter()
        for at, index, is_new in zip(np.cumsum(new) - 1, order, new, strict=True):
            plane = _hounsfield(file := self.files[index], counts if is_new else Counter())
            if is_new:
                frames[at] = plane
            elif not np.array_equal(frames[at], plane):
                raise InputError(
                    f"{file.name}: another slice of this series lies at the same z and shows something else, as in a "
                    "4D CT. Export one phase, or the average, as a series of its own."
                )
        return Scan(
            stack.image(frames),
            tuple((float(self.corners[i, 2]), self.files[i].text("SOPInstanceUID")) for i in order[new]),
            bool(stack.irregularity) and not stack.missing,
            *_remarks(counts | Counter(repeated=int(np.sum(~new))), stack),
        )


def _remarks(counts: Counter[str], stack: Stack) -> tuple[list[str], list[str]]:
    notes = {
        "repeated": "{} slice(s) are there twice, and are read once.",
        "padding": "{:,} voxels of padding count as air.",
        "low": f"{{:,}} voxels below {_LOWEST_HU} HU count as air.",
    }
    warnings = {
        "metal": f"{{:,}} CT voxels above {_HIGHEST_HU} HU, such as metal, are clamped to that. Dose "
        "behind them is uncertain.",
        "lossy": "{} CT slices were compressed with loss, so their HU are not exact.",
    }
    said = [[text.format(counts[key]) for key, text in texts.items() if counts[key]] for texts in (notes, warnings)]
    if stack.irregularity:
        said[1].append(f"The CT has {stack.irregularity}. It is interpolated between its slices.")
    return said[0], said[1]


def _numbers(file: DicomFile, keyword: str, count: int) -> list[float]:
    with reading(file.name):
        if len(values := np.atleast_1d(file.header.get(keyword) or [])) != count:
            raise InputError(f"{file.name}: this CT slice has no {keyword}, so it cannot be placed. Export it again.")
        return [float(value) for value in values]


def _layout(file: DicomFile) -> list[float]:
    sizes = {"ImageOrientationPatient": 6, "PixelSpacing": 2, "Rows": 1, "Columns": 1}
    return [number for keyword, count in sizes.items() for number in _numbers(file, keyword, count)]


def _hounsfield(file: DicomFile, counts: Counter[str]) -> np.ndarray:
    with reading(file.name):
        dataset = file.whole()
        stored = pixel_array(dataset)
        if stored.ndim != 2:
            raise InputError(f"{file.name}: this CT slice is in colour. Export the scanner's own series.")
        slope, intercept = dataset.get("RescaleSlope"), dataset.get("RescaleIntercept")
        if intercept in (None, "") and stored.min() > -500:
            raise InputError(f"{file.name}: it has no RescaleIntercept, so its HU are unknown. Export it again.")
        hu = np.rint(stored * np.float32(slope or 1) + np.float32(intercept or 0))
        if (padding := _padding(dataset, stored, hu)) is not None:
            counts["padding"] += int(np.count_nonzero(padding))
            hu[padding] = _LOWEST_HU
        counts["low"] += int(np.count_nonzero(hu < _LOWEST_HU))
        counts["metal"] += int(np.count_nonzero(hu > _HIGHEST_HU))
        counts["lossy"] += dataset.get("LossyImageCompression") == "01"
        return np.clip(hu, _LOWEST_HU, _HIGHEST_HU).astype(np.int16)


def _padding(dataset: Dataset, stored: np.ndarray, hu: Floats) -> Bools | None:
    ends = [dataset.get(keyword) for keyword in ("PixelPaddingValue", "PixelPaddingRangeLimit")]
    # These are signed like the pixels, whatever their own VR says.
    numbers = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends if end is not None]
    if not numbers:
        return None
    values = np.array(numbers).astype(stored.dtype)
    padding = (stored >= values.min()) & (stored <= values.max())
    if padding.any() and hu[padding].max() > -990:
        # Tissue may have this value too. Padding is what of it reaches the edge of the image.
        labels, _ = ndimage.label(np.pad(padding, 1, constant_values=True))
        padding = labels[1:-1, 1:-1] == labels[0, 0]
    return np.asarray(padding)


def series_in(files: Sequence[DicomFile]) -> list[Series]:
    """The series, without scouts. Slices that each have a series UID of their own are one series."""
    groups: dict[object, list[DicomFile]] = {}
    slices = [file for file in files if "LOCALIZER" not in file.text("ImageType").upper()]
    sizes = Counter(file.text("SeriesInstanceUID") for file in slices)
    for file in slices:
        alone = sizes[series := file.text("SeriesInstanceUID")] == 1
        shared = ("FrameOfReferenceUID", "SeriesNumber", "ImageOrientationPatient", "Rows")
        groups.setdefault(tuple(map(file.text, shared)) if alone else series, []).append(file)
    stacks = [Series(group) for group in groups.values() if len(group) > 1]
    return stacks or [Series(group) for group in groups.values()]
