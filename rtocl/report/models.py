"""Figures of a trained model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from rtocl.ocl.internal import Column, Predictor, Trees
from rtocl.report.canvas import canvas
from rtocl.report.shown import provenance
from rtocl.risk.model import RiskModel
from rtocl.risk.validation import Validation

if TYPE_CHECKING:
    from rtocl.risk.training import Training


def _note(model: RiskModel | Validation) -> str:
    return provenance((), simulated=model.simulated)


def _draw_roc(validation: Validation, how: str) -> Figure:
    with canvas(f"{validation.model_name}: ROC{how}", (6, 6), _note(validation)) as figure:
        axes = figure.subplots()
        low, high = validation.auc_interval
        axes.plot(*validation.roc(), label=f"AUC {validation.auc:.2f} (95% interval {low:.2f} to {high:.2f})")
        axes.plot([0, 1], [0, 1], ":", color="0.4", label="chance")
        axes.set(xlabel="1 - specificity", ylabel="Sensitivity", aspect="equal")
        axes.legend(loc="lower right")
    return figure


def _draw_calibration(validation: Validation, how: str) -> Figure:
    with canvas(f"{validation.model_name}: calibration{how}", (6, 7), _note(validation)) as figure:
        axes, spread = figure.subplots(2, sharex=True, height_ratios=[5, 1])
        predicted, observed, low, high = validation.calibration().T
        errors = np.maximum([observed - low, high - observed], 0)
        axes.errorbar(predicted, observed, errors, fmt="o-", capsize=3, label="groups of patients, with 95% intervals")
        axes.plot([0, 1], [0, 1], ":", color="0.4", label="perfect")
        axes.set(ylabel="Observed rate", xlim=(0, 1), ylim=(0, 1))
        axes.set_title(
            f"Intercept {validation.calibration_intercept:.2f}; slope {validation.calibration_slope:.2f}; Brier "
            f"score {validation.brier:.3f}",
            fontsize=10,
        )
        axes.legend(loc="upper left")
        spread.hist(validation.risks, np.linspace(0, 1, 41).tolist(), color="0.6")
        spread.set(xlabel="Predicted risk", ylabel="Patients")
    return figure


def _draw_decision(validation: Validation, how: str) -> Figure:
    with canvas(f"{validation.model_name}: decision curve{how}", (6, 5), _note(validation)) as figure:
        axes, thresholds = (
            figure.subplots(),
            np.linspace(0.005, min(max(validation.risks.max(), validation.rate) + 0.05, 0.95), 150),
        )
        by_model, for_all = validation.net_benefit(thresholds)
        axes.plot(thresholds, by_model, label="act where the model's risk is above the threshold")
        axes.plot(thresholds, for_all, "--", color="0.4", label="act on all patients")
        axes.axhline(0, linestyle=":", color="0.4", label="act on none")
        axes.set(
            xlabel="Threshold of risk", ylabel="Net benefit", ylim=(-0.2 * validation.rate, 1.35 * validation.rate)
        )
        axes.legend(loc="upper right")
    return figure


def draw_validation(validation: Validation, how: str = "") -> dict[str, Figure]:
    drawers = {"roc": _draw_roc, "calibration": _draw_calibration, "decision": _draw_decision}
    return {name: draw(validation, how) for name, draw in drawers.items()}


def is_single_tree(model: RiskModel) -> bool:
    predictor = model.predictor
    return isinstance(predictor, Predictor) and isinstance(predictor.form, Trees) and len(predictor.form.trees) == 1


def draw_tree(model: RiskModel) -> Figure:
    """The tree in the inputs' own units. Each question's left branch is its yes."""
    predictor = model.predictor.members[0]
    assert isinstance(predictor.form, Trees)
    tree, form = predictor.form.trees[0], predictor.form
    risks = predictor.outcome((tree.value + form.bias) @ predictor.selector)
    places: dict[int, tuple[float, int]] = {}

    def place(node: int, depth: int) -> float:
        leaves = sum(tree.column[known] < 0 for known in places)
        x = (
            leaves
            if tree.column[node] < 0
            else (place(tree.left[node], depth + 1) + place(tree.right[node], depth + 1)) / 2
        )
        places[int(node)] = x, depth
        return float(x)

    place(0, 0)
    width, depth = np.max(list(places.values()), axis=0) + 1
    with canvas(
        f"{model.name}: risk of {model.outcome}", (max(7, 1.7 * width), 1.2 * depth + 1), _note(model)
    ) as figure:
        axes = figure.subplots()
        for node, (x, y) in places.items():
            text, colour = (
                f"risk {model.show(round(float(risks[node]), 2))}",
                colormaps["Oranges"](0.05 + 0.65 * risks[node]),
            )
            if tree.column[node] >= 0:
                text, colour = (
                    _question(predictor.columns[tree.column[node]], tree.threshold[node], model.dose),
                    (1, 1, 1, 1),
                )
                for child, answer in ((tree.left[node], "yes"), (tree.right[node], "no")):
                    axes.plot([x, places[child][0]], [y, y + 1], color="0.5", zorder=0)
                    axes.text(
                        (x + places[child][0]) / 2, y + 0.5, answer, ha="center", va="center", backgroundcolor="white"
                    )
            axes.text(x, y, text, ha="center", va="center", bbox={"boxstyle": "round,pad=0.4", "facecolor": colour})
        axes.set(xlim=(-0.6, width - 0.4), ylim=(depth - 0.6, -0.4))
        axes.set_axis_off()
    return figure


def _question(column: Column, threshold: float, dose: Mapping) -> str:
    if column.kind == "among":
        return f"{column.input} is not\n{' or '.join(map(str, column.categories))}"
    if column.kind == "missing":
        return f"{column.input}\nis known"
    unit = dose[column.input].unit if column.input in dose else ""
    return f"{column.input}\n<= {column.threshold if column.kind == 'above' else threshold:.4g} {unit}".strip()


def draw_training(training: "Training") -> dict[str, Figure]:
    model, figures = training.model, draw_validation(training.validation, ", cross-validated")
    return figures | ({"tree": draw_tree(model)} if is_single_tree(model) else {})
