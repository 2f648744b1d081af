"""The body outline of a CT, without the couch."""

import contourpy
import numpy as np
import shapely
from scipy import ndimage

from rtocl._arrays import Bools, Floats
from rtocl.patient.grid import Image
from rtocl.patient.structure import Slab, Structure, polygons

_SKIN_HU = -400
_PIXEL_MM = 2.0
# Couch shells, sheets and wires vanish under an opening of this radius; the chest wall does not.
_OPENING_MM = 4.0
_SMALLEST_LIMB_CC = 100.0


def find_body(ct: Image) -> Structure:
    """Outline the patient: the largest solid in the CT and any limb beside it, with all cavities filled."""
    grid = ct.grid
    step_x, step_y = (max(1, round(_PIXEL_MM / spacing)) for spacing in grid.spacing_mm[:2])
    xs, ys = grid.axis(0)[::step_x], grid.axis(1)[::step_y]
    pixel = np.array([grid.spacing_mm[2], grid.spacing_mm[1] * step_y, grid.spacing_mm[0] * step_x])

    tissue = ct.values[:, ::step_y, ::step_x] > _SKIN_HU
    solid = np.stack([_filled(plane) for plane in tissue])
    radius = max(1, round(_OPENING_MM / pixel[1:].mean()))
    window = (1, 2 * radius + 1, 2 * radius + 1)
    # The opening runs on tissue, because a hollow couch is thick once its shell is filled.
    core = ndimage.maximum_filter(ndimage.minimum_filter(tissue, window), window)
    labels, count = ndimage.label(core)
    if count == 0:
        return Structure(())
    sizes_cc = np.bincount(labels.ravel())[1:] * pixel.prod() / 1000
    keep = np.zeros(count + 1, dtype=bool)
    keep[sizes_cc.argmax() + 1] = True
    for label, box in enumerate(ndimage.find_objects(labels), start=1):
        height, width = ((axis.stop - axis.start) * size for axis, size in zip(box[1:], pixel[1:], strict=True))
        keep[label] |= sizes_cc[label - 1] >= _SMALLEST_LIMB_CC and width < 3 * height
    near = ndimage.maximum_filter(keep[labels], (1, 3, 3))

    half = grid.spacing_mm[2] / 2
    return Structure.of(
        Slab(z, z - half, z + half, _trace(_filled(near[k]) & solid[k], xs, ys))
        for k, z in enumerate(grid.axis(2).tolist())
    )


def _filled(plane: Bools) -> Bools:
    labels, _ = ndimage.label(np.pad(~plane, 1, constant_values=True))
    return np.asarray(labels != labels[0, 0])[1:-1, 1:-1]


def _trace(plane: Bools, xs: Floats, ys: Floats) -> shapely.Geometry:
    """The outer borders of a mask, smoothed over about a pixel."""
    padded_x, padded_y = (np.r_[2 * axis[0] - axis[1], axis, 2 * axis[-1] - axis[-2]] for axis in (xs, ys))
    smooth = np.pad(ndimage.gaussian_filter(plane.astype(np.float32), 0.8), 1)
    rings = contourpy.contour_generator(padded_x, padded_y, smooth).lines(0.5)
    shapes = [shapely.make_valid(shapely.Polygon(ring)) for ring in rings if len(ring) > 3]
    return polygons(shapely.union_all(shapes).simplify(0.1))
