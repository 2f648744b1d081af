"""How a metric changes with the dose of each voxel."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from rtocl._runtime.arrays import Floats
from rtocl.evaluation.evaluator import DVH
from rtocl.evaluation.metrics import Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.patient.grid import Image

# A dose-volume metric depends on the samples right at its level. These widths smooth that over their neighbours.
_BAND_GY = 1.5
_BAND_SHARE = 0.01


def over_parts(dvh: DVH, metric: Metric) -> tuple[DVH, Floats] | None:
    """For a corrected metric on top of dose already given: the DVH of the corrected voxels, and the slope of each.

    Otherwise None. In equal fractions a correction keeps the order of the doses, which is simpler.
    """
    dose, correction = CourseDose.of(dvh.dose), metric.correction
    if not correction or dose.open_fraction_gy is None or dose.fraction_gy is None:
        return None
    values = correction.corrected(dose.values, (dose.values + 1e-9) / (dose.fraction_gy + 1e-9))
    return DVH(dvh.sampler, Image(dose.grid, values)), correction.slope_in(dose.open_fraction_gy, values).ravel()


def gradient(dvh: DVH, metric: Metric) -> Floats:
    """The derivative by each voxel's dose, for any metric but Dmax and Dmin, which have one for each point."""
    if corrected := over_parts(dvh, metric):
        return gradient(corrected[0], metric.of(None)) * corrected[1]
    sampler, doses, correction = dvh.sampler, dvh.values(metric), metric.correction
    if correction and metric.kind not in ("Dmean", "gEUD"):
        plain = metric.physical(sampler.fractions)
        return gradient(dvh, plain) * (
            correction.slope(dvh.metric(plain), sampler.fractions) if plain.unit == "Gy" else 1
        )
    volume_cc = sampler.structure.volume_cc
    match metric.kind:
        case "Dmean" if correction:
            weights = sampler.shares
        case "Dmean":
            return sampler.mean_weights
        case "gEUD":
            floored = np.maximum(doses, 1e-3)
            weights = (
                softmax(metric.parameter * np.log(floored) + np.log(sampler.shares)) * dvh.metric(metric) / floored
            )
        case "V" | "Vcc":
            band = min(_BAND_GY, max(metric.parameter / 4, 0.01))
            density = np.exp(-0.5 * ((doses - metric.parameter) / band) ** 2) / (band * np.sqrt(2 * np.pi))
            weights = (100 if metric.kind == "V" else volume_cc) * sampler.shares * density * (density > 1e-4)
        case "CV" | "CVcc":
            return -gradient(dvh, replace(metric, kind="V" if metric.kind == "CV" else "Vcc"))
        case "DCcc":
            return gradient(dvh, replace(metric, kind="Dcc", parameter=max(volume_cc - metric.parameter, 0)))
        case "D" | "Dcc":
            share = min(metric.parameter / (100 if metric.kind == "D" else volume_cc), 1.0)
            half = max(min(_BAND_SHARE, share / 2, (1 - share) / 2), 2 * sampler.shares.max())
            weights = sampler.shares * ((doses >= dvh.dose_at(share + half)) & (doses <= dvh.dose_at(share - half)))
            weights = weights / max(weights.sum(), 1e-300)
        case _:
            return np.zeros(sampler.grid.voxels)
    return sampler.probe.spread(
        weights * correction.slope(dvh.samples_gy, sampler.fractions) if correction else weights
    )
