"""The adversarial algorithm: find the nearest point, look for a failure around it, rule that out, and repeat."""

import copy
import time
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._embed import embed
from rtocl.ocl._network import Network
from rtocl.ocl._recourse.cells import Box, Cells, all_trees
from rtocl.ocl._recourse.length import length
from rtocl.ocl._recourse.master import MARGIN, Master, MasterPoint, OutOfTimeError, Side, solve_by
from rtocl.ocl._solving import value_of
from rtocl.ocl._types import Floats

# The master aims at a region that is this much larger, so that the rounds end. A ball has no corners to end at.
_LARGER = {np.inf: 2e-4, 2: 5e-3}
_CHECKED = 1 + 5e-5
_MOST_ROUNDS = 500


@dataclass(frozen=True, eq=False)
class RobustPoint:
    """A point, and the share of the wanted region around it that is proven."""

    point: MasterPoint
    share: float = 1.0
    rounds: int = 1


def nearest_region(master: Master, widths: Floats, norm: float, *, one_leaf: bool) -> RobustPoint | None:
    """The nearest centre of a box or an ellipsoid with these half-widths; None if there is provably none."""
    if not widths.any():
        return None if (point := master.nearest()) is None else RobustPoint(point)
    model = master.flat.model
    cells = Cells(model, master.goal) if all_trees(model) else None
    if one_leaf:
        if cells is None:
            raise InputError("The method 'leaf' is for trees, forests and boosting. Use 'exact'.")
        master.one_leaf = widths
    elif cells is None:
        master.spare = max(master.spare, 3 * master.goal.slack(model))
        master.shifts = _closed_form(master, widths, norm) or master.shifts
    best: RobustPoint | None = None
    halfway = (time.monotonic() + master.deadline) / 2
    for rounds in range(1, _MOST_ROUNDS + 1):
        try:
            if (point := master.nearest()) is None:
                return None
            best = best or RobustPoint(point, 0.0)
            centre = master.flat.reader @ point.vector
            if cells:
                share, failing = cells.failing(centre, widths, norm, master.deadline)
                master.clauses += [_escapes(master, cell, centre, widths, norm) for cell in failing]
                if failing and not one_leaf and time.monotonic() > halfway:
                    halfway, quick = np.inf, _in_leaves(master, cells, widths, norm)
                    best = quick if quick and quick.share > best.share else best
            else:
                share = _challenge(master, centre, widths, norm)
        except OutOfTimeError:
            if best is None:
                raise
            break
        if share >= 1:
            return RobustPoint(point, 1.0, rounds)
        best = replace(RobustPoint(point, share) if share > best.share else best, rounds=rounds)
    assert best is not None
    return replace(best, point=replace(best.point, optimal=False))


def _in_leaves(master: Master, cells: Cells, widths: Floats, norm: float) -> RobustPoint | None:
    """An answer in case time runs out. Until the last round, the nearest centres often lie right beside a failure."""
    quick = copy.copy(master)
    quick.clauses = []
    for share in (1, 0.5, 0.25, 0.1):
        quick.one_leaf = share * widths
        if point := quick.nearest():
            return RobustPoint(
                point, cells.failing(master.flat.reader @ point.vector, widths, norm, master.deadline)[0]
            )
    return None


def _closed_form(master: Master, widths: Floats, norm: float) -> list[Floats]:
    """For a linear model, the worst shift of each channel. It does not depend on the centre."""
    member, *others = master.flat.model.members
    if (
        others
        or not isinstance(member.form, Network)
        or not member.is_one_layer
        or any(c.is_curved for c in member.columns)
    ):
        return []
    reads = np.array([[c.kind == "value" and c.input == name for c in member.columns] for name in member.inputs])
    slopes = (reads @ member.form.layers[0].weights @ master.goal.channels(member)).T * widths
    steps = np.sign(slopes) if norm == np.inf else slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
    return list(steps * widths * (1 + _LARGER[np.inf]))


def _challenge(master: Master, centre: Floats, widths: Floats, norm: float) -> float:
    """The share of the region up to the nearest failure. The master learns the worst shift in that direction."""
    model, goal, moving = master.flat.model, master.goal, widths > 0
    step, spread = cp.Variable(int(moving.sum())), np.diag(widths)[:, moving]
    reach = _CHECKED * widths
    embedded = embed(model, centre + spread @ step, bounds=(centre - reach, centre + reach), margin=0.0)
    share = 1.0
    for way in goal.broken(model, embedded):
        size, rows = length(step, norm)
        problem = cp.Problem(cp.Minimize(size), [*embedded.constraints, *way, *rows, size <= _CHECKED])
        solve_by(problem, master.deadline)
        if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE) and time.monotonic() > master.deadline:
            raise OutOfTimeError
        if step.value is not None:
            away = float(np.linalg.norm(moved := np.asarray(step.value), norm))
            share = min(share, value_of(problem) / _CHECKED**2)
            ray = np.linspace(away, 1 + _LARGER[norm], 64)[:, None] * (spread @ moved) / max(away, 1e-9)
            scores = [m.form.scores(m.encode(centre + ray)) @ goal.channels(m) for m in model.members]
            master.shifts.append(ray[::-1][goal.excess(model.members, np.hstack(scores))[::-1].argmax()])
    return share


def _escapes(master: Master, cell: Box, centre: Floats, widths: Floats, norm: float) -> list[Side]:
    """The ways for a region to get clear of a cell.

    An ellipsoid is stood in for by a box within it, whose corner reaches into the cell from the present centre.
    """
    space, (low, high) = master.space, master.space.box(master.flat, master.space.lower, master.space.upper)
    if norm == 2:
        gaps = np.abs(centre.clip(*cell) - centre) / np.where(widths > 0, widths, 1)
        widths = (
            widths * (gaps > 0) * np.sqrt(gaps**2 + ((1 + _LARGER[2]) ** 2 - gaps @ gaps) / max(np.sum(gaps > 0), 1))
        )
    whole = ~np.any(master.flat.reader[:, ~space.whole], axis=1) & np.all(master.flat.reader % 1 == 0, axis=1)
    sides = []
    for sign, edges, least in ((1.0, cell[0], low), (-1.0, -cell[1], -high)):
        limits = edges - widths - MARGIN * (high - low) - 1e-9 * widths
        limits = np.where(whole, np.ceil(edges) - 1, np.nextafter(limits, -np.inf))
        sides += [(j, sign, float(limits[j])) for j in np.flatnonzero(limits >= least).tolist()]
    return sides
