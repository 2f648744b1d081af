"""CT slices with contours and dose, in radiological orientation."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.image import AxesImage
from scipy import ndimage

from rtocl._runtime.arrays import Bools, Floats
from rtocl.patient.grid import Grid, Image, resample
from rtocl.planning.plan import Plan
from rtocl.report.shown import PLANES, contoured, grey, opacity, shown_box, shown_structures

_PIXEL_MM, _BAR_MM = 1.0, 50


@dataclass(frozen=True)
class Cut:
    """A plane through the patient, as a grid one voxel thick."""

    name: str
    grid: Grid
    ct: Floats
    body: Bools
    outlines: dict[str, list[Floats]]

    @classmethod
    def through(cls, plan: Plan, name: str, place_mm: Floats, shown_mm: Sequence[Floats] = ()) -> "Cut":
        patient, normal, (lower, upper) = plan.case.patient, PLANES[name].normal, shown_box(plan, shown_mm)
        lower[normal] = upper[normal] = 0
        flat = Grid.covering(lower, upper, _PIXEL_MM)
        x, y, z = (round(float(place_mm[k]), 1) if k == normal else own for k, own in enumerate(flat.origin_mm))
        grid = replace(flat, origin_mm=(x, y, z))
        masks = {
            each: patient.structures[each].mask(grid).squeeze() for each in dict.fromkeys(["Body", *contoured(plan)])
        }
        xs, ys = grid.axis(PLANES[name].across), grid.axis(PLANES[name].up)
        outlines = {each: _outline(masks[each], xs, ys) for each in contoured(plan)}
        return cls(name, grid, resample(patient.ct, grid, -1000).squeeze(), masks["Body"], outlines)

    def read(self, dose: Image, outside: float = 0.0) -> Floats:
        return resample(dose, self.grid, outside).squeeze()

    def draw(
        self,
        axes: Axes,
        dose: Floats,
        colours: Mapping[str, str],
        cmap: str,
        scale: Normalize,
        lines: Mapping[float, str] | None = None,
    ) -> AxesImage:
        """`lines` are the colours of isodose lines, by their doses."""
        plane = PLANES[self.name]
        xs, ys = self.grid.axis(plane.across), self.grid.axis(plane.up)
        extent = (xs[0] - _PIXEL_MM / 2, xs[-1] + _PIXEL_MM / 2, ys[0] - _PIXEL_MM / 2, ys[-1] + _PIXEL_MM / 2)
        placed: dict[str, Any] = {"origin": "lower", "extent": extent, "interpolation": "nearest"}
        axes.imshow(np.dstack([*[grey(self.ct)] * 3, np.full(self.ct.shape, 255, dtype=np.uint8)]), **placed)
        low, high = scale.inverse(0.0), scale.inverse(1.0)
        alpha = self.body * opacity(dose / np.where(dose < 0, low or high, high))
        image = axes.imshow(dose, cmap=cmap, norm=scale, alpha=alpha, **placed)
        for name, outline in reversed(self.outlines.items()):
            axes.add_collection(LineCollection(outline, colors=colours[name], linewidths=1.1), autolim=False)
        levels: Any = contour_generator(xs, ys, np.ma.masked_array(dose, ~self.body))
        for gy, colour in (lines or {}).items():
            # A dark casing keeps a line visible on a dose of its own colour.
            for own, width, style in (("#00000080", 1.8, "-"), (colour, 1.2, ":")):
                drawn = LineCollection(levels.lines(gy), colors=own, linewidths=width, linestyles=style)
                axes.add_collection(drawn, autolim=False)
        axes.set_axis_off()
        if plane.downwards:
            axes.invert_yaxis()
        for letter, place in zip(plane.letters, ((0.025, 0.5), (0.975, 0.5), (0.5, 0.04), (0.5, 0.96)), strict=True):
            box = {"facecolor": "black", "edgecolor": "none", "pad": 1}
            axes.text(*place, letter, color="white", ha="center", va="center", transform=axes.transAxes, bbox=box)
        axes.plot(
            (xs[0] + 10, xs[0] + 10 + _BAR_MM), [ys[-10 if plane.downwards else 9]] * 2, "w", scalex=False, scaley=False
        )
        axes.text(xs[0] + 10, ys[-14 if plane.downwards else 13], f"{_BAR_MM} mm", color="white", size=8)
        return image

    def mark(self, axes: Axes, place_mm: Floats) -> None:
        at = place_mm[PLANES[self.name].across], place_mm[PLANES[self.name].up]
        for colour, width in (("black", 2.8), ("white", 1.2)):
            axes.plot(*at, "o", markersize=16, fillstyle="none", color=colour, mew=width, scalex=False, scaley=False)

    @property
    def title(self) -> str:
        normal = PLANES[self.name].normal
        return f"{self.name}, {'xyz'[normal]} = {self.grid.origin_mm[normal]:zg} mm"


def _outline(mask: Bools, xs: Floats, ys: Floats) -> list[Any]:
    """Smoothed by a pixel."""
    if not mask.any():
        return []
    rows, columns = (slice(max(own[0] - 5, 0), own[-1] + 6) for own in map(np.flatnonzero, (mask.any(1), mask.any(0))))
    smooth = ndimage.gaussian_filter(mask[rows, columns] * 1.0, 1)
    return list(contour_generator(xs[columns], ys[rows], smooth).lines(0.5))


def contour_colours(plan: Plan) -> dict[str, str]:
    # The targets' own red and orange would vanish in the dose that covers them.
    outer = (name for name in plan.case.patient.targets if name != "GTV")
    shades = dict(zip(outer, itertools.cycle(("#ffffff", "#ff9cf5", "#9cffff", "#c0c0c0"))))
    return shown_structures(plan) | shades | {"GTV": "#000000", "Body": "#ffb6a0"}
