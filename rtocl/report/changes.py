"""The clinic's leaves or spots, before and after."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rtocl._runtime.arrays import Floats
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.report.canvas import canvas, panel
from rtocl.techniques.clinic.leaves import LeafBeam
from rtocl.techniques.clinic.modulation import at_points, open_widths
from rtocl.techniques.clinic.plan import ClinicPlan
from rtocl.techniques.clinic.spots import SpotBeam

_APERTURES, _ACROSS, _PIXEL_MM = 5, 3, 0.2
_COLOURS = {"Shut": "0.25", "Now shut": "#2f8fff", "Now open": "#ff3030", "Open in both": "#ffe9a0"}


def draw_changes(technique: ClinicPlan, x: Floats, note: str) -> dict[str, Figure]:
    pairs = list(zip(technique.own, technique.by_beam(technique.changes_in(x)), strict=True))
    if leaves := [(beam, z) for beam, z in pairs if isinstance(beam, LeafBeam)]:
        return {"leaves": _draw_leaves(leaves, note)}
    return {"spots": _draw_spots([(beam, z) for beam, z in pairs if isinstance(beam, SpotBeam)], note)}


def _draw_leaves(beams: Sequence[tuple[LeafBeam, Floats]], note: str) -> Figure:
    """For each beam, the MU of its segments, and in each fifth of its shapes the one that has changed most."""
    height = 2.5 * len(beams) + 1.5
    width = 4.5 + 2.1 * max(2, *(min(_APERTURES, beam.limits.shapes[-1] + 1) for beam, _ in beams))
    title = "The clinic's leaves and the adapted ones, in mm at the isocentre"
    with canvas(title, (width, height), note, is_placed=True) as figure:
        for row, (beam, z) in enumerate(beams):
            own, (leaves, factors), bottom = beam.whole, beam.opening(z), height - 0.5 - 2.5 * (row + 1)
            units, axes = 100 * own.weights / beam.fractions, panel(figure, 0.8, bottom + 0.2, 2.9, 1.8)
            edges = own.gantry_deg if own.is_arc else np.arange(len(units) + 1)
            axes.stairs(units, edges, fill=True, color="0.75")
            axes.stairs(units * factors, edges, color="black", linewidth=0.8)
            axes.set_ylabel("MU")
            axes.locator_params("x", integer=True)
            axes.xaxis.set_major_formatter("{x:.0f}" if not own.is_arc else lambda angle, _: f"{angle % 360:.0f}°")
            by = "gantry" if own.is_arc else "segment"
            axes.set_title(f"Beam {beam.number}: {units.sum():.1f} to {units @ factors:.1f} MU, by {by}", y=1, size=9)
            widths = open_widths(own.mlc.boundaries_mm, own.jaws_mm)
            changed = np.sum(np.abs(leaves - own.leaves_mm).sum(axis=2) * widths, axis=1) * (at_points(units) > 0)
            firsts = np.unique(beam.limits.shapes, return_index=True)[1]
            for column, part in enumerate(np.array_split(firsts, min(_APERTURES, len(firsts)))):
                k = int(part[changed[part].argmax()])
                axes = panel(figure, 4.3 + 2.1 * column, bottom + 0.2, 1.7, 1.8)
                _draw_aperture(axes, own, k, leaves[k])
                axes.set_title(f"Gantry {own.gantry_deg[k] % 360:.0f}°, point {k}", y=1, size=8)
        handles = [Patch(facecolor=colour, label=name) for name, colour in list(_COLOURS.items())[:0:-1]]
        handles += [Patch(facecolor="0.75", label="Clinic's MU"), Patch(fill=False, label="Adapted MU")]
        figure.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 0.5 / height), ncols=5, frameon=False)
    return figure


def _draw_aperture(axes: Axes, beam: ControlPoints, k: int, new_mm: Floats) -> None:
    """Within the jaws, with lengths in mm at the isocentre."""
    (x1, x2, y1, y2), borders = beam.jaws_mm[k], beam.mlc.boundaries_mm
    seen = beam.leaves_mm[np.diff(beam.leaves_mm)[..., 0] * open_widths(borders, beam.jaws_mm) > 0]
    lower, upper = max(seen.min(initial=x2) - 12, x1 - 3), min(seen.max(initial=x1) + 12, x2 + 3)
    xs = np.arange(min(lower, upper - 10), upper, _PIXEL_MM)
    before, after = (
        (xs > own[:, :1].clip(x1)) & (xs < own[:, 1:].clip(None, x2)) for own in (beam.leaves_mm[k], new_mm)
    )
    edges, colours = np.r_[xs, xs[-1] + _PIXEL_MM] - _PIXEL_MM / 2, ListedColormap(list(_COLOURS.values()))
    axes.pcolorfast(edges, borders, before + 2 * after, cmap=colours, vmin=-0.5, vmax=3.5)
    axes.set(ylim=(max(y1, borders[0]), max(min(y2, borders[-1]), y1 + 1)), aspect=1)
    axes.tick_params(labelsize=7, length=2, pad=1)
    axes.locator_params(nbins=3)


def _draw_spots(beams: Sequence[tuple[SpotBeam, Floats]], note: str) -> Figure:
    rows = -(-len(beams) // _ACROSS)
    height, width = 3.9 * rows + 1.2, 4.2 * max(min(len(beams), _ACROSS), 2) + 0.6
    with canvas("The clinic's spot weights and the adapted ones", (width, height), note, is_placed=True) as figure:
        for number, (beam, z) in enumerate(beams):
            row, column = divmod(number, _ACROSS)
            axes = panel(figure, 0.9 + 4.2 * column, height - 3.9 * (row + 1) - 0.1, 3.2, 3.2)
            before, after = beam.metersets, beam.metersets * (1 + z)
            axes.loglog(before, after, ".", markersize=2)
            axes.loglog(*[(before.min(), before.max())] * 2, color="0.4", linewidth=0.8)
            for axis in (axes.xaxis, axes.yaxis):  # the usual labels of a log scale are formulas, which are turned off
                axis.set_major_formatter("{x:g}")
                axis.set_minor_formatter("{x:g}" if before.max() < 10 * before.min() else "")
            axes.tick_params(which="both", labelsize=8)
            axes.set(xlabel="Clinic's meterset a fraction", ylabel="Adapted")
            axes.set_title(f"Beam {beam.number}: {before.sum():.4g} to {after.sum():.4g} in all", y=1, size=10)
    return figure
