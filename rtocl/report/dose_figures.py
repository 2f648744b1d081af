"""A plan's dose and its change, on the planes of the main target and of the named spots."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rtocl.evaluation.phases import CourseDose
from rtocl.planning.plan import Plan
from rtocl.report.canvas import canvas, panel
from rtocl.report.shown import PLANES, change_limits, isodoses, shown_centre
from rtocl.report.slices import Cut, contour_colours
from rtocl.report.spots import Spot

# In inches: the most that a panel takes, and the room between two.
_WIDTH, _HEIGHT, _ACROSS, _DOWN = 4.6, 4.6, 0.2, 0.6


def _sizes(cuts: Sequence[Cut]) -> list[tuple[float, float]]:
    """At one scale for all."""
    shapes = np.array([cut.ct.shape[::-1] for cut in cuts])
    return (shapes * min((_WIDTH, _HEIGHT) / shapes.max(axis=0))).tolist()


def add_legend(figure: Figure, plan: Plan, cut: Cut, colours: dict[str, str], place: Any = "center right") -> None:
    handles = [Line2D([], [], color=colours[name], label=name) for name in cut.outlines]
    handles += [Line2D([], [], color=own, linestyle=":", label=f"{gy:g} Gy") for gy, own in isodoses(plan).items()]
    figure.legend(handles=handles, loc=place, facecolor="0.6", framealpha=1, fontsize=9)


def _title(axes: Axes, text: str) -> None:
    axes.set_title(text, y=1, fontsize=10)  # without a height, Matplotlib measures all that is on the panel


def draw_dose(plan: Plan, spots: Sequence[Spot], note: str) -> Figure:
    """Above, three planes through the main target. Below, the slices of the hottest and the coldest spot."""
    colours, scale, centre = contour_colours(plan), Normalize(0, plan.dose.values.max()), shown_centre(plan)
    named = [spot for spot in spots if spot.kind != "rise"]
    places = [spot.place_mm for spot in spots]
    cuts = [Cut.through(plan, name, centre, places) for name in PLANES]
    cuts += [Cut.through(plan, "axial", spot.place_mm, places) for spot in named]
    sizes = _sizes(cuts)
    width, lower, upper = max(own for own, _ in sizes), sizes[-1][1], max(own for _, own in sizes)
    size = (2 * (width + _ACROSS) + max(sizes[2][0], 1) + _ACROSS + 2.3, lower + upper + _DOWN + 1.5)
    with canvas(f"Dose. {plan.case.protocol.describe()}", size, note, is_placed=True) as figure:
        for number, (cut, spot, own) in enumerate(zip(cuts, [*[None] * len(PLANES), *named], sizes, strict=True)):
            bottom = 0.6 if spot else 0.6 + lower + _DOWN + (upper - own[1]) / 2
            axes = panel(figure, _ACROSS + number % 3 * (width + _ACROSS), bottom, *own)
            image = cut.draw(axes, cut.read(plan.dose), colours, "turbo", scale, isodoses(plan))
            _title(axes, f"{spot.title}: {spot.value}\n{cut.title}" if spot else cut.title)
            if spot:
                cut.mark(axes, spot.place_mm)
        figure.colorbar(image, cax=panel(figure, _ACROSS + 2 * (width + _ACROSS), 0.6, 0.15, lower), label="Dose (Gy)")
        add_legend(figure, plan, cuts[0], colours)
    return figure


def draw_difference(plan: Plan, spots: Sequence[Spot], change_gy: tuple[float, float], note: str) -> Figure:
    """Through the largest rise. `change_gy` is the least and the greatest change in the body."""
    colours, name, rise = contour_colours(plan), plan.baseline_name, next((s for s in spots if s.kind == "rise"), None)
    place, places = rise.place_mm if rise else shown_centre(plan), [spot.place_mm for spot in spots]
    cuts = [Cut.through(plan, plane, place, places) for plane in ("axial", "coronal")]
    scale = Normalize(0, max(plan.original_dose.values.max(), plan.dose.values.max()))
    changes, sizes = TwoSlopeNorm(0, *change_limits(plan, *change_gy)), _sizes(cuts)
    top, step = sum(height + _DOWN for _, height in sizes) + 0.7, sizes[0][0] + _ACROSS
    title = f"{name} and adapted dose. {rise or ''}".strip()
    with canvas(title, (3 * step + 2.3, top + 0.9), note, is_placed=True) as figure:
        for cut, (width, height) in zip(cuts, sizes, strict=True):
            row = [panel(figure, _ACROSS + step * column, top - height, width, height) for column in range(3)]
            before, after = cut.read(plan.original_dose, np.nan), cut.read(plan.dose)
            cut.draw(row[0], np.nan_to_num(before), colours, "turbo", scale, isodoses(plan))
            dose = cut.draw(row[1], after, colours, "turbo", scale, isodoses(plan))
            change = cut.draw(row[2], np.nan_to_num(after - before), colours, "bwr", changes)
            for axes, label in zip(row, (name, "Adapted", f"Adapted minus {name.lower()}"), strict=True):
                _title(axes, f"{label} ({cut.title})")
                if rise:
                    cut.mark(axes, place)
            top -= height + _DOWN
        for image, column, label in ((dose, 0.5, "Dose (Gy)"), (change, 2, "Difference (Gy)")):
            bar = panel(figure, _ACROSS + step * column, 0.85, width, 0.14)
            scaled = figure.colorbar(image, cax=bar, label=label, orientation="horizontal")
        ticks = changes.inverse(np.linspace(0, 1, 5)).tolist()
        scaled.set_ticks(ticks, labels=[f"{tick:+.1f}" if tick else "0" for tick in ticks])
        add_legend(figure, plan, cuts[0], colours)
    return figure


def draw_courses(plan: Plan, note: str) -> Figure:
    """Through the place where the courses overlap most."""
    own, colours = CourseDose.of(plan.dose), contour_colours(plan)
    assert plan.case.earlier
    assert own.total
    doses = {"Earlier": plan.case.earlier.on(own.grid), "New": own, "Total": own.total}
    overlap = np.minimum(own.values, doses["Earlier"].values)
    place = own.grid.centres(np.array([overlap.argmax()]))[0] if overlap.any() else shown_centre(plan)
    cuts = [Cut.through(plan, plane, place, [place]) for plane in ("axial", "coronal")]
    scale, sizes = Normalize(0, own.total.values.max()), _sizes(cuts)
    top, step = sum(height + _DOWN for _, height in sizes) + 0.7, sizes[0][0] + _ACROSS
    title = "The earlier, the new and the total physical dose, where the courses overlap most"
    with canvas(title, (3 * step + 2.3, top + 0.9), note, is_placed=True) as figure:
        for cut, (width, height) in zip(cuts, sizes, strict=True):
            for column, (label, dose) in enumerate(doses.items()):
                axes = panel(figure, _ACROSS + step * column, top - height, width, height)
                image = cut.draw(axes, cut.read(dose), colours, "turbo", scale, isodoses(plan))
                _title(axes, f"{label} ({cut.title})")
            top -= height + _DOWN
        bar = panel(figure, _ACROSS + step, 0.85, width, 0.14)
        figure.colorbar(image, cax=bar, label="Dose (Gy)", orientation="horizontal")
        add_legend(figure, plan, cuts[0], colours)
    return figure
