import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

from rtocl import InputError, ocl
from tests.ocl.families import fit
from tests.ocl.test_conversion import PREPARATIONS, patients

BOX = (-2, 2)
MIXED = [f"binary/{name}" for name in ("logistic", "tree", "forest", "boosting", "network")]


def nearest(embedded, x, start, limit, solver=None):
    return ocl.solve(cp.Problem(cp.Minimize(cp.norm1(x - start)), [*embedded.constraints, *limit]), solver)


@pytest.mark.parametrize("family", ["binary/boosting", "binary/network"])
@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_other_solvers_agree_with_highs(family, solver):
    pytest.importorskip({"scip": "pyscipopt", "gurobi": "gurobipy"}[solver])
    fitted, x = fit(family, 0), cp.Variable(2)
    embedded = ocl.embed(fitted.estimator, x, bounds=BOX)
    highs = nearest(embedded, x, [1.9, -0.5], embedded.at_most(0.15))
    assert nearest(embedded, x, [1.9, -0.5], embedded.at_most(0.15), solver) == pytest.approx(highs, abs=1e-5)
    assert fitted.outcome(x.value)[0] <= 0.15
    assert highs > 0.1


def test_a_quadratic_objective_goes_to_scip():
    fitted, x = fit("binary/forest", 0), cp.Variable(2)
    embedded = ocl.embed(fitted.estimator, x, bounds=BOX)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1.9, -0.5])), [*embedded.constraints, *embedded.at_most(0.2)])
    ocl.solve(problem)
    grid = fitted.grid()
    assert problem.solver_stats.solver_name == "SCIP"
    assert problem.value <= ((grid[fitted.outcome(grid) <= 0.2] - [1.9, -0.5]) ** 2).sum(axis=1).min()
    assert fitted.outcome(x.value)[0] <= 0.2


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(
    "learner", [DecisionTreeRegressor(), HistGradientBoostingRegressor(max_iter=3, min_samples_leaf=1)]
)
def test_an_integer_on_a_split_goes_scikit_learns_way(learner, scaled):
    odd = np.arange(1, 20, 2)[:, None]  # so that every split is at an even number
    model = (make_pipeline(StandardScaler(), learner) if scaled else learner).fit(odd, np.sin(odd[:, 0]))
    x = cp.Variable(1, integer=True)
    embedded = ocl.embed(model, x, bounds=(0, 20))
    for value in range(2, 20, 2):
        for sense in (cp.Minimize, cp.Maximize):
            found = ocl.solve(cp.Problem(sense(embedded.outcome), [*embedded.constraints, x == value]))
            assert found == pytest.approx(model.predict([[value]])[0])


def test_a_large_tree_is_exact_too():
    rng = np.random.default_rng(0)
    points, values = rng.random((400, 2)), rng.random(400)
    tree, x = DecisionTreeRegressor(random_state=0).fit(points, values), cp.Variable(2)
    embedded = ocl.embed(tree, x, bounds=(0, 1))
    assert ocl.solve(cp.Problem(cp.Maximize(embedded.outcome), embedded.constraints)) == pytest.approx(values.max())
    assert tree.predict([x.value])[0] == values.max()


def test_a_forest_has_one_binary_for_each_distinct_split():
    rng = np.random.default_rng(0)
    points = rng.integers(0, 5, (500, 2))
    forest = RandomForestClassifier(30, max_depth=4, random_state=0).fit(
        points, rng.random(500) < points.sum(axis=1) / 8
    )
    problem = cp.Problem(cp.Minimize(0), ocl.embed(forest, cp.Variable(2), bounds=(0, 4)).constraints)
    splits = {
        split for tree in forest.estimators_ for split in zip(tree.tree_.feature, tree.tree_.threshold, strict=True)
    }
    assert (
        sum(v.size for v in problem.variables() if v.attributes["boolean"]) == len(splits) - 1
    )  # less the leaves' entry


@pytest.mark.parametrize("final", [LogisticRegression(), RandomForestClassifier(5, max_depth=4, random_state=0)])
def test_context_and_a_coded_category_as_a_decision(final):
    pipeline = make_pipeline(PREPARATIONS["selectors"], final).fit(*patients(0))
    x, context = cp.Variable(2), {"site": "b", "age": np.nan}  # x is dose and stage
    embedded = ocl.embed(pipeline, x, bounds=([0, 1], [6000, 3]), context=context)
    value = ocl.solve(cp.Problem(cp.Maximize(x[0] + 300 * x[1]), [*embedded.constraints, *embedded.at_most(0.45)]))

    def risk(dose, stage):
        return pipeline.predict_proba(
            pd.DataFrame({"dose": dose, **context, "stage": stage})[pipeline.feature_names_in_]
        )[:, 1]

    doses, stages = (axis.ravel() for axis in np.meshgrid(np.arange(0, 6001.0), [1, 2, 3]))
    assert value == pytest.approx((doses + 300 * stages)[risk(doses, stages) <= 0.45].max(), abs=1)
    assert risk(x.value[:1], x.value[1:].round().astype(int))[0] <= 0.45


@pytest.mark.parametrize("alpha", [None, 0, 0.2, 0.5])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("kind", ["families", "bootstrap", "forest"])
def test_ensembles_by_mean_and_by_violation_share(kind, sign, alpha):
    reference = fit("binary/forest", 0)
    grid = reference.grid(301)
    if kind == "bootstrap":
        rows = grid[::700]
        labels = np.random.default_rng(0).random(len(rows)) < reference.outcome(rows)
        model = ocl.bootstrap(LogisticRegression(), rows, labels, members=5)
        each = model.predict_each
    else:
        members = [fit(name, 0).estimator for name in MIXED] if kind == "families" else reference.estimator.estimators_
        model = members if kind == "families" else reference.estimator

        def each(points):
            return np.column_stack([member.predict_proba(points)[:, 1] for member in members])

    def keeps(points, room=0.0):
        if alpha is None:
            return sign * each(points).mean(axis=1) <= sign * 0.33 - room
        return (sign * each(points) > sign * 0.33).mean(axis=1) <= alpha

    x, start = cp.Variable(2), sign * np.array([1.9, -0.6])
    embedded = ocl.embed(model, x, bounds=BOX)
    value = nearest(embedded, x, start, (embedded.at_most if sign > 0 else embedded.at_least)(0.33, alpha=alpha))
    assert keeps(x.value[None])[0]
    assert 0 < value <= np.abs(grid[keeps(grid, 2e-4)] - start).sum(axis=1).min() + 1e-4


def test_the_first_class_can_be_the_outcome():
    for family in ("binary/logistic", "binary/forest"):
        fitted, x = fit(family, 0), cp.Variable(2)
        embedded = ocl.embed(fitted.estimator, x, bounds=BOX, label=False)
        first = nearest(embedded, x, [2, 0], embedded.at_least(0.85))
        embedded = ocl.embed(fitted.estimator, x, bounds=BOX)
        assert first == pytest.approx(nearest(embedded, x, [2, 0], embedded.at_most(0.15)))


@pytest.mark.parametrize("family", MIXED)
def test_limits_beyond_the_outcomes_range(family):
    x = cp.Variable(2)
    embedded = ocl.embed(fit(family, 0).estimator, x, bounds=BOX)
    assert nearest(embedded, x, [2, 0], [*embedded.at_most(1), *embedded.at_least(0)]) == pytest.approx(0, abs=1e-6)
    assert nearest(embedded, x, [2, 0], embedded.at_most(-0.1)) == np.inf


@pytest.mark.parametrize("family", MIXED)
def test_equal_bounds_fix_an_input(family):
    fitted, x = fit(family, 0), cp.Variable(2)
    for lower, upper in (([0.5, -2], [0.5, 2]), ([0.5, 1], [0.5, 1])):
        embedded = ocl.embed(fitted.estimator, x, bounds=(lower, upper), tolerance=1e-4)
        value = ocl.solve(cp.Problem(cp.Maximize(embedded.outcome), embedded.constraints))
        assert value == pytest.approx(fitted.outcome(np.linspace(lower, upper, 4001)).max(), abs=1e-3)


def test_only_a_linear_model_does_without_bounds():
    fitted, x = fit("binary/logistic", 0), cp.Variable(2)
    embedded = ocl.embed(fitted.estimator, x, bounds=([-np.inf, 0], np.inf))
    nearest(embedded, x, [50, 0], embedded.at_most(0.2))
    assert 0.2 - 1e-6 < fitted.outcome(x.value)[0] <= 0.2
    for family in ("binary/tree", "binary/network"):
        with pytest.raises(InputError, match="finite bounds"):
            ocl.embed(fit(family, 0).estimator, x, bounds=(0, np.inf))


def test_misuse_is_explained():
    logistic, x = fit("binary/logistic", 0).estimator, cp.Variable(2)
    for call, message in [
        (lambda: ocl.embed(logistic, cp.Variable(3), bounds=BOX), "2 entries"),
        (lambda: ocl.embed(logistic, x, bounds=(1, 0)), "lower bound of 'x0'"),
        (lambda: ocl.embed(logistic, x, bounds=BOX, context={"x2": 1}), "no input 'x2'"),
        (lambda: ocl.embed(logistic, x, bounds=BOX).outcome, "tolerance"),
        (lambda: ocl.embed(logistic, x, bounds=BOX).at_most(0.2, alpha=25), "from 0 to 1"),
        (lambda: ocl.embed(fit("multiclass/network", 0).estimator, x, bounds=BOX).at_most(0.2), "label"),
        (lambda: ocl.embed([logistic, fit("regression/tree", 0).estimator], x, bounds=BOX), "differ"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_search_stopped_before_any_solution_gives_none():
    x = cp.Variable(2)
    embedded = ocl.embed(fit("binary/forest", 0).estimator, x, bounds=BOX)
    problem = cp.Problem(cp.Minimize(cp.norm1(x - [1.9, -0.5])), [*embedded.constraints, *embedded.at_most(0.2)])
    value = ocl.solve(problem, time_limit_s=0)
    assert x.value is None
    assert np.isnan(value)
