"""The points that figures and the report mark."""

from types import SimpleNamespace

import numpy as np
import pytest
import shapely

from rtocl.evaluation.evaluator import Evaluator
from rtocl.patient.grid import Image
from rtocl.patient.structure import Slab, Structure
from rtocl.report.spots import Spots


@pytest.mark.parametrize("side", [-1, 1])
def test_the_coldest_point_on_a_step_of_the_target_is_in_the_contour_of_its_slice(small_plan, side):
    """The dose falls outwards and towards the narrow slab, so it is least at the rim of the wide one's face."""
    grid = small_plan.case.grid
    x, y, z = grid.centres(np.arange(grid.voxels)).T
    dose = Image(grid, (60 - 0.3 * np.hypot(x, y) - 0.1 * side * z).reshape(grid.shape))
    discs = {-2 * side: shapely.Point(0, 0).buffer(40), 2 * side: shapely.Point(0, 0).buffer(10)}
    target = Structure.of(Slab(at, at - 2, at + 2, disc) for at, disc in discs.items())
    evaluator = Evaluator(dict.fromkeys(small_plan.structures, target), grid)
    plan = SimpleNamespace(case=small_plan.case, dose=dose, evaluator=evaluator)
    place = Spots(small_plan)._coldest(plan).place_mm
    assert np.hypot(*place[:2]) == pytest.approx(40, abs=0.1)
    assert target.section(place[2]).distance(shapely.Point(place[:2])) < 0.01
