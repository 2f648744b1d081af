"""The variables of a plan with leaves.

Dose is not linear in the leaves' positions. So the variables are lifted to x = (d, a): the apertures a, and before them
the dose d that they give. Goals and risk limits are rows on d, as in any other plan, and the solver keeps d equal to
the dose of a.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import within_body
from rtocl.dose.linear import LinearDose
from rtocl.dose.photon.control_points import ControlPoints, Segments
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.photon.machine import MLC
from rtocl.dose.photon.views import FluenceDose, FluenceGrid, Views
from rtocl.errors import InputError
from rtocl.patient.grid import Grid
from rtocl.patient.patient import Patient

# Positions are written to 0.01 mm, and must keep the limits even then.
SPARE_MM = 0.02
# A sketch merges the directions within this angle: three of an arc's.
_MERGED_DEG = 8.5


@dataclass(frozen=True)
class Track:
    """What is fixed about a treatment beam, and the limits within which its leaves and MU are optimised.

    Attributes:
        gantry_deg: At each control point.
        jaws_mm: X1, X2, Y1 and Y2.
        reach_mm: The range of X that its leaves keep to.
        step_mm: The longest way of a leaf within a segment.
        least_weight: Of each segment, in 100 MU for the whole course. `greatest_weights` has one for each.
    """

    beam: Beam
    gantry_deg: tuple[float, ...]
    jaws_mm: tuple[float, float, float, float]
    reach_mm: tuple[float, float]
    step_mm: float
    least_weight: float
    greatest_weights: tuple[float, ...]


class DoseOfLifted(LinearDose):
    """It reads only d of x."""

    def rows(self, combinations: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(combinations.astype(np.float32) @ self.values)


@dataclass(frozen=True, eq=False)
class Apertures:
    """They are the leaves as [point, row, bank], and then each segment's weight, over all tracks in turn.

    The rows are the pairs of leaves that the Y jaws of any track leave open.

    Attributes:
        voxels: Those whose dose is in x.
    """

    patient: Patient
    engine: PhotonEngine
    grid: Grid
    voxels: Ints
    tracks: tuple[Track, ...]

    @property
    def mlc(self) -> MLC:
        return self.engine.machine.mlc

    @cached_property
    def linear(self) -> LinearDose:
        count, voxels = len(self.voxels), self.grid.voxels
        shape = voxels, count + 2 * len(self.reach_mm) * self.segments.cover.shape[1] + len(self.segments.firsts)
        pointers = np.searchsorted(self.voxels, np.arange(voxels + 1)).astype(np.int32)
        values = sparse.csr_array((np.ones(count, np.float32), np.arange(count, dtype=np.int32), pointers), shape)
        return DoseOfLifted(self.grid, values)

    def of_points(self, values: list[Any]) -> Floats:
        """From a value for each track, one for each of its control points."""
        return np.repeat(np.array(values), [len(track.gantry_deg) for track in self.tracks], axis=0)

    @cached_property
    def _geometry(self) -> tuple[Segments, list[Beam]]:
        numbers = self.of_points(list(range(len(self.tracks))))
        firsts = np.flatnonzero(numbers[1:] == numbers[:-1])
        middles = [
            replace(track.beam, gantry_deg=round((a + b) / 2, 3))
            for track in self.tracks
            for a, b in zip(track.gantry_deg, track.gantry_deg[1:], strict=False)
        ]
        views = {beam: number for number, beam in enumerate(dict.fromkeys(middles))}
        jaws, reach = self.of_points([track.jaws_mm for track in self.tracks])[firsts] * 1.0, self.reach_mm
        rows = np.unique(self.mlc.boundaries_mm.clip(jaws[:, 2].min(), jaws[:, 3].max()))
        fluence_grid = FluenceGrid(rows, (jaws[:, 0].min(), jaws[:, 1].max()), (reach.min(), reach.max()))
        segments = Segments.within(jaws, self.mlc, fluence_grid, firsts, np.array([views[each] for each in middles]))
        return segments, list(views)

    @property
    def segments(self) -> Segments:
        return self._geometry[0]

    @cached_property
    def reach_mm(self) -> Floats:
        return self.of_points([track.reach_mm for track in self.tracks])

    @cached_property
    def views(self) -> FluenceDose:
        segments, beams = self._geometry
        return self.engine.views(within_body(self.patient), beams, segments.fluence_grid, self.grid, self.voxels)

    def coarse(self) -> tuple[Segments, FluenceDose] | None:
        """The same with an arc's neighbouring directions merged into their middle one.

        None if there is no arc, or if the dose is not the pencil beam's own.
        """
        (segments, beams), groups = self._geometry, list[list[int]]()
        for number, beam in enumerate(beams):
            if not (groups and _are_near(beams[groups[-1][0]], beam)):
                groups.append([])
            groups[-1].append(number)
        if len(groups) == len(beams) or type(self.views) is not Views:
            return None
        merged = np.repeat(np.arange(len(groups)), list(map(len, groups)))[segments.views]
        return replace(segments, views=merged), self.views.of_views(np.array([each[len(each) // 2] for each in groups]))

    @cached_property
    def weight_limits(self) -> tuple[Floats, Floats]:
        least = self.of_points([track.least_weight for track in self.tracks])[self.segments.firsts]
        greatest = np.concatenate([track.greatest_weights for track in self.tracks])
        return np.minimum(least, greatest), greatest

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """The leaves and the segments' weights."""
        own, count = x[len(self.voxels) :], len(self.segments.firsts)
        return own[:-count].reshape(len(self.reach_mm), -1, 2), own[-count:]

    def lift(self, leaves_mm: Floats, segment_weights: Floats) -> Floats:
        """The x of these apertures, moved as far as it takes to keep every limit of the machine."""
        gap, own = self.mlc.least_gap_mm + SPARE_MM, segment_weights.clip(*self.weight_limits)
        middle, half = leaves_mm.mean(axis=2), np.maximum(leaves_mm[..., 1] - leaves_mm[..., 0], gap) / 2
        lower, upper = self.reach_mm.T[:, :, None, None]
        # Both banks are clipped to intervals that lie the gap apart, so they stay that far apart.
        leaves = np.dstack([middle - half, middle + half]).clip(lower + np.r_[0, gap], upper - np.r_[gap, 0])
        steps = self.of_points([track.step_mm - SPARE_MM for track in self.tracks])
        for k in self.segments.firsts:
            leaves[k + 1] = leaves[k + 1].clip(leaves[k] - steps[k], leaves[k] + steps[k])
        dose = self.views.dose(self.segments.steps(leaves, own), np.arange(len(self.voxels)))
        return np.r_[dose.clip(0), leaves.ravel(), own]

    def control_points(self, x: Floats) -> list[ControlPoints]:
        """For each track. The pairs that are no rows rest at the least gap."""
        (leaves, own), gap, beams, first = self.split(x), self.mlc.least_gap_mm + SPARE_MM, [], 0
        for number, track in enumerate(self.tracks):
            count = len(track.gantry_deg)
            whole = np.empty((count, len(self.mlc.leaf_widths_mm), 2))
            whole[:] = np.mean(track.reach_mm) + np.array([-gap, gap]) / 2
            whole[:, self.segments.pairs] = leaves[first : first + count]
            jaws, units = np.tile(track.jaws_mm, (count, 1)) * 1.0, own[first - number : first - number + count - 1]
            beams.append(ControlPoints(self.engine, track.beam, np.array(track.gantry_deg), jaws, whole, units))
            first += count
        return beams

    def of_control_points(self, beams: Sequence[ControlPoints]) -> Floats:
        """The x of a beam for each track, with that track's angles, jaws and MLC."""

        def fits(beam: ControlPoints, track: Track) -> bool:
            return (
                replace(beam.beam, gantry_deg=track.beam.gantry_deg) == track.beam
                and beam.mlc == self.mlc
                and len(beam.gantry_deg) == len(track.gantry_deg)
                and np.allclose((beam.gantry_deg - track.gantry_deg + 180) % 360, 180, rtol=0, atol=0.01)
                and np.allclose(beam.jaws_mm, track.jaws_mm, rtol=0, atol=0.01)
            )

        if len(beams) != len(self.tracks) or not all(map(fits, beams, self.tracks)):
            raise InputError("The beams to start from have other angles, jaws or leaves than the plan.")
        leaves = np.concatenate([beam.leaves_mm[:, self.segments.pairs] for beam in beams])
        return self.lift(leaves, np.concatenate([beam.weights for beam in beams]))


def _are_near(first: Beam, other: Beam) -> bool:
    is_turned = replace(other, gantry_deg=first.gantry_deg) == first
    return is_turned and abs(other.gantry_deg - first.gantry_deg) <= _MERGED_DEG
