"""A synthetic thorax of ellipsoids, for demonstrations and tests. It is no real patient."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage
from shapely import affinity
from shapely.geometry.base import BaseGeometry

from rtocl.patient.grid import Grid, Image, Triple
from rtocl.patient.scanlines import fill
from rtocl.patient.structure import NOTHING, Slab, Structure, polygons

Ellipsoid = tuple[Triple, Triple]  # centre and semi-axes in mm


@dataclass(frozen=True)
class Thorax:
    """The defaults give small lungs and a large right-sided tumour with a node, as in locally advanced disease."""

    tumours: tuple[Ellipsoid, ...] = (((-78, 2, 8), (34, 43, 48)), ((-26, -18, 52), (20, 20, 24)))
    lung_mm: Triple = (57, 76, 115)
    pixel_mm: float = 2.0
    slice_mm: float = 3.0


def make_thorax(thorax: Thorax) -> tuple[Image, dict[str, Structure]]:
    """A CT on a couch, and the structures that a clinic would draw, under the kind of names that it would use."""
    spacing = (thorax.pixel_mm, thorax.pixel_mm, thorax.slice_mm)
    size = tuple(int(2 * half / step) + 1 for half, step in zip((200, 150, 141), spacing, strict=True))
    grid = Grid((-200.0, -140.0, -141.0), spacing, (size[0], size[1], size[2]))
    xs, ys = grid.axis(0), grid.axis(1)
    ct = np.full(grid.shape, -1000, dtype=np.float32)
    slabs: dict[str, list[Slab]] = {}
    for k, z in enumerate(grid.axis(2).tolist()):
        drawn, tissues = _slice(thorax, z)
        for outline, hu in tissues:
            if not outline.is_empty:
                ct[k][fill(outline, xs, ys)] = hu
        for name, outline in drawn.items():
            slab = Slab(z, z - thorax.slice_mm / 2, z + thorax.slice_mm / 2, polygons(outline))
            slabs.setdefault(name, []).append(slab)
    values = np.rint(ndimage.gaussian_filter(ct, (0, 0.5, 0.5))).astype(np.int16)
    return Image(grid, values), {name: Structure.of(stack) for name, stack in slabs.items()}


def _slice(thorax: Thorax, z: float) -> tuple[dict[str, BaseGeometry], list[tuple[BaseGeometry, float]]]:
    """The outlines drawn on a slice, and its tissues in the order of painting."""
    width, depth, _ = thorax.lung_mm
    body = _ellipse(0, 0, 2 * width + 68, depth + 42)
    tumour = shapely.union_all([_cut(ellipsoid, z) for ellipsoid in thorax.tumours])
    heart = _cut(((18, -28, -48), (56, 46, 52)), z)
    vertebra, cord = _ellipse(0, depth - 8, 18, 22), _ellipse(0, depth, 6, 6)
    oesophagus = _ellipse(4, depth - 40, 7, 6)
    right, left = (
        _cut(((side * (width + 24), 4, 0), thorax.lung_mm), z).difference(heart.buffer(3)) for side in (-1, 1)
    )
    ribs = body.buffer(-15).difference(body.buffer(-22)) if z % 27 < 12 else NOTHING
    couch = shapely.box(-190, depth + 46, 190, depth + 50)
    tissues = [(couch, 200), (body, -90), (body.buffer(-9), 40), (ribs, 450), (right, -740), (left, -740)]
    tissues += [(heart, 45), (vertebra, 350), (cord, 30), (tumour, 35)]
    drawn = {
        "GTV-1": tumour,
        "Lung L": left,
        "Lung R": right,
        "Heart": heart,
        "Oesophagus": oesophagus,
        "Spinal cord": cord,
    }
    return drawn, list(tissues)


def _ellipse(x: float, y: float, a: float, b: float) -> BaseGeometry:
    return affinity.scale(shapely.Point(x, y).buffer(1, quad_segs=24), a, b)


def _cut(ellipsoid: Ellipsoid, z: float) -> BaseGeometry:
    (x, y, centre), (a, b, c) = ellipsoid
    squared = 1 - ((z - centre) / c) ** 2
    return _ellipse(x, y, a * squared**0.5, b * squared**0.5) if squared > 0.01 else NOTHING
