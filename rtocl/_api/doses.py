"""Measuring an existing dose."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from rtocl import _progress
from rtocl._api.common import AnyPath
from rtocl.dose.evaluator import DVH, Sampler
from rtocl.dose.metrics import STANDARD_METRICS, Metric
from rtocl.io.dicom.load import read_dose_and_structures


def dvh(rtstruct: AnyPath, rtdose: AnyPath, *, metrics: Sequence[str] | None = None) -> dict[str, dict[str, float]]:
    """Metrics of an RT Dose file for each structure of an RT Structure Set, under the file's own names.

    Warns of structures that the dose grid does not cover.
    """
    wanted = [Metric.parse(text) for text in metrics] if metrics else STANDARD_METRICS
    dose, drawn = read_dose_and_structures(Path(rtstruct), Path(rtdose))
    doubts, table = list(drawn.warnings), {}
    for number, (name, structure) in enumerate(drawn.structures.items()):
        _progress.report("Measuring structures", number / len(drawn.structures))
        histogram = DVH(Sampler(structure, dose.grid), dose)
        table[name] = {str(metric): histogram.metric(metric) for metric in wanted}
        if (share := histogram.sampler.uncovered) > 0:
            doubts.append(
                f"{100 * share:.3g}% of '{name}' lies outside the dose grid, and counts as receiving no dose."
            )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return table
