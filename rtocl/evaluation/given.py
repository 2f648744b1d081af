"""Dose that is already given: fractions of this course, and earlier courses.

Corrected doses are summed as `phases` has it, each part with its own fractions. No recovery is assumed.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.evaluation.completeness import computed_box
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.probe import Probe
from rtocl.patient.grid import Grid, Image

_TINY_GY = 1e-9


@dataclass(frozen=True, eq=False)
class EarlierCourse:
    """The dose of one course, on its own grid.

    Attributes:
        is_assumed: Whether its number of fractions is a guess.
        transform: The rigid 4 x 4 matrix from the new course's coordinates to its own.
    """

    dose: CourseDose
    fractions: int
    is_assumed: bool
    transform: Floats

    @property
    def is_registered(self) -> bool:
        return not np.array_equal(self.transform, np.eye(4))

    def on(self, grid: Grid) -> Floats:
        """Its dose, its sum of d_i^2 / n_i, and its dose continued beyond what was computed."""
        own, box, out = self.dose, computed_box(self.dose), np.zeros((3, *grid.shape))
        values = np.ascontiguousarray(own.values, dtype=float)
        continued = values if own.continued is None else own.continued
        for k, plane in enumerate(np.arange(grid.voxels).reshape(grid.size[2], -1)):
            points = grid.centres(plane) @ self.transform[:3, :3].T + self.transform[:3, 3]
            dose = (probe := Probe.at(own.grid, points)).read(values)
            effects = dose * (dose / self.fractions if own.fraction_gy is None else probe.read(own.fraction_gy))
            beyond = Probe.at(own.grid, points.clip(*box)).read(continued)
            out[:, k] = np.reshape([dose, effects, beyond], (3, *grid.shape[1:]))
        return out


@dataclass(frozen=True, eq=False)
class Earlier:
    """The courses before this one.

    Attributes:
        organs: The structures in which they count, each as its `name_key`.
        warnings: Those of reading them.
    """

    courses: tuple[EarlierCourse, ...]
    organs: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()
    _sums: dict[Grid, CourseDose] = field(default_factory=dict, init=False, repr=False)

    def on(self, grid: Grid) -> CourseDose:
        """Their sum."""
        if grid not in self._sums:
            values, effects, continued = np.sum([each.on(grid) for each in self.courses], axis=0)
            self._sums[grid] = CourseDose(
                grid, values, fraction_gy=effects / np.maximum(values, _TINY_GY), continued=continued
            )
        return self._sums[grid]

    def added_to(self, dose: Image, fractions: int) -> CourseDose:
        """The same dose of so many fractions, with its `total`."""
        own, earlier = CourseDose.of(dose), self.on(dose.grid)
        values, effects = own.values + earlier.values, own.effects(fractions) + earlier.effects(1)
        total = CourseDose(
            dose.grid, values, fraction_gy=effects / np.maximum(values, _TINY_GY), open_fraction_gy=own.open_fraction_gy
        )
        return replace(own, total=total, organs=self.organs)


@dataclass(frozen=True, eq=False)
class Delivered:
    """The first `fractions` of this course, and their dose."""

    fractions: int
    dose: CourseDose


@dataclass(frozen=True, eq=False)
class Given:
    """What a sum of doses does not show, for a course of so many `fractions`.

    Attributes:
        phased: A dose in phases, whose shares in each voxel a plan keeps.
    """

    fractions: int
    delivered: Delivered | None = None
    earlier: Earlier | None = None
    phased: CourseDose | None = None

    def course(self, dose: Image) -> CourseDose:
        """From the sum of all fractions of this course."""
        done, values = self.delivered, dose.values
        if done:
            rest = np.maximum(values - done.dose.values, 0)
            values, open_gy = done.dose.values + rest, rest / (self.fractions - done.fractions)
            fraction_gy = (done.dose.effects(done.fractions) + rest * open_gy) / np.maximum(values, _TINY_GY)
        elif self.phased and self.phased.fraction_gy is not None:
            open_gy = fraction_gy = values * self.phased.fraction_gy / np.maximum(self.phased.values, _TINY_GY)
        else:
            open_gy = fraction_gy = values / self.fractions
        phases = self.phased.phases if self.phased else ()
        own = CourseDose(dose.grid, values, phases, fraction_gy, open_fraction_gy=open_gy)
        return self.earlier.added_to(own, self.fractions) if self.earlier else own
