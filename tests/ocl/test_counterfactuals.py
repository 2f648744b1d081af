"""Counterfactuals against scikit-learn's own predictions, and against grids."""

import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier

from rtocl import InfeasibleError, InputError, ocl
from tests.ocl.families import BINARY, FAMILIES, fit, question

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


@pytest.mark.parametrize(("family", "norm"), list(itertools.product(FAMILIES, (1, 2))))
def test_a_dense_grid_finds_none_closer(family, norm):
    fitted = fit(family, (len(family) + 2 * norm) % 4)
    goal, meets = question(fitted)
    grid, span = fitted.grid(), fitted.upper - fitted.lower
    explainer, good = ocl.Explainer(fitted.estimator, grid, **goal, rules=ocl.Rules(norm=norm)), meets(grid)
    for row in np.random.default_rng(0).choice(grid[~good], 2):
        answer = explainer.nearest(row)
        point = np.array(list(answer.values.values()))
        assert meets(point[None])[0]
        assert answer.distance == pytest.approx(np.linalg.norm((point - row) / span, norm))
        assert answer.distance <= np.linalg.norm((grid[good] - row) / span, norm, axis=1).min() + 1e-4


@pytest.fixture(scope="module")
def loans():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "income": rng.uniform(0, 10, 400).round(2),
            "years": rng.integers(0, 9, 400),
            "home": rng.choice(["rent", "own", "free"], 400),
            "job": rng.choice(["a", "b"], 400),
        }
    )
    score = 0.4 * table.income + 0.4 * table.years + 2 * (table.home == "own") + (table.job == "a")
    return table, score + rng.normal(0, 0.3, 400) > 5


def lender(loans, family="logistic"):
    columns = make_column_transformer((OneHotEncoder(), ["home", "job"]), remainder=StandardScaler())
    learner = type(BINARY[family])(**BINARY[family].get_params() | {"random_state": 0})
    return make_pipeline(columns, learner).fit(*loans)


ROW = {"income": 3.0, "years": 2, "home": "rent", "job": "b"}


def explain(loans, family="logistic", **rules):
    return ocl.Explainer(lender(loans, family), loans[0], label=True, rules=ocl.Rules(**rules))


@pytest.mark.parametrize("family", ["logistic", "forest", "boosting", "network"])
@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"sparsity": 1.0},
        {"max_changes": 2},
        {"immutable": ["years"]},
        {"decreasing": ["income"], "categories": {"home": ["free", "own"]}},
        {"bounds": {"years": (0, 4), "income": (3.5, 8)}},
    ],
    ids=str,
)
def test_enumerating_all_rows_finds_none_better_under_the_rules(loans, family, rules):
    every = itertools.product(np.linspace(0.05, 9.95, 199).round(2), range(9), ["rent", "own", "free"], "ab")
    rows = pd.DataFrame(every, columns=list(ROW))
    answer = explain(loans, family, integer=["years"], scales={"income": 10}, **rules).nearest(ROW)
    rows.loc[len(rows)] = answer.values
    changed = rows != pd.Series(ROW)
    allowed = lender(loans, family).predict(rows) & (changed.sum(axis=1) <= rules.get("max_changes", 4))
    allowed &= ~changed[rules.get("immutable", [])].any(axis=1) & ((rows.income <= 3) | ("decreasing" not in rules))
    for name, ends in rules.get("bounds", {}).items():
        allowed &= rows[name].between(*ends)
    cost = abs(rows.income - 3) / 10 + abs(rows.years - 2) / 8 + changed.home + changed.job
    cost += rules.get("sparsity", 0) * changed.sum(axis=1)
    assert allowed.iloc[-1]
    assert isinstance(answer.values["years"], int)
    assert cost.iloc[-1] <= cost[allowed].min() + 1e-4


def test_an_input_on_a_split_can_stay():
    tree = DecisionTreeClassifier().fit([[2, 0], [4, 0], [2, 9], [4, 9]], [0, 0, 1, 0])
    explainer = ocl.Explainer(tree, [[0, 0], [9, 9]], label=1, rules=ocl.Rules(max_changes=1, increasing=["x0"]))
    assert explainer.nearest([3, 0]).changes == {"x1": pytest.approx(4.5, abs=1e-4)}


def test_several_answers_change_different_inputs(loans):
    answers = explain(loans, sparsity=0.2).several(ROW, 3)
    assert lender(loans).predict(pd.DataFrame([each.values for each in answers])).tolist() == [True] * 3
    assert not any(set(a.changes) <= set(b.changes) for a, b in itertools.combinations(answers, 2))


def test_an_answer_near_the_data_lies_in_its_hull():
    data = np.random.default_rng(0).random(200)[:, None] + np.random.default_rng(1).uniform(-0.05, 0.05, (200, 2))
    model = LinearRegression().fit(data, data[:, 0])
    far, near, soft = (
        list(ocl.Explainer(model, data, at_least=0.8, rules=ocl.Rules(**rules)).nearest([0.1, 0.1]).values.values())
        for rules in ({}, {"data_radius": 0}, {"data_weight": 10, "data_clusters": 2})
    )
    hull = ocl.TrustRegion(data[data[:, 0] >= 0.8], radius=1e-6, norm=1)
    assert [hull.contains(point) for point in (far, near, soft)] == [False, True, True]


@pytest.mark.parametrize("given", ["coefficients", "fitted", "learned"])
def test_an_effect_follows_its_cause(given):
    data = pd.DataFrame({"a": np.linspace(0, 1, 60), "b": np.linspace(0, 2, 60)})
    model = LinearRegression().fit(pd.DataFrame({"a": [0, 1, 0], "b": [0, 0, 1]}), [0, 1, 1])
    cause = {"coefficients": {"a": 2}, "fitted": LinearRegression().fit(data[["a"]], data.b), "learned": ["a"]}[given]
    answer = ocl.Explainer(model, data, at_least=1, rules=ocl.Rules(causes={"b": cause})).nearest({"a": 0.1, "b": 0.3})
    assert answer.values == pytest.approx({"a": 0.3, "b": 0.7}, abs=5e-3)


@pytest.mark.parametrize(
    ("rules", "blamed"),
    [
        ({"immutable": ["income", "years"], "integer": ["years"]}, "immutable (income, years)"),
        ({"max_changes": 0, "increasing": ["years"]}, "max_changes (0)"),
        ({"bounds": {"income": (0, 1), "years": (0, 2)}}, "bounds (income, years)"),
    ],
)
def test_a_refusal_names_the_requirement(loans, rules, blamed):
    with pytest.raises(InfeasibleError, match="There is one without") as caught:
        explain(loans, **rules).nearest(ROW | {"income": 1.0})
    assert caught.value.goals == (blamed,)


def test_a_refusal_says_when_the_model_is_the_cause(loans):
    with pytest.raises(InfeasibleError, match="nowhere within"):
        ocl.Explainer(lender(loans), loans[0], at_least=1.0, rules=ocl.Rules(max_changes=1)).nearest(ROW)


def test_the_measures_of_a_set(loans):
    others = [ROW | {"income": 10.0, "years": 8}, ROW | {"income": 4.0, "job": "a"}]
    assert explain(loans).evaluate(ROW, others) == {
        "validity": 0.5,
        "categorical_proximity": 0.75,
        "continuous_proximity": -7,
        "sparsity": 0.5,
        "categorical_diversity": 0.5,
        "continuous_diversity": 12,
        "sparsity_diversity": 0.75,
    }


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"immutable": ["incom"]}, "did you mean 'income'"),
        ({"immutable": "income"}, "several names"),
        ({"increasing": ["home"]}, "It can name: income, years"),
        ({"categories": {"home": ["castle"]}}, "no category 'castle'"),
        ({"bounds": {"years": (4, 1)}}, "lower one first"),
        ({"causes": {"income": {"income": 1}}}, "not another input"),
    ],
)
def test_bad_rules_are_refused(loans, rules, message):
    with pytest.raises(InputError, match=message):
        explain(loans, **rules).nearest(ROW)
