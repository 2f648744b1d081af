"""Dose-volume histograms."""

import itertools
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rtocl.evaluation.treatment import Treatment
from rtocl.patient.grid import Image
from rtocl.planning.plan import Plan
from rtocl.report.canvas import canvas, panel
from rtocl.report.shown import labelled_doses, shown_structures

_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (8, 2, 1, 2, 1, 2)))


def plot_dvhs(axes: Axes, doses: Mapping[str, tuple[Plan | Treatment, Image]]) -> None:
    """A colour for each of the first plan's structures, and a style of line for each labelled dose."""
    colours = shown_structures(next(iter(doses.values()))[0])
    structures, styles = {}, []
    for style, (label, (plan, dose)) in zip(itertools.cycle(_STYLES), doses.items()):
        for name in (name for name in colours if name in plan.evaluator.structures):
            axes.plot(*plan.evaluator.dvh(name, dose).curve(), linestyle=style, color=colours[name], linewidth=1.6)
            structures[name] = Line2D([], [], color=colours[name], label=name)
        styles.append(Line2D([], [], linestyle=style, color="black", label=label))
    axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", ylim=(0, 101))
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)
    handles = [*structures.values(), *(styles if len(styles) > 1 else [])]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)


def draw_dvh(plan: Plan, note: str) -> Figure:
    with canvas("Dose-volume histograms", (10, 6), note, is_placed=True) as figure:
        plot_dvhs(
            panel(figure, 0.7, 0.85, 7.1, 4.7), {label: (plan, dose) for label, dose in labelled_doses(plan).items()}
        )
    return figure
