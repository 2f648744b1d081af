"""The dose of given photon beams as their leaves and MU change, and its gradient."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.photon.control_points import ControlPoints, Segments, fluence_grid_of, views_of
from rtocl.dose.photon.passes import add_unshaped, shaped
from rtocl.patient.grid import Grid, Image


def sharing_views(beams: Sequence[ControlPoints]) -> list[list[int]]:
    """The beams by their places in the list, in groups that differ only in their gantry angles and their openings."""
    groups: dict[object, list[int]] = {}
    for number, each in enumerate(beams):
        is_alone = each.wedge or not each.is_arc
        groups.setdefault(number if is_alone else (each.engine, replace(each.beam, gantry_deg=0)), []).append(number)
    return list(groups.values())


class ChangingDose:
    """For beams that share their views. Leaves are [point, pair, bank] and weights [segment], over the beams in turn.

    Of two layers of leaves, it knows only the common opening.

    Args:
        reach_mm: How far a leaf may get from where it is.
    """

    def __init__(self, beams: Sequence[ControlPoints], reach_mm: float, ct: Image, grid: Grid, voxels: Ints) -> None:
        first, jaws = beams[0], np.concatenate([each.jaws_mm for each in beams])
        starts = np.cumsum([0, *(len(each.gantry_deg) for each in beams)])
        pieces = [
            (starts[number] + k, starts[number] - number + k, i / count, (i + 1) / count)
            for number, each in enumerate(beams)
            for k, count in each.cuts()
            for i in range(count)
        ]
        table = np.array(pieces)
        self._points, self._segments_of, self._ways = table[:, 0].astype(int), table[:, 1].astype(int), table[:, 2:]

        def middles(values: Floats) -> Floats:
            return np.asarray(self._at_ends(values).reshape(-1, 2, *values.shape[1:]).mean(axis=1))

        widest = np.concatenate([each.leaves_mm for each in beams]) + np.array([-reach_mm, reach_mm])
        fluence_grid = fluence_grid_of(first.mlc, jaws, widest)
        assert fluence_grid, "a beam with shut jaws is left out"
        angles, views = views_of(middles(np.concatenate([each.gantry_deg for each in beams])))
        self._segments = Segments.within(middles(jaws), first.mlc, fluence_grid, 2 * np.arange(len(views)), views)
        self._wedge: tuple[Ints, Floats] | None = None
        if first.wedge:
            fluence_grid, rows = fluence_grid.narrowed()
            opening = np.where([True, False] * 2, jaws.min(axis=0), jaws.max(axis=0))
            self._wedge = rows, first.wedge.factors(*fluence_grid.middles_mm, opening, first.engine.beam_model)
        placed = [replace(first.beam, gantry_deg=angle) for angle in angles.tolist()]
        self._views = first.engine.views(ct, placed, fluence_grid, grid, voxels)

    def _at_ends(self, values: Floats) -> Floats:
        """From values at the control points, those at both ends of each piece."""
        points, ways = np.repeat(self._points, 2), self._ways.reshape(-1, *[1] * (values.ndim - 1))
        return np.asarray((1 - ways) * values[points] + ways * values[points + 1])

    def _pieces(self, leaves_mm: Floats, weights: Floats) -> tuple[Floats, Floats]:
        ends = np.ascontiguousarray(self._at_ends(leaves_mm[:, self._segments.pairs]))
        return ends, weights[self._segments_of] * np.diff(self._ways)[:, 0]

    def dose(self, leaves_mm: Floats, weights: Floats, chosen: Ints) -> Floats:
        steps = self._segments.steps(*self._pieces(leaves_mm, weights))
        if self._wedge:
            steps = np.array([shaped(each, *self._wedge) for each in steps])
        return self._views.dose(steps, chosen)

    def gradient(self, slopes: Floats, leaves_mm: Floats, weights: Floats, chosen: Ints) -> tuple[Floats, Floats]:
        """Of `slopes @ dose`, by the leaves and by the weights."""
        by_steps = by_shaped = self._views.gradient(slopes, chosen)
        if self._wedge:
            by_steps = np.zeros((len(by_shaped), len(self._segments.pairs), by_shaped.shape[2]), dtype=np.float32)
            for own, out in zip(by_shaped, by_steps, strict=True):
                add_unshaped(own, *self._wedge, out)
        by_ends, by_pieces = self._segments.gradient(by_steps, *self._pieces(leaves_mm, weights))
        places = np.arange(leaves_mm.size).reshape(leaves_mm.shape)[:, self._segments.pairs]
        points, ways = np.repeat(self._points, 2), self._ways.reshape(-1, 1, 1)
        by_leaves = sum(
            np.bincount(places[points + end].ravel(), (share * by_ends).ravel(), leaves_mm.size)
            for end, share in enumerate((1 - ways, ways))
        )
        by_weights = np.bincount(self._segments_of, by_pieces * np.diff(self._ways)[:, 0], len(weights))
        return np.reshape(by_leaves, leaves_mm.shape), by_weights * 1.0
