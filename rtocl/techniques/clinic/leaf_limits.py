"""How far the leaves and the MU of a clinic's photon beam may change.

The plan does not say what its machine can do, but it shows some of that. So each limit is the machine's as far as that
is known, or what the beam already uses. The beam stays of its kind: leaves that stand still in a segment still do.
"""

from dataclasses import dataclass

import numpy as np

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.machine import OPEN_MM
from rtocl.techniques.clinic.changes import MOST_RISE
from rtocl.techniques.clinic.modulation import open_widths

# The anchor holds for small changes. No leaf moves further, and no segment's MU change by a larger share.
REACH_MM, _MOST_CHANGE = 10.0, 0.5
# Shifts are whole multiples of this, which is how they are written.
UNIT_MM = 0.01
# A plan's narrowest gap up to the first of these is taken for its machine's least. So are its fewest MU in a segment.
_LEAST_GAP_MM, _LEAST_MU = 10.0, 5.0
# An arc whose MU a degree vary by less than this share may be of a machine that cannot vary its dose rate.
_EVEN = 0.02
# An arc's leaves may use this share of the machine's speed, even if the clinic's are slower.
_SAFE_SPEED = 0.5


@dataclass(frozen=True, eq=False)
class LeafLimits:
    """Control points whose leaves are alike share one shape, and segments that keep their ratio share one factor.

    Attributes:
        shapes: That of each control point. `factors` has that of each segment.
        shifts_mm: The least and the greatest shift, each [shape, pair, bank].
        ways_mm: Of the leaves from each shape to the next, and `longest_mm` what no leaf may exceed there.
        rises: The least and the greatest relative rise of each factor.
    """

    shapes: Ints
    factors: Ints
    shifts_mm: tuple[Floats, Floats]
    ways_mm: Floats
    longest_mm: Floats
    rises: tuple[Floats, Floats]

    @classmethod
    def of(cls, beam: ControlPoints, leaves_mm: Floats, pairs: Ints, fractions: int) -> "LeafLimits":
        """`beam` has all the MU. `leaves_mm` are the machine's own leaves, which `pairs` places as [layer, row]."""
        ways = np.diff(leaves_mm, axis=0)
        furthest, units = np.abs(ways).max(axis=(1, 2)), 100 * beam.weights / fractions
        moves, turns = furthest > 0, np.abs(np.diff(beam.gantry_deg))
        shapes, longest = np.r_[0, np.cumsum(moves)], _longest_ways(beam, furthest, units, turns)
        factors, rises = _rises(beam, furthest, units, turns)
        shifts = _shifts(beam, leaves_mm, pairs)
        firsts = np.r_[0, np.flatnonzero(moves) + 1]
        lower, upper = np.maximum.reduceat(shifts[0], firsts), np.minimum.reduceat(shifts[1], firsts)
        return cls(shapes, factors, (-_floored(-lower), _floored(upper)), ways[moves], longest[moves], rises)

    def kept(self, shifts_mm: Floats) -> Floats:
        """Within the bounds and the speed. Going back first finds, for each shape, what leaves a way to the end."""
        lower, upper = (each.copy() for each in self.shifts_mm)
        back, ahead = (_floored(self.longest_mm[:, None, None] + sign * self.ways_mm) for sign in (1, -1))
        for k in range(len(ahead) - 1, -1, -1):
            lower[k], upper[k] = (
                np.maximum(lower[k], lower[k + 1] - ahead[k]),
                np.minimum(upper[k], upper[k + 1] + back[k]),
            )
        kept = (np.rint(shifts_mm / UNIT_MM) * UNIT_MM).clip(lower, upper)
        for k in range(len(ahead)):
            kept[k + 1] = kept[k + 1].clip(kept[k] - back[k], kept[k] + ahead[k])
        return np.asarray(np.rint(kept / UNIT_MM) * UNIT_MM)


def _floored(lengths_mm: Floats) -> Floats:
    return np.asarray(np.floor(lengths_mm.clip(0) / UNIT_MM + 1e-6) * UNIT_MM)


def _machine_ways(beam: ControlPoints, turns: Floats) -> Floats:
    """At the fastest gantry."""
    return turns / beam.engine.machine.gantry_speed_deg_s * beam.mlc.leaf_speed_mm_s


def _longest_ways(beam: ControlPoints, furthest: Floats, units: Floats, turns: Floats) -> Floats:
    """An arc keeps to its own mm a degree, and a sliding window to its own mm for each MU."""
    is_on = units > 0
    if beam.is_arc:
        used, machine = np.max(furthest[turns > 0] / turns[turns > 0]) * turns, _machine_ways(beam, turns)
        return np.maximum(furthest, used.clip(_SAFE_SPEED * machine, machine))
    return np.where(is_on, np.max(furthest[is_on] / units[is_on]) * units, 4 * OPEN_MM)


def _rises(beam: ControlPoints, furthest: Floats, units: Floats, turns: Floats) -> tuple[Ints, tuple[Floats, Floats]]:
    """Fewer MU would speed the leaves of a sliding window up, and those that an arc's gantry has to wait for."""
    is_on, own = units > 0, np.maximum(units, 1e-12)
    lower, upper = np.full(len(units), -_MOST_CHANGE), np.full(len(units), _MOST_CHANGE)
    is_window = not beam.is_arc and bool(furthest[is_on].any())
    is_even = is_window or beam.wedge is not None
    if (turning := is_on & (turns > 0)).any():
        rates = units[turning] / turns[turning]
        if np.ptp(rates) <= _EVEN * rates.max():
            most = beam.engine.beam_model.dose_rate_mu_min / 60 / beam.engine.machine.least_gantry_speed_deg_s
            is_even, lower[:], upper[:] = True, 1 - MOST_RISE, np.clip(most / rates.max() - 1, 0, _MOST_CHANGE)
        else:
            lower[turning] = np.maximum(rates.min() / rates - 1, -_MOST_CHANGE)
            upper[turning] = np.minimum(rates.max() / rates - 1, _MOST_CHANGE)
        lower[furthest > _machine_ways(beam, turns)] = 0
    else:
        lower = 0 * lower if is_window else np.maximum(lower, min(units[is_on].min(), _LEAST_MU) / own - 1)
    if is_even:
        return np.zeros(len(units), dtype=int), (lower[is_on].max(keepdims=True), upper[is_on].min(keepdims=True))
    return np.arange(len(units)), (lower * is_on, upper * is_on)


def _shifts(beam: ControlPoints, leaves_mm: Floats, pairs: Ints) -> tuple[Floats, Floats]:
    """At each control point. Two leaves that must keep apart share the room between them."""
    mlc, gaps = beam.mlc, leaves_mm[..., 1] - leaves_mm[..., 0]
    is_seen: Bools = np.zeros(leaves_mm.shape[1], dtype=bool)
    is_seen[pairs[:, open_widths(mlc.boundaries_mm, beam.jaws_mm).any(axis=0)]] = len(mlc.leaf_widths_mm) > 1
    is_free = is_seen & (gaps > UNIT_MM)
    narrowest = float(gaps[is_free].min(initial=np.inf))
    inwards = np.dstack([gaps - max(mlc.least_gap_mm, min(narrowest, _LEAST_GAP_MM))] * 2) / 2
    for a, b in ((pairs[:, 1:], pairs[:, :-1]), (pairs[:, :-1], pairs[:, 1:])):
        a, b = a[a != b], b[a != b]
        rooms = [leaves_mm[:, one, 1] - leaves_mm[:, other, 0] for one, other in ((a, b), (b, a))]
        if min(each.min(initial=0) for each in rooms) > -UNIT_MM:  # then the machine may be unable to interdigitate
            inwards[:, a] = np.minimum(inwards[:, a], np.dstack(rooms[::-1]) / 2)
    least, most = leaves_mm.min(axis=(0, 1)), leaves_mm.max(axis=(0, 1))
    spare = (mlc.span_mm - (most - least)).clip(0) / 2
    lower, upper = np.maximum(least - spare, -OPEN_MM) - leaves_mm, np.minimum(most + spare, OPEN_MM) - leaves_mm
    upper[..., 0], lower[..., 1] = (
        np.minimum(upper[..., 0], inwards[..., 0]),
        np.maximum(lower[..., 1], -inwards[..., 1]),
    )
    return lower.clip(-REACH_MM, 0) * is_free[..., None], upper.clip(0, REACH_MM) * is_free[..., None]
