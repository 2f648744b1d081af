import contextlib

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import lsq_linear

import rtocl
from rtocl.optimisation.box_qp import solve_box_qp
from rtocl.optimisation.constraints import rows_of
from rtocl.optimisation.convex import Rows, proves_infeasible
from rtocl.optimisation.gram import Gram
from rtocl.optimisation.reference import CvxpySolver
from tests.helpers import write_protocol

BINDING = ["Lungs-GTV Dmean <= 9.5 Gy", "Heart Dmax <= 45 Gy", "GTV Dmean >= 66.3 Gy", "GTV Dmin >= 64.3 Gy"]


@pytest.fixture(scope="module")
def convex(small_patient, tmp_path_factory):
    protocol = write_protocol(tmp_path_factory.mktemp("convex"), BINDING)
    return protocol, rtocl.plan(small_patient, protocol)


def test_native_matches_a_model_written_out_in_full(convex):
    """No lazy rows, penalties or margins here: every point of the evaluator is a constraint from the start."""
    plan = convex[1]
    dose, sampler = plan.case.matrix.values.astype(float), plan.evaluator.sampler
    x = cp.Variable(dose.shape[1], nonneg=True)
    objective = plan.workspace.problem().core.objective
    voxels = np.flatnonzero(objective.quadratic)
    cost = objective.quadratic[voxels] @ cp.square(dose[voxels] @ x) + objective.linear @ dose @ x + objective.constant
    heart, gtv = (sampler(name).extremes.matrix() for name in ("Heart", "GTV"))
    used = np.union1d(heart.indices, gtv.indices)
    d = cp.Variable(len(used))
    limits = [
        d == dose[used] @ x,
        sampler("Lungs-GTV").mean_weights @ dose @ x <= 9.5,
        heart[:, used] @ d <= 45,
        sampler("GTV").mean_weights @ dose @ x >= 66.3,
        gtv[:, used] @ d >= 64.3,
    ]
    best = cp.Problem(cp.Minimize(cost), limits).solve(cp.CLARABEL)
    assert all(np.max(limit.dual_value) > 1e-4 for limit in limits[1:]), "every goal should bind"
    assert plan.objective == pytest.approx(best, rel=1e-3)
    assert plan.status == "optimal"
    assert plan.objective * (1 - plan.gap) <= best * (1 + 1e-5)


def test_the_clarabel_route_matches_native(small_patient, convex):
    plan = rtocl.plan(small_patient, convex[0], solver="clarabel")
    assert plan.objective == pytest.approx(convex[1].objective, rel=1e-3)
    assert all(goal.met for goal in plan.goals)


def test_clarabel_matches_native_under_dose_volume_goals(small_patient, tmp_path):
    """The choice of voxels is a local search, which rounding can steer. So the solvers meet on the same choice."""
    native = rtocl.plan(small_patient, write_protocol(tmp_path, ["PTV D95 >= 63.2 Gy", "Lungs-GTV V20 <= 19.5 %"]))
    problem = native.workspace.problem()
    limits = problem.solve().goals
    assert all(limit.multipliers.any() for limit in limits)
    weights, _ = CvxpySolver(problem.core, "clarabel").solve(rows_of(limits, len(native.weights), [1e3, 1e3]), None)
    assert problem.core.value(weights) == pytest.approx(native.objective, rel=1e-3)


def test_gurobi_matches_native_within_its_free_licence(small_patient, tmp_path):
    pytest.importorskip("gurobipy")
    protocol = write_protocol(tmp_path, ["Lungs-GTV Dmean <= 3 Gy"], spacing_mm=18, gantry=(270,))
    native, gurobi = (rtocl.plan(small_patient, protocol, solver=name) for name in ("native", "gurobi"))
    assert gurobi.objective == pytest.approx(native.objective, rel=1e-3)
    assert gurobi.metric("Lungs-GTV", "Dmean") == pytest.approx(3, abs=0.001)


@given(st.integers(0, 10_000), st.floats(-8, -5))
def test_the_lower_bound_is_below_the_optimum_and_close_to_it(convex, solved, seed, noise):
    """Weights and multipliers are disturbed so little that the bound stays far above zero, and could be too high."""
    core, (solution, rows) = convex[1].workspace.problem().core, solved
    rng = np.random.default_rng(seed)
    weights = solution.weights * rng.lognormal(0, 10**noise, len(solution.weights))
    multipliers = rows.multipliers * rng.lognormal(0, 10**noise, len(rows.multipliers))
    assert 0.9 * solution.objective < core.lower_bound(weights, rows, multipliers) <= solution.objective


def test_the_lower_bound_needs_its_gap(convex, solved):
    """Away from the optimum the Lagrangian itself lies above it, so a bound without the gap would be false."""
    core, (solution, rows) = convex[1].workspace.problem().core, solved
    weights = 1.01 * solution.weights
    assert core.value(weights) + rows.multipliers @ rows.excess(weights) > solution.objective
    assert core.lower_bound(weights, rows, rows.multipliers) <= solution.objective


@pytest.fixture(scope="module")
def solved(convex):
    solution = convex[1].workspace.problem().solve()
    rows = rows_of(solution.goals, len(solution.weights))
    assert np.count_nonzero(rows.multipliers) >= len(BINDING)
    return solution, rows


def test_the_gram_matrix_is_the_dense_product(small_plan):
    matrix = small_plan.case.matrix
    weights = small_plan.evaluator.sampler("PTV").mean_weights
    dense = matrix.values[weights > 0].toarray().astype(float)
    expected = dense.T @ (weights[weights > 0, None] * dense)
    gram, beamlets = Gram(matrix, weights, sparse.csr_array(expected.shape)), np.arange(matrix.beamlets)
    gram.add(beamlets[::3])
    gram.add(beamlets)
    order = np.argsort(gram.slots)
    found = np.tril(gram.scaled_block(order, np.ones(len(order))))
    np.testing.assert_allclose(found, np.tril(expected[np.ix_(order, order)]), atol=1e-5 * expected.max())


@given(st.integers(0, 10_000))
def test_the_box_qp_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.random((30, 20)), rng.normal(0, 3, 30)
    lower, upper = -rng.random(20), np.where(rng.random(20) < 0.5, np.inf, rng.random(20))
    z = solve_box_qp(a.T @ a, a.T @ b, lower, upper, np.zeros(20), np.full(20, 1e-9))
    assert z == pytest.approx(lsq_linear(a, b, (lower, upper), method="bvls").x, abs=1e-6)


@given(st.integers(0, 10_000))
def test_feasible_rows_are_never_proven_infeasible(seed):
    rng = np.random.default_rng(seed)
    matrix = (rng.random((6, 4)) * rng.choice([-1, 1], (6, 1))).astype(np.float32)
    rows = Rows(sparse.csr_array(matrix), matrix @ rng.random(4), np.ones(6), rng.random(6))
    assert not proves_infeasible(rows, rows.multipliers)


def test_a_plan_beyond_gurobis_free_licence_says_so(small_patient, tmp_path, capfd):
    gurobipy = pytest.importorskip("gurobipy")
    with gurobipy.Env(params={"OutputFlag": 0}) as environment, gurobipy.Model(env=environment) as model:
        model.addVars(3000)
        with contextlib.suppress(gurobipy.GurobiError):
            model.optimize()
            pytest.skip("a full licence is installed")
    with pytest.raises(rtocl.InputError, match="licence does not cover"):
        rtocl.plan(small_patient, write_protocol(tmp_path, [], spacing_mm=10), solver="gurobi")
    assert not capfd.readouterr().out
