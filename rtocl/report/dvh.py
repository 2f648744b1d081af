"""Dose-volume histograms."""

from pathlib import Path

from matplotlib.lines import Line2D

from rtocl.adaptation.assessed import AssessedPlan
from rtocl.patient.colours import colours_for
from rtocl.report.canvas import canvas


def shown_structures(plan: AssessedPlan) -> dict[str, str]:
    """The structures to draw, with their colours. Lungs would hide behind Lungs-GTV."""
    return {name: colour for name, colour in colours_for(plan.structures).items() if name != "Lungs"}


def draw_dvh(plan: AssessedPlan, path: Path, note: str) -> None:
    before = plan.baseline_dose
    doses = (
        [("baseline", plan.dose, "-")] if before is None else [("baseline", before, "-"), ("adapted", plan.dose, "--")]
    )
    with canvas(path, "Dose-volume histograms", (10, 6), note) as figure:
        axes = figure.subplots()
        handles = []
        for name, colour in shown_structures(plan).items():
            for _, dose, style in doses:
                axes.plot(*plan.case.evaluator.dvh(name, dose).curve(), style, color=colour, linewidth=1.6)
            handles.append(Line2D([], [], color=colour, label=name))
        if before is not None:
            handles += [axes.plot([], [], style, color="black", label=label)[0] for label, _, style in doses]
        axes.set(xlabel="Dose (Gy)", ylabel="Volume (%)", ylim=(0, 101))
        axes.set_xlim(left=0)
        axes.grid(alpha=0.3)
        axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
