"""Whether a metric lacks dose that a planning system did not compute.

A dose grid may end within a structure, or hold zeros beyond the box that was computed. That counts as no dose. To see
whether it matters, the metric is measured again with the dose at the box's faces continued outwards. As dose falls with
the distance from the beams, that is an estimate from above.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.evaluation.evaluator import Evaluator, SampledDVH
from rtocl.evaluation.metrics import Feature
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.probe import Probe
from rtocl.evaluation.sampling import volume_samples
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Grid, Image

# A change of less than both of these, as a share and in the metric's unit, is within the evaluator's own error.
_SHARE, _AMOUNT = 0.01, 0.1
# Up to this share, which is about a dose engine's error in an organ's mean, the metric stays usable with a warning.
_USABLE_SHARE = 0.03
_FADED = 1e-3


@dataclass(frozen=True)
class Shortfall:
    """A metric that is known to be incomplete.

    Attributes:
        share: How much of the structure lies beyond the computed dose, or beyond that of a phase.
        continued: The estimate of the metric with the dose continued.
    """

    feature: Feature
    share: float
    value: float
    continued: float

    @property
    def is_usable(self) -> bool:
        return abs(self.continued - self.value) <= _USABLE_SHARE * abs(self.value)

    def __str__(self) -> str:
        unit = self.feature.metric.unit
        return (
            f"{self.share:.0%} of {self.feature.structure} lies outside the dose grid, or its computed part. So its "
            f"{self.feature.metric} is only known to lie between {self.value:.1f} and about "
            f"{self.continued:.1f} {unit}."
        )


def computed_box(dose: Image) -> Floats:
    """The lowest and the highest voxel centre that enclose all dose."""
    axes = [dose.grid.axis(dimension) for dimension in range(3)]
    reached = [dose.values.any(axis=others) for others in ((0, 1), (0, 2), (1, 2))]
    return np.array([(axis[own] if own.any() else axis)[[0, -1]] for axis, own in zip(axes, reached, strict=True)]).T


def read_continued(dose: Image, points_mm: Floats, box: Floats) -> Floats:
    """The dose at points. Beyond its `computed_box`, it is that at the nearest point of the box."""
    return Probe.at(dose.grid, points_mm.clip(*box)).read(dose.values)


def on_grid(dose: Image, grid: Grid, *, is_continued: bool = False) -> Floats:
    """Interpolated, plane by plane to save memory. Beyond its own grid it is zero, or else continued."""
    if dose.grid == grid and not is_continued:
        return dose.values
    read = (
        partial(read_continued, dose, box=computed_box(dose))
        if is_continued
        else lambda points: Probe.at(dose.grid, points).read(dose.values)
    )
    planes = map(grid.centres, np.arange(grid.voxels).reshape(grid.size[2], -1))
    return np.reshape([read(points) for points in planes], grid.shape)


def shortfall(evaluator: Evaluator, feature: Feature, dose: Image) -> Shortfall | None:
    """None if the metric is complete, or as good as that."""
    dose = own = CourseDose.of(dose).alone()
    whole = Image(dose.grid, dose.values if own.continued is None else own.continued)
    dvh, box, half = evaluator.dvh(feature.structure, dose), computed_box(whole), np.array(dose.grid.spacing_mm) / 2
    (lower, upper), sampler = dvh.sampler.structure.bounds_mm, dvh.sampler
    if own.continued is None and np.all(lower >= box[0] - half) and np.all(upper <= box[1] + half):
        return None
    points = volume_samples(sampler.structure).points
    is_beyond = np.any((points < box[0] - half) | (points > box[1] + half), axis=1)
    within = sampler.probe.read(whole.values)
    continued = np.where(is_beyond, read_continued(whole, points, box), within)
    before, after = (
        SampledDVH(sampler, whole, each, each).metric(feature.metric) for each in (dvh.samples_gy, continued)
    )
    if abs(after - before) <= max(_SHARE * abs(before), _AMOUNT):
        return None
    # Where a dose has faded out by itself, as that of protons does, its zeros are no gap.
    lacks_dose = (is_beyond & (continued > _FADED * dose.values.max())) | (within > dvh.samples_gy + 1e-6)
    share = float(sampler.shares[(sampler.probe.corner < 0) | lacks_dose].sum())
    return Shortfall(feature, share, value := dvh.metric(feature.metric), value + after - before)


def shortfalls(evaluator: Evaluator, features: Iterable[Feature], dose: Image) -> list[Shortfall]:
    return [found for feature in dict.fromkeys(features) if (found := shortfall(evaluator, feature, dose))]


def check_complete(
    evaluator: Evaluator, features: Iterable[Feature], dose: Image, accepted: Collection[str]
) -> list[str]:
    """Refuse to base a verdict on these metrics if one lacks much. Returns the warnings."""
    remedy = "No verdict can rest on that. Export the dose on a grid that covers the whole structure."
    lacking = shortfalls(evaluator, features, dose)
    return [str(found) if found.is_usable else ask("grid", accepted, str(found), remedy) for found in lacking]
