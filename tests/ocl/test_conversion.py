import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, PolynomialFeatures, StandardScaler
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier

from rtocl import InputError, ocl
from tests.ocl.families import fit

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def patients(seed, rows=300):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "dose": rng.uniform(0, 6000, rows),
            "site": pd.Series(rng.choice(["a", "b", "c", "rare"], rows, p=[0.5, 0.3, 0.18, 0.02]), dtype=object),
            "age": rng.normal(60, 10, rows),
            "stage": rng.integers(1, 4, rows),
        }
    )
    outcome = table.dose / 2000 + (table.site == "b") + table.stage / 2 + rng.normal(size=rows) > 3
    table.loc[rng.random(rows) < 0.1, "age"] = np.nan
    table.loc[rng.random(rows) < 0.1, "site"] = np.nan
    return table, outcome


def impute(**options):
    return SimpleImputer(**options)


PREPARATIONS = {
    "usual": ColumnTransformer(
        [
            ("n", make_pipeline(impute(add_indicator=True), StandardScaler()), ["dose", "age"]),
            ("c", make_pipeline(impute(strategy="most_frequent"), OneHotEncoder(drop="first")), ["site"]),
        ],
        remainder="passthrough",
    ),
    "scaled first, and last": make_pipeline(
        ColumnTransformer(
            [
                ("c", OneHotEncoder(min_frequency=0.15, drop="first", sparse_output=False), [1, 3]),
                ("n", make_pipeline(MinMaxScaler(), impute()), slice(0, 3, 2)),
            ]
        ),
        StandardScaler(),
        SelectKBest(k=5),
    ),
    "selectors": ColumnTransformer(
        [
            (
                "n",
                make_pipeline(impute(strategy="constant"), StandardScaler()),
                make_column_selector(dtype_include=float),
            ),
            ("c", OneHotEncoder(handle_unknown="ignore", sparse_output=False), [False, True, False, True]),
        ]
    ),
}


@pytest.mark.parametrize("preparation", PREPARATIONS)
@pytest.mark.parametrize(
    "final",
    [
        LogisticRegression(),
        RandomForestClassifier(8, random_state=0),
        HistGradientBoostingClassifier(max_iter=8),
        MLPClassifier((5,), max_iter=50, random_state=0),
        CalibratedClassifierCV(LinearSVC(), cv=3),
        GridSearchCV(DecisionTreeClassifier(random_state=0), {"max_depth": [3, 5]}),
    ],
    ids=lambda final: type(final).__name__,
)
def test_pipelines_predict_the_same_whole_and_pruned(preparation, final):
    pipeline = make_pipeline(PREPARATIONS[preparation], final).fit(*patients(0))
    model, table = ocl.from_json(ocl.to_json(pipeline)), patients(1)[0]
    expected = pipeline.predict_proba(table)[:, 1]
    assert model.predict(table[table.columns[::-1]]) == pytest.approx(expected, abs=1e-9)
    for row in range(25):
        pruned = model.prune(table.iloc[row].drop("dose").to_dict(), {"dose": (0, 6000)})
        assert pruned.predict({"dose": table.dose[row]})[0] == pytest.approx(expected[row], abs=1e-9)


@pytest.mark.parametrize(
    "final", [RandomForestClassifier(5, random_state=0), HistGradientBoostingClassifier(max_iter=9)]
)
def test_trees_route_missing_values_as_they_were_trained_to(final):
    table, outcome = patients(0)
    table = table.drop(columns="site")
    final.fit(table, outcome | table.age.isna())
    assert ocl.from_json(ocl.to_json(final)).predict(table) == pytest.approx(final.predict_proba(table)[:, 1])


class Subclass(LogisticRegression):
    pass


@pytest.mark.parametrize(
    ("estimator", "name"),
    [
        (SVC(), "rbf kernel"),
        (MLPClassifier(activation="tanh", max_iter=1), "tanh"),
        (KNeighborsClassifier(), "KNeighborsClassifier"),
        (make_pipeline(PolynomialFeatures(), LogisticRegression()), "PolynomialFeatures"),
        (make_pipeline(MinMaxScaler(clip=True), LogisticRegression()), "clip=True"),
        (CalibratedClassifierCV(LinearSVC(), method="isotonic"), "isotonic"),
        (HistGradientBoostingClassifier(categorical_features=[0], max_iter=1), "categorical"),
        (Subclass(), "Subclass"),
    ],
)
def test_anything_else_is_refused_by_name(estimator, name):
    x = np.arange(40).reshape(20, 2) % 7
    with pytest.raises(InputError, match=name):
        ocl.from_sklearn(estimator.fit(x, np.arange(20) % 2))


def test_unfitted_and_multi_output_models_are_refused():
    with pytest.raises(InputError, match="fit first"):
        ocl.from_sklearn(make_pipeline(StandardScaler(), LogisticRegression()))
    with pytest.raises(InputError, match="several outputs"):
        ocl.from_sklearn(LinearRegression().fit(np.eye(3), np.eye(3)))


@pytest.mark.parametrize(
    ("change", "message"), [({"site": "z"}, "one of 'a'"), ({"dose": "x"}, "a number"), ({"stage": None}, "missing")]
)
def test_unusable_values_are_refused(change, message):
    model = ocl.from_sklearn(make_pipeline(PREPARATIONS["usual"], LogisticRegression()).fit(*patients(0)))
    with pytest.raises(InputError, match=message):
        model.predict({"dose": 1, "site": "a", "age": 50, "stage": 1} | change)


def test_pruning_leaves_exactly_the_reachable_leaves():
    fitted = fit("regression/tree", 0)
    pruned = ocl.from_sklearn(fitted.estimator).prune(bounds={"x0": (-0.5, 1), "x1": (0, 1.5)})
    grid = np.stack(np.meshgrid(np.linspace(-0.5, 1, 900), np.linspace(0, 1.5, 900)), axis=-1).reshape(-1, 2)
    reached = len(np.unique(fitted.estimator.apply(grid)))
    assert np.sum(pruned.form.trees[0].column < 0) == reached < fitted.estimator.get_n_leaves()


def test_a_network_folds_to_a_linear_model_on_a_small_box():
    model = ocl.from_sklearn(fit("binary/deep-network", 0).estimator)
    assert len(model.prune(bounds={"x0": (0.3, 0.3001), "x1": (0.2, 0.2001)}).form.layers) == 1


def test_a_saved_model_predicts_without_scikit_learn():
    fitted = fit("binary/boosting", 0)
    code = "import sys, rtocl; print(rtocl.ocl.from_json(input()).predict([1, 1])[0], 'sklearn' in sys.modules)"
    output = subprocess.run(
        [sys.executable, "-c", code], input=ocl.to_json(fitted.estimator), capture_output=True, text=True
    )
    value, imported = output.stdout.split()
    assert (float(value), imported) == (pytest.approx(fitted.outcome([1, 1])[0]), "False")


@pytest.mark.parametrize(
    ("old", "new", "message"), [('"format":1', '"format":9', "Upgrade"), ('"bias":[', '"bias":[1,', "damaged")]
)
def test_bad_json_is_refused(old, new, message):
    with pytest.raises(InputError, match=message):
        ocl.from_json(ocl.to_json(fit("binary/network", 0).estimator).replace(old, new, 1))
