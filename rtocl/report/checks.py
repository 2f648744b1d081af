"""The figures of a verification and of a comparison."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from rtocl.analysis.comparison import Comparison
from rtocl.analysis.verification import BAND_STEP_GY, Recomputation, Verification
from rtocl.evaluation import gamma
from rtocl.patient.grid import Image
from rtocl.planning.plan import Plan
from rtocl.report.canvas import canvas
from rtocl.report.dose_figures import add_legend
from rtocl.report.dvh import plot_dvhs
from rtocl.report.figures import plan_note
from rtocl.report.shown import isodoses, provenance, shown_centre, shown_structures
from rtocl.report.slices import Cut, contour_colours


def draw_verification(verification: Verification) -> dict[str, Figure]:
    plan, robustness = verification.plan, verification.robustness
    errors = f"{robustness.uncertainty.setup_mm:g} mm set-up"
    title = f"Dose-volume histograms over {len(robustness.scenarios) - 1} error scenarios: {errors}"
    title += f", {robustness.uncertainty.range_percent:g}% range" if plan.modality == "proton" else ""
    with canvas(title, (10, 6), plan_note(plan)) as figure:
        axes = figure.subplots()
        for name, colour in shown_structures(plan).items():
            lower, upper = robustness.bands[name]
            axes.fill_between(np.arange(len(lower)) * BAND_STEP_GY, lower, upper, color=colour, alpha=0.25, linewidth=0)
        plot_dvhs(axes, {"planned": (plan, plan.dose)})
    if verification.monte_carlo:
        return {"robustness": figure, "monte_carlo": _draw_recomputation(plan, verification.monte_carlo)}
    return {"robustness": figure}


def _draw_recomputation(plan: Plan, recomputed: Recomputation) -> Figure:
    cut, colours = Cut.through(plan, "axial", shown_centre(plan)), contour_colours(plan)
    planned, simulated = cut.read(plan.dose), cut.read(recomputed.dose)
    index, full = recomputed.gamma.index, plan.case.protocol.prescription_gy
    with canvas(f"The plan's dose against Monte Carlo ({cut.title})", (14, 10), plan_note(plan)) as figure:
        (dose, difference), (test, histograms) = figure.subplots(2, 2)
        panels = (
            (dose, simulated, "turbo", (0, 1.1 * full), "Monte Carlo (Gy)"),
            (difference, simulated - planned, "bwr", (-0.1 * full, 0.1 * full), "Monte Carlo minus planned (Gy)"),
            (
                test,
                cut.read(Image(index.grid, np.nan_to_num(index.values))),
                "RdYlGn_r",
                (0, gamma.HIGHEST),
                f"Gamma, {gamma.DOSE_PERCENT:g}%/{gamma.DISTANCE_MM:g} mm: {recomputed.gamma.pass_percent:.1f}% pass",
            ),
        )
        for axes, values, cmap, limits, title in panels:
            figure.colorbar(cut.draw(axes, values, colours, cmap, Normalize(*limits)), ax=axes, shrink=0.8)
            axes.set_title(title)
        plot_dvhs(histograms, {"planned": (plan, plan.dose), "Monte Carlo": (plan, recomputed.dose)})
    return figure


def _note(comparison: Comparison) -> str:
    return provenance(comparison.warnings, simulated=any(model.simulated for model in comparison.models))


def draw_doses(plan: Plan, comparison: Comparison) -> Figure:
    """Each dose on two planes through the target of a plan, on one scale."""
    doses, colours = {label: each.dose for label, each in comparison.plans.items()}, contour_colours(plan)
    scale = Normalize(0, max(dose.values.max() for dose in doses.values()))
    with canvas("The doses", (4.2 * len(doses) + 2.5, 7), _note(comparison)) as figure:
        panels = figure.subplots(2, len(doses))
        for row, plane in zip(panels, ("axial", "coronal"), strict=True):
            cut = Cut.through(plan, plane, shown_centre(plan))
            for axes, (label, dose) in zip(row, doses.items(), strict=True):
                image = cut.draw(axes, cut.read(dose), colours, "turbo", scale, isodoses(plan))
                axes.set_title(f"{label} ({cut.title})")
        figure.colorbar(image, ax=panels, shrink=0.6, label="Dose (Gy)")
        add_legend(figure, plan, cut, colours, "outside right center")
    return figure


def draw_comparison(comparison: Comparison) -> dict[str, Figure]:
    plans, models, note = comparison.plans, comparison.models, _note(comparison)
    own = [plan for plan in plans.values() if isinstance(plan, Plan) and not plan.is_clinical]
    if any(plan.modality == "photon" and plan.monitor_units is None for plan in own):
        note += "Ideal photon fluences are not sequenced into leaves."
    with canvas("Plans compared", (15 if models else 10, 6), note) as figure:
        panels = figure.subplots(1, 2, width_ratios=[2, 1]) if models else [figure.subplots()]
        plot_dvhs(panels[0], {label: (plan, plan.dose) for label, plan in plans.items()})
        for k, label in enumerate(plans if models else ()):
            risks = [comparison.risks[model.name][label] for model in models]
            places = np.arange(len(models)) + 0.8 * ((k + 0.5) / len(plans) - 0.5)
            bars = panels[1].bar(places, risks, 0.75 / len(plans), label=label)
            panels[1].bar_label(bars, [model.show(round(risk, 3)) for model, risk in zip(models, risks, strict=True)])
        if models:
            panels[1].set_xticks(range(len(models)), [model.name for model in models], rotation=15 * (len(models) > 2))
            panels[1].set_ylabel("Probability" if any(model.benefit for model in models) else "Risk")
            panels[1].margins(y=0.25)
            panels[1].legend(frameon=False)
    return {"comparison": figure}
