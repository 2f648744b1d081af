"""The fluence of each photon beam, or its apertures."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import Fluence
from rtocl.report.canvas import canvas, panel

_ACROSS, _APERTURES = 4, 8


def draw_fluence(beams: Sequence[Fluence], fractions: int, note: str) -> Figure:
    rows, highest = math.ceil(len(beams) / _ACROSS), max(beam.weights.max() for beam in beams) * 100 / fractions
    height = 3.4 * rows + 1
    with canvas("Ideal fluences, not sequenced into leaves", (14, height), note, is_placed=True) as figure:
        corners = np.concatenate([beam.field.cells * beam.field.width_mm for beam in beams])
        margin = max(beam.field.width_mm for beam in beams)
        across, up = zip(corners.min(axis=0) - margin, corners.max(axis=0) + margin, strict=True)
        for number, beam in enumerate(beams):
            row, column = divmod(number, _ACROSS)
            axes = panel(figure, 0.8 + 3 * column, height - 3.4 * (row + 1), 2.7, 2.6)
            field, units = beam.field, beam.weights * 100 / fractions
            xs, ys = (np.arange(cells.min(), cells.max() + 1) * field.width_mm for cells in field.cells.T)
            fluence = np.ma.masked_where(field.numbers < 0, units[field.numbers])
            mesh = axes.pcolormesh(xs, ys, fluence, vmin=0, vmax=highest, cmap="magma")
            axes.set(xlabel="X (mm)", xlim=across, ylim=up, aspect="equal")
            if column:
                axes.set_yticks([])
            else:
                axes.set_ylabel("Y (mm)")
            axes.set_title(f"Gantry {field.beam.gantry_deg:g}°", y=1)
            axes.locator_params("x", nbins=4)
        figure.colorbar(mesh, cax=panel(figure, 12.9, height - 3.4, 0.15, 2.6), label="MU a fraction")
    return figure


def draw_apertures(beams: Sequence[ControlPoints], fractions: int, note: str) -> Figure:
    """For each treatment beam, the MU of its segments and some of its control points."""
    total = sum(beam.monitor_units for beam in beams) / fractions
    across = min(beam.leaves_mm.min() for beam in beams), max(beam.leaves_mm.max() for beam in beams)
    title = f"{total:.0f} MU a fraction, and the open leaves at some control points"
    height = 1.5 * len(beams) + 1.4
    with canvas(title, (15, height), note, is_placed=True) as figure:
        for number, beam in enumerate(beams):
            bottom, units = height - 0.5 - 1.5 * (number + 0.85), 100 * beam.weights / fractions
            axes = panel(figure, 0.8, bottom, 2.8, 1.0)
            axes.stairs(units, beam.gantry_deg if beam.is_arc else np.arange(len(units) + 1), fill=True)
            axes.set_ylabel("MU")
            axes.set_title(
                f"Beam {number + 1}: {units.sum():.0f} MU, by {'gantry' if beam.is_arc else 'segment'}", y=1, size=9
            )
            borders, (_, _, y1, y2) = beam.mlc.boundaries_mm, beam.jaws_mm[0]
            shown = np.interp(np.linspace(0.06, 0.94, _APERTURES), np.cumsum(units) / units.sum(), range(len(units)))
            for column, k in enumerate(np.ceil(shown).astype(int)):
                axes = panel(figure, 3.9 + 1.37 * column, bottom, 1.25, 1.0)
                axes.fill_betweenx(
                    np.repeat(borders, 2)[1:-1], *np.repeat(beam.leaves_mm[k], 2, axis=0).T, color="gold", lw=0
                )
                axes.set(
                    xlim=across,
                    ylim=(y1, y2),
                    xticks=[],
                    yticks=[],
                    facecolor="0.25",
                    aspect=1,
                )
                axes.set_title(f"{beam.gantry_deg[k] % 360:g}°, point {k}", y=1, size=8)
    return figure
