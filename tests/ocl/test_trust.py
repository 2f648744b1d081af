import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import Delaunay

from rtocl import InputError, ocl


def test_membership_is_qhulls():
    rng = np.random.default_rng(0)
    scale = np.array([1e-3, 1, 1e4])
    points, trials = rng.normal(size=(60, 3)), rng.normal(size=(30, 3)) * 1.2
    region, inside = ocl.TrustRegion(points * scale), Delaunay(points).find_simplex(trials) >= 0
    assert [region.contains(trial * scale) for trial in trials] == inside.tolist()
    assert 5 < inside.sum() < 25


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
def test_the_enlarged_hull_adds_the_dual_norm(norm, dual):
    points, cost, x = np.random.default_rng(1).normal(size=(500, 3)), np.array([1.0, -2, 0.5]), cp.Variable(3)
    region = ocl.TrustRegion(points, radius=0.3, norm=norm)
    expected = pytest.approx((points @ cost).max() + 0.3 * np.linalg.norm(cost, dual), abs=1e-6)
    assert ocl.solve(cp.Problem(cp.Maximize(cost @ x), region.constraints(x))) == expected
    assert region.solve(cp.Problem(cp.Maximize(cost @ x)), x).value == expected


def test_clusters_leave_out_the_empty_middle():
    rng = np.random.default_rng(2)
    points = np.vstack([rng.random((80, 2)), rng.random((80, 2)) + 5])
    x, middle = cp.Variable(2), np.array([2.5, 2.5])
    objective = cp.Minimize(cp.norm1(x - middle))
    assert ocl.solve(cp.Problem(objective, ocl.TrustRegion(points).constraints(x))) == pytest.approx(0, abs=1e-7)
    region, nearest = ocl.TrustRegion(points, clusters=2), np.abs(points - middle).sum(axis=1).min()
    assert ocl.solve(cp.Problem(objective, region.constraints(x))) == pytest.approx(nearest)
    assert region.solve(cp.Problem(objective), x).value == pytest.approx(nearest)
    assert np.abs(x.value - middle).sum() == pytest.approx(nearest)


def test_column_selection_on_100000_points_gives_the_full_optimum():
    rng = np.random.default_rng(3)
    points, cost, rows = rng.normal(size=(100_000, 6)), rng.normal(size=6), rng.normal(size=(4, 6))
    limits = np.array([-4.0, 3, 3, 3])
    full = linprog(points @ cost, rows @ points.T, limits, np.ones((1, len(points))), [1])
    x = cp.Variable(6)
    selected = ocl.TrustRegion(points).solve(cp.Problem(cp.Minimize(cost @ x), [rows @ x <= limits]), x)
    assert selected.value == pytest.approx(full.fun, rel=1e-8)
    assert cost @ x.value == pytest.approx(full.fun, rel=1e-8)
    assert len(selected.points) < 1000


def test_column_selection_on_a_conic_problem_that_starts_infeasible():
    points, x = np.random.default_rng(4).uniform(-1, 1, (3000, 4)), cp.Variable(4)
    region = ocl.TrustRegion(points)
    objective, known = cp.Minimize(cp.log_sum_exp(-x) + cp.sum_squares(x - 2)), [x >= 0.7]
    full = ocl.solve(cp.Problem(objective, [*known, *region.constraints(x)]))
    assert region.solve(cp.Problem(objective, known), x).value == pytest.approx(full, rel=1e-6)
    assert region.solve(cp.Problem(objective, [x >= 1]), x).status == cp.INFEASIBLE
    assert x.value is None


def test_misuse_is_explained():
    x = cp.Variable(2, integer=True)
    with pytest.raises(InputError, match="without integers"):
        ocl.TrustRegion(np.eye(2)).solve(cp.Problem(cp.Minimize(cp.sum(x))), x)
    with pytest.raises(InputError, match="none missing"):
        ocl.TrustRegion([[1, np.nan]])
