"""The CT, contours and doses of a plan, in the form that the report's slice viewer takes.

The CT and the contours go as axial slices. The page cuts the other planes from them.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import PIL.Image
import shapely
from matplotlib import colormaps

from rtocl._runtime.arrays import Floats
from rtocl._runtime.threads import in_threads
from rtocl.patient.grid import Image
from rtocl.patient.structure import Structure
from rtocl.planning.plan import Plan
from rtocl.report import shown
from rtocl.report.spots import Spots

# These keep the file under 20 MB, whatever the grids are.
_MOST_DOSE_VOXELS, _MOST_CT_VOXELS, _MOST_CT_BYTES = 3_800_000, 80_000_000, 4_000_000
_DOSE_MM, _CONTOUR_MM, _STEP_GY = 4.0, 0.4, 0.01


def viewer(plan: Plan, doses: Mapping[str, Image], others: Sequence[Plan] = ()) -> dict[str, Any]:
    """The doses are those of the plan's own voxels. Of a fine grid, or for many doses, only some voxels are kept.

    Args:
        others: The plans whose doses a sweep's slider puts in place of the last of `doses`.
    """
    finder, patient = Spots(plan), plan.case.patient
    spots = [finder.of(each) for each in others or [plan]]
    lower, upper = shown.shown_box(plan, [spot.place_mm for own in spots for spot in own])
    cropped = [finder.on_grid(dose).cropped(lower, upper) for dose in (*doses.values(), *(p.dose for p in others))]
    grid, centre = cropped[0].grid, shown.shown_centre(plan)
    stride = max(round(_DOSE_MM / grid.spacing_mm[0]), _stride(grid.voxels * len(cropped), _MOST_DOSE_VOXELS))
    axes = [grid.axis(dimension)[::stride] for dimension in range(3)]
    values = [np.rint(each.values[::stride, ::stride, ::stride] / _STEP_GY).clip(0, 2**16 - 1) for each in cropped]
    encoded = [_base64(each.astype("<u2").tobytes()) for each in values]
    compared = Image(plan.case.grid, finder.compared * 1.0).cropped(lower, upper).values[::stride, ::stride, ::stride]
    changes = [(own.min(), own.max()) for own in map(finder.change, others or [plan])]
    fall, rise = shown.change_limits(plan, float(np.min(changes)), float(np.max(changes)))
    shares, zero = np.linspace(-1, 1, 51), fall / (fall - rise)
    return {
        "axes": [axis.round(3).tolist() for axis in axes],
        "stride": stride,
        "step_gy": _STEP_GY,
        "doses": [{"label": label, "values": each} for label, each in zip(doses, encoded, strict=False)],
        "others": encoded[len(doses) :],
        "highest_gy": max(float(dose.values.max()) for dose in cropped),
        "compared": _base64(np.packbits(compared > 0, bitorder="little").tobytes()),
        "change_gy": [fall, rise],
        "dose_colours": _colours("turbo", np.linspace(0, 1, 51), np.linspace(0, 1, 51)),
        "change_colours": _colours("bwr", shares, np.interp(shares, [-1, 0, 1], [0, zero, 1])),
        "isodoses": [{"gy": gy, "colour": colour} for gy, colour in shown.isodoses(plan).items()],
        "spots": [
            [{"kind": spot.kind, "text": str(spot), "place": spot.place_mm.round(1).tolist()} for spot in own]
            for own in spots
        ],
        "ct": _ct(patient.ct.cropped(lower, upper)),
        "contours": [
            {"structure": name, "slabs": _slabs(patient.structures[name], lower[2], upper[2])}
            for name in shown.contoured(plan)
        ],
        "planes": {
            name: {key: getattr(plane, key) for key in ("across", "up", "normal", "letters", "downwards")}
            | {"start": int(np.abs(axes[plane.normal] - centre[plane.normal]).argmin())}
            for name, plane in shown.PLANES.items()
        },
    }


def _stride(voxels: int, most: int) -> int:
    return int(np.ceil((voxels / most) ** (1 / 3)))


def _ct(ct: Image) -> dict[str, Any]:
    """At its own resolution, unless it is huge."""
    stride = _stride(ct.grid.voxels, _MOST_CT_VOXELS)
    values = ct.values[::stride, ::stride, ::stride]
    for quality in (80, 55, 30):
        images = in_threads([partial(_jpeg, each, quality) for each in values])
        if sum(map(len, images)) <= _MOST_CT_BYTES:
            break
    spacing = [stride * each for each in ct.grid.spacing_mm]
    return {"origin": ct.grid.origin_mm, "spacing": spacing, "size": values.shape[::-1], "slices": images}


def _slabs(structure: Structure, bottom_mm: float, top_mm: float) -> list[tuple[float, float, list[list[float]]]]:
    """The lower and upper end of each, and its closed borders as x, y, x, y and so on."""
    slabs = [slab for slab in structure.slabs if slab.upper_mm >= bottom_mm - 10 and slab.lower_mm <= top_mm + 10]
    borders = shapely.simplify(shapely.boundary([slab.outline for slab in slabs]), _CONTOUR_MM, preserve_topology=False)
    return [
        (slab.lower_mm, slab.upper_mm, [shapely.get_coordinates(line).round(1).ravel().tolist() for line in lines])
        for slab, lines in zip(slabs, map(shapely.get_parts, borders), strict=True)
    ]


def _colours(name: str, shares: Floats, places: Floats) -> list[tuple[float, str]]:
    """A colour scale, for even shares of the largest value, and their places on it."""
    colours = colormaps[name](np.linspace(0, 1, len(shares)), bytes=True)[:, :3].tolist()
    return [
        (place, f"rgba({red},{green},{blue},{0.7 * opacity:.2f})")
        for place, (red, green, blue), opacity in zip(places.tolist(), colours, shown.opacity(shares), strict=True)
    ]


def _jpeg(hounsfield: Floats, quality: int) -> str:
    PIL.Image.fromarray(shown.grey(hounsfield)).save(buffer := io.BytesIO(), "jpeg", quality=quality)
    return "data:image/jpeg;base64," + _base64(buffer.getvalue())


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode("ascii")
