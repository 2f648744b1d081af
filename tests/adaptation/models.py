"""Small models of simulated outcomes, with dose features spread around those of a plan."""

import warnings

import numpy as np
import pandas as pd
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from rtocl import RiskModel

FAMILIES = {
    "logistic": lambda seed: LogisticRegression(),
    "tree": lambda seed: DecisionTreeClassifier(max_depth=5, min_samples_leaf=10, random_state=seed),
    "forest": lambda seed: RandomForestClassifier(4, max_depth=3, random_state=seed),
    "boosting": lambda seed: GradientBoostingClassifier(
        n_estimators=6, max_depth=2, learning_rate=0.4, random_state=seed
    ),
    "network": lambda seed: MLPClassifier((6,), solver="lbfgs", alpha=0.3, max_iter=100, random_state=seed),
}
MEANS = {"mld": "Lungs-GTV:Dmean", "mhd": "Heart:Dmean"}


def measure(plan, dose):
    return pd.DataFrame({name: [plan.metric(*feature.split(":"))] for name, feature in dose.items()})


def simulate(plan, dose, seed, rows=400):
    """Risk rises with each organ's dose, and with age. It falls with a target's."""
    rng = np.random.default_rng(seed)
    spread = np.array([0.03 if feature[1:3] == "TV" else 0.2 for feature in dose.values()])
    sign = np.where(spread < 0.1, -0.5, 1)
    relative, age = rng.uniform(-1, 1, (rows, len(dose))), rng.uniform(40, 80, rows)
    table = pd.DataFrame((1 + spread * relative) * measure(plan, dose).to_numpy(), columns=list(dose)).assign(age=age)
    return table, relative @ (sign * rng.uniform(1, 3, len(dose))) + (age - 60) / 20 > rng.logistic(size=rows)


def fitted(plan, family, dose=MEANS, seed=0):
    """A pipeline, the same as a risk model, and a function for the pipeline's own risk of a plan."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pipeline = make_pipeline(StandardScaler(), FAMILIES[family](seed)).fit(*simulate(plan, dose, seed))

    def risk(subject, age=60):
        table = subject if isinstance(subject, pd.DataFrame) else measure(subject, dose)
        return pipeline.predict_proba(table.assign(age=age))[:, 1].squeeze()[()]

    return pipeline, RiskModel.from_sklearn(pipeline, dose=dose, name=family, simulated=True), risk


def binding_limit(plan, dose, risk, share=0.92):
    """A limit below the plan's risk, which somewhat lower organ doses would meet."""
    before = measure(plan, dose)
    organs = np.array([feature[1:3] != "TV" for feature in dose.values()])
    lower = (risk(before * np.where(organs, step, 1)) for step in np.arange(share, 0.7, -0.02))
    return next((value + 1e-3 for value in lower if value + 2e-3 < risk(before)), None)
