"""A researcher's own protocol object, matrix or engine."""

import numpy as np
import pytest
from scipy.optimize import nnls

import rtocl

PROTOCOL = {
    "ptv_margin_mm": 10,
    "objective": {"fidelity": [{"structure": "PTV", "dose_gy": 60}]},
    "beams": {"grid_mm": 8},
}


def blobs(patient, grid):
    """Gaussian beamlets on a lattice around the target."""
    steps = np.array(np.meshgrid(*[[-24, -8, 8, 24]] * 3)).reshape(3, -1).T
    points = grid.centres(np.arange(grid.voxels)) - patient.structure("PTV").centroid_mm
    values = np.exp(-((points[:, None] - steps) ** 2).sum(axis=2) / 300)
    return values * (values > 1e-3)


def test_an_own_engine_gives_the_least_squares_plan_and_it_is_stored_whole(small_patient, tmp_path):
    plan = rtocl.plan(small_patient, rtocl.load_protocol(PROTOCOL), engine=blobs)
    root = np.sqrt(plan.evaluator.sampler("PTV").mean_weights)
    _, residual = nnls(root[root > 0, None] * blobs(plan.case.patient, plan.matrix.grid)[root > 0], 60 * root[root > 0])
    assert plan.objective == pytest.approx(residual**2, rel=1e-3)
    plan.save(tmp_path / "own")
    again = rtocl.load_plan(tmp_path / "own")
    assert again.metrics["PTV"] == pytest.approx(plan.metrics["PTV"], rel=1e-3)
    with pytest.raises(rtocl.InputError, match="matrix of your own"):
        rtocl.verify(again)


def test_a_plans_matrix_serves_again(small_patient, small_protocol, small_plan):
    own = rtocl.DoseMatrix.from_array(small_plan.matrix.values, small_plan.matrix.grid)
    assert rtocl.plan(small_patient, small_protocol, matrix=own).objective == pytest.approx(
        small_plan.objective, rel=1e-4
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda values: values[1:], "a row for each"),
        (lambda values: -values, "negative"),
        (lambda values: values[::-1], "order"),
    ],
)
def test_a_matrix_that_does_not_fit_is_refused(small_patient, change, words):
    with pytest.raises(rtocl.InputError, match=words):
        rtocl.plan(small_patient, rtocl.load_protocol(PROTOCOL), engine=lambda *given: change(blobs(*given)))
