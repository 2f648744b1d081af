"""Regions of counterfactuals: no point of one flips scikit-learn's prediction, and a grid finds none nearer."""

import itertools
import time
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from sklearn.linear_model import LinearRegression

from rtocl import InfeasibleError, InputError, ocl
from rtocl.ocl._recourse import regions
from tests.ocl.families import FAMILIES, fit, question

NORMS = {"box": np.inf, "ball": 2}
RADIUS = 0.05


def points_of(answer, estimator, shape):
    """A dense sample with the corners and the rim, and a point in every cell of the trees."""
    centre, widths = np.array(list(answer.values.values())), np.array(list(answer.half_widths.values()))
    axes = []
    for name, (low, high) in answer.ranges.items():
        steps = np.concatenate([member.steps(name) for member in ocl.from_sklearn(estimator).members])
        axes.append(np.clip([*np.linspace(low, high, 41), *steps, *np.nextafter(steps, np.inf)], low, high))
    points, angles = np.array(list(itertools.product(*map(np.unique, axes)))), np.linspace(0, 2 * np.pi, 720)
    inside = np.linalg.norm((points - centre) / widths, NORMS[shape], axis=1) <= 1 + 1e-9
    return np.vstack([points[inside], centre + widths * np.c_[np.cos(angles), np.sin(angles)]])


def setting(family, variant):
    fitted = fit(family, variant)
    goal, meets = question(fitted)
    grid = fitted.grid()
    return fitted, ocl.Explainer(fitted.estimator, grid, **goal), meets, grid[~meets(grid)][::997][-1]


@pytest.mark.parametrize(("family", "shape"), list(itertools.product(FAMILIES, NORMS)))
def test_no_point_flips_and_no_grid_point_is_nearer(family, shape):
    fitted, explainer, meets, row = setting(family, (len(family) + len(shape)) % 4)
    answer, span = explainer.nearest(row, radius=RADIUS, shape=shape), fitted.upper - fitted.lower
    assert (answer.optimal, answer.radius) == (True, pytest.approx(RADIUS))
    assert meets(points_of(answer, fitted.estimator, shape)).all()
    # The centres whose surroundings are good, two steps further out than the radius.
    steps = np.linspace(-0.06, 1.06, 225)
    unit = np.stack(np.meshgrid(steps, steps), axis=-1)
    good = meets(fitted.lower + unit.reshape(-1, 2) * span).reshape(225, 225)
    safe = ndimage.binary_erosion(good, np.linalg.norm(np.mgrid[-12:13, -12:13], NORMS[shape], axis=0) <= 12)
    assert answer.distance <= np.abs(unit[safe] - (row - fitted.lower) / span).sum(axis=1).min()


@pytest.mark.parametrize(("shape", "dual"), [("box", 7), ("ball", 5)])
def test_a_linear_model_takes_one_round_to_its_closed_form(shape, dual):
    model = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 3, 4])
    answer = ocl.Explainer(model, [[0, 0], [1, 1]], at_least=2).nearest([0, 0], radius=0.1, shape=shape)
    assert (answer.rounds, answer.changes) == (1, {"x1": pytest.approx((2 + 0.1 * dual) / 4, abs=1e-4)})


@pytest.mark.parametrize("names", [("binary/logistic", "binary/network"), ("binary/tree", "binary/boosting")])
def test_a_region_holds_for_the_mean_of_an_ensemble(names):
    fits = [fit(name, 0) for name in names]
    models = [each.estimator for each in fits]
    answer = ocl.Explainer(models, fits[0].grid(3), at_most=0.3).nearest([1.5, -0.5], radius=RADIUS)
    points = points_of(answer, models, "box")
    assert answer.changes
    assert np.mean([each.outcome(points) for each in fits], axis=0).max() <= 0.3


@pytest.mark.parametrize("family", ["binary/tree", "binary/forest"])
def test_the_heuristic_stays_in_one_leaf(family):
    fitted, explainer, meets, row = setting(family, 0)
    exact, leaf = (explainer.nearest(row, radius=RADIUS, method=method) for method in ("exact", "leaf"))
    points = points_of(leaf, fitted.estimator, "box")
    assert len(np.unique(fitted.estimator.apply(points), axis=0)) == 1
    assert meets(points).all()
    assert leaf.distance >= exact.distance - 1e-5


def test_a_search_that_is_cut_short_gives_the_radius_that_it_proved(monkeypatch):
    fitted, explainer, meets, row = setting("binary/forest-of-pure-leaves", 0)
    monkeypatch.setattr(regions, "_MOST_ROUNDS", explainer.nearest(row, radius=0.12).rounds - 1)
    answer = explainer.nearest(row, radius=0.12)
    assert not answer.optimal
    assert 0 < answer.radius < 0.12
    assert meets(points_of(answer, fitted.estimator, "box")).all()
    with pytest.raises(InfeasibleError, match="time limit") as caught:
        explainer.nearest(row, radius=0.12, time_limit_s=0)
    assert not caught.value.proven


def test_a_search_of_trees_that_runs_late_falls_back_on_one_leaf(monkeypatch):
    fitted, explainer, meets, row = setting("binary/forest", 0)
    leaf = explainer.nearest(row, radius=RADIUS, method="leaf")
    clock = itertools.count(time.monotonic(), 600)
    monkeypatch.setattr(regions, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(regions, "_MOST_ROUNDS", 1)
    answer = explainer.nearest(row, radius=RADIUS, time_limit_s=1000)
    assert (answer.optimal, answer.radius, answer.distance) == (
        False,
        pytest.approx(RADIUS),
        pytest.approx(leaf.distance),
    )
    assert meets(points_of(answer, fitted.estimator, "box")).all()


@pytest.mark.parametrize("family", ["binary/forest", "binary/network"])
def test_the_trade_off_repeats_single_searches(family):
    _, explainer, _, row = setting(family, 0)
    front = explainer.trade_off(row, [0.06, 0, 0.03])
    assert list(front) == [0, 0.03, 0.06]
    for radius, answer in front.items():
        assert answer.distance == pytest.approx(explainer.nearest(row, radius=radius).distance, abs=1e-4)


def test_a_radius_that_is_too_large_is_blamed():
    _, explainer, _, row = setting("binary/tree", 0)
    with pytest.raises(InfeasibleError, match="without: the radius"):
        explainer.nearest(row, radius=2)
    with pytest.raises(InputError, match="'x7'"):
        explainer.nearest(row, radius={"x7": 1})


@pytest.mark.parametrize("shape", NORMS)
def test_the_radius_for_a_probability_holds_that_share_of_normal_errors(shape):
    errors = np.random.default_rng(0).normal(0, 0.3, (200_000, 4))
    within = np.linalg.norm(errors, NORMS[shape], axis=1) <= ocl.radius_for(0.9, 0.3, 4, shape)
    assert within.mean() == pytest.approx(0.9, abs=3e-3)
