"""One patient's pruned model, and the changes that bring the risk within a limit."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from rtocl.analysis.explanation import Explanation
from rtocl.report.canvas import canvas
from rtocl.report.models import draw_tree, is_single_tree
from rtocl.report.shown import provenance

_COLUMNS = 3
_MOST_SPLITS = 30


def draw_explanation(explanation: Explanation) -> dict[str, Figure]:
    """For each dose, the risk along it: with the other inputs as they are, and as in each option."""
    model, inputs, names = explanation.model, explanation.inputs, list(explanation.model.dose)
    rows, columns = math.ceil(len(names) / _COLUMNS), min(len(names), _COLUMNS)
    note = provenance(explanation.warnings, simulated=model.simulated) + "A model shows association, not cause."
    with canvas(f"{model.name} for this patient", (2.5 + 5 * columns, 4.5 * rows), note) as figure:
        for number, name in enumerate(names, 1):
            axes = figure.add_subplot(rows, columns, number)
            shown = [inputs[name], *(each.changes.get(name, 0) for each in explanation.options)]
            values = np.linspace(0, 1.3 * max(shown) or 1, 800)
            axes.plot(values, model.predictor.predict(inputs | {name: values}), color="black")
            axes.plot(inputs[name], explanation.risk, "o", color="black", label="now")
            for k, option in enumerate(explanation.options):
                changed, colour = inputs | option.changes, f"C{k}"
                if set(option.changes) - {name}:
                    axes.plot(values, model.predictor.predict(changed | {name: values}), color=colour, linewidth=1)
                axes.plot(changed[name], option.risk, "D", color=colour, label=f"option {k + 1}")
                if name in option.ranges:
                    axes.axvspan(*option.ranges[name], color=colour, alpha=0.15, linewidth=0)
            axes.axhline(explanation.max_risk, linestyle=":", color="firebrick", label="limit")
            axes.set(xlabel=f"{model.dose[name].feature}, {model.dose[name].unit}", ylabel="Predicted risk")
            axes.set_ylim(bottom=0)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    pruned = explanation.pruned.members[0]
    if is_single_tree(model) and sum(len(pruned.steps(name)) for name in names) <= _MOST_SPLITS:
        return {
            "explanation": figure,
            "tree": draw_tree(replace(model, predictor=pruned, context=(), uncertainty=None)),
        }
    return {"explanation": figure}
