"""A converted model is compared with its library. Each library's own prediction is the reference."""

from dataclasses import replace

import cvxpy as cp
import lightgbm
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import xgboost
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, OneHotEncoder, RobustScaler, StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

import rtocl
from rtocl import ocl
from rtocl.ocl import _boosters, _sklearn

pytestmark = pytest.mark.filterwarnings("error:This .* is unchecked", "ignore:X does not have valid feature names")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "mld": RNG.uniform(2, 30, 300).round(),
        "packs": RNG.integers(0, 3, 300) * 10.0,
        "loss": np.where(RNG.random(300) < 0.1, np.nan, RNG.integers(-2, 3, 300)),
        "site": pd.Series(RNG.choice(list("abcdefghijklmnop"), 300), dtype=object),
    }
)
NUMBERS = ["mld", "packs", "loss"]
Y = (
    TABLE.mld / 8 + (TABLE.packs == 10) + (TABLE.loss == 0) + TABLE.site.isin(list("abc")) + RNG.normal(size=300) > 3
) * 1
X = TABLE[["mld", "packs"]]
MLD = {"mld": "Lungs-GTV:Dmean"}


def encoded(numbers="passthrough", **options):
    return make_column_transformer((OneHotEncoder(), ["site"]), (numbers, NUMBERS), **options)


def boosted(**options):
    return xgboost.XGBClassifier(n_estimators=12, max_depth=4, n_jobs=1, **options)


@pytest.mark.parametrize(
    "steps",
    [
        lambda: [encoded(), boosted()],
        lambda: [encoded(), boosted(tree_method="exact")],
        lambda: [encoded(make_pipeline(SimpleImputer(add_indicator=True), RobustScaler())), boosted()],
        lambda: [encoded(make_pipeline(MinMaxScaler(), SimpleImputer(strategy="constant"))), boosted()],
        lambda: [encoded(SimpleImputer()), StandardScaler(with_mean=False), SelectKBest(k=6), boosted()],
        lambda: [OneHotEncoder(handle_unknown="ignore"), boosted()],
        lambda: [encoded(sparse_threshold=0), boosted()],
        lambda: [encoded(), lightgbm.LGBMClassifier(n_estimators=9, n_jobs=1, verbose=-1)],
    ],
)
def test_boosting_behind_a_sparse_encoder_gives_its_own_risk(steps):
    fitted = make_pipeline(*steps()).fit(TABLE, Y)
    shuffled = TABLE.apply(lambda column: column.sample(frac=1, random_state=len(column.name)).to_numpy())
    rows = pd.concat([TABLE, shuffled, TABLE.assign(mld=0.0), TABLE.assign(loss=np.nan)], ignore_index=True)
    model, expected = ocl.from_json(ocl.to_json(fitted)), fitted.predict_proba(rows)[:, 1]
    assert model.predict(rows) == pytest.approx(expected, abs=1e-6)
    pruned = [model.prune(row.drop("mld").to_dict()).predict({"mld": row.mld})[0] for _, row in rows[:8].iterrows()]
    assert pruned == pytest.approx(expected[:8], abs=1e-6)


@pytest.mark.parametrize("numbers", ["passthrough", RobustScaler()])
def test_a_limit_on_a_sparse_pipeline_holds_by_its_own_prediction(numbers):
    fitted = make_pipeline(encoded(numbers), boosted()).fit(TABLE, Y)
    context = {"packs": 0.0, "loss": 1.0, "site": "k"}
    embedded = ocl.embed(fitted, x := cp.Variable(1), bounds=(0, 30), context=context)
    ocl.solve(cp.Problem(cp.Maximize(x[0]), [*embedded.constraints, *embedded.at_most(0.2)]))
    grid = np.r_[x.value, np.linspace(0.005, 29.995, 3000)]
    risks = fitted.predict_proba(pd.DataFrame({"mld": grid, **context}))[:, 1]
    assert risks[0] <= 0.2
    assert grid[0] == pytest.approx(grid[1:][risks[1:] <= 0.2].max(), abs=0.011)


def test_a_sparse_pipeline_that_grows_too_large_is_asked_about(monkeypatch):
    monkeypatch.setattr(_boosters, "_MOST_SPARSE_NODES", 50)
    with pytest.raises(rtocl.InputError, match="sparse_output=False"):
        ocl.from_sklearn(make_pipeline(encoded(), boosted()).fit(TABLE, Y))


def changed(fitted, method, change):
    """The estimator, with a method that sees other rows than it is given."""
    own = getattr(fitted, method)
    setattr(fitted, method, lambda rows, **options: own(change(rows), **options))
    return fitted


class Shrunk(GridSearchCV):
    def predict_proba(self, rows):
        return 0.005 + 0.99 * super().predict_proba(rows)


def with_step(change, final):
    fitted = make_pipeline(FunctionTransformer(), encoded(), final).fit(TABLE, Y)
    changed(fitted[0], "transform", change)
    return fitted


@pytest.mark.parametrize(
    "fit",
    [
        lambda: Shrunk(LogisticRegression(), {"tol": [1e-4]}, cv=2).fit(X, Y),
        lambda: changed(LogisticRegression().fit(X + 1000, Y), "predict_proba", lambda rows: rows + 0.01),
        lambda: changed(LinearRegression().fit(X, Y), "predict", lambda rows: rows * 1.01),
        lambda: changed(LinearSVC().fit(X, Y + (X.mld > 25)), "decision_function", abs),
        lambda: changed(DecisionTreeClassifier(random_state=0).fit(X, Y), "predict_proba", lambda rows: rows + 1e-5),
        lambda: changed(boosted().fit(X, Y), "predict_proba", lambda rows: rows - 1e-5),
        lambda: with_step(lambda rows: rows.replace({"site": {"c": "p"}}), boosted()),
        lambda: with_step(lambda rows: rows.fillna({"loss": 1}), boosted()),
        lambda: with_step(lambda rows: rows.replace({"loss": {0: 1e-3}}), boosted()),
        lambda: changed(
            lightgbm.train({"objective": "binary", "verbose": -1, "n_jobs": 1}, lightgbm.Dataset(X, Y), 3),
            "predict",
            np.floor,
        ),
        lambda: changed(smf.logit("y ~ mld + site", TABLE.assign(y=Y)).fit(disp=0), "predict", lambda r: r[::-1]),
        lambda: changed(sm.Probit(Y, sm.add_constant(X)).fit(disp=0), "predict", np.round),
    ],
)
def test_a_model_that_predicts_otherwise_than_its_conversion_is_refused(fit):
    with pytest.raises(rtocl.InputError, match=r"it predicts \S+, and its conversion \S+, at .*mld = ") as raised:
        ocl.from_sklearn(fit())
    assert not set("[]{}<>") & set(str(raised.value))


def test_a_conversion_that_ignores_sparse_zeros_is_caught(monkeypatch):
    def dense(model, columns):
        return _boosters._xgboost(model, [replace(each, sparse=False) for each in columns])

    monkeypatch.setitem(_sklearn.BOOSTERS, "xgboost.sklearn.XGBClassifier", dense)
    with pytest.raises(rtocl.InputError, match="its conversion"):
        rtocl.RiskModel.from_sklearn(make_pipeline(encoded(), boosted()).fit(TABLE, Y), dose=MLD)


@pytest.mark.parametrize("scale", [1e-6, 1e7])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rounding_is_no_mismatch(scale, dtype):
    rows = ((X + 1000) * scale).astype(dtype)
    for fitted in (
        make_pipeline(StandardScaler(), RandomForestClassifier(5, random_state=0)).fit(rows, Y),
        make_pipeline(MinMaxScaler(), boosted()).fit(rows.to_numpy(), Y),
        make_pipeline(StandardScaler(), LogisticRegression()).fit(rows, Y),
    ):
        given = rows if hasattr(fitted, "feature_names_in_") else rows.to_numpy()
        assert ocl.from_sklearn(fitted).predict(given) == pytest.approx(fitted.predict_proba(given)[:, 1], abs=1e-4)


@pytest.mark.parametrize("offset", [0.1, 2000])
def test_a_mean_that_is_imputed_after_scaling_stays_on_its_side_of_lightgbms_split_at_0(offset):
    rows = TABLE[["mld", "loss"]] / 7 + offset
    steps = StandardScaler(), SimpleImputer(), lightgbm.LGBMClassifier(n_estimators=9, n_jobs=1, verbose=-1)
    fitted = make_pipeline(*steps).fit(rows, Y | rows.loss.isna())
    assert ocl.from_sklearn(fitted).predict(rows) == pytest.approx(fitted.predict_proba(rows)[:, 1])


@pytest.mark.parametrize("gap", [None, np.nan])
def test_a_missing_category_is_probed_as_the_encoder_saw_it(gap):
    table = pd.DataFrame({"site": pd.Series([gap if each < "d" else each for each in TABLE.site], dtype=object)})
    fitted = make_pipeline(OneHotEncoder(handle_unknown="ignore"), LogisticRegression()).fit(table, Y)
    assert ocl.from_sklearn(fitted).predict(table) == pytest.approx(fitted.predict_proba(table)[:, 1])


def test_a_model_that_cannot_predict_is_read_with_a_warning():
    fitted = LogisticRegression().fit(X, Y)
    expected = fitted.predict_proba(X)[:, 1]
    with pytest.warns(UserWarning, match="its conversion is unchecked"):
        model = ocl.from_sklearn(changed(fitted, "predict_proba", lambda rows: rows.absent))
    assert model.predict(X) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("outcome", "words"),
    [("y", ("none", "RP [G2]")), ("y", ("Grade 0-1", "Grade 2+")), ("y", (False, True)), ("C(y)", (0, 1))],
)
def test_statsmodels_outcomes_in_words_keep_their_names(outcome, words):
    table = X.assign(y=[words[each] for each in Y])
    fitted = smf.glm(f"{outcome} ~ mld + packs", table, family=sm.families.Binomial()).fit()
    assert set(ocl.from_sklearn(fitted).classes) == set(map(str, words))
    expected = sm.Logit(Y, sm.add_constant(X)).fit(disp=0).predict()
    for event in (None, str(words[1])):
        assert rtocl.RiskModel.from_sklearn(fitted, dose=MLD, event=event).predict(X) == pytest.approx(expected)


@pytest.mark.parametrize(
    "model",
    [lambda: sm.Logit(Y, sm.add_constant(X)), lambda: sm.Probit(Y, X), lambda: smf.logit("y ~ mld", X.assign(y=Y))],
)
def test_statsmodels_without_its_data_is_asked_about(model):
    fitted = model().fit(disp=0)
    fitted.remove_data()
    with pytest.raises(rtocl.InputError, match=r"before remove_data\(\)"):
        ocl.from_sklearn(fitted)
