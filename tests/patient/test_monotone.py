import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from rtocl.patient.monotone import MonotoneCubic


@pytest.mark.parametrize("count", [2, 3, 4, 30])
def test_it_equals_scipys(count):
    random = np.random.default_rng(count)
    for _ in range(50):
        xs, ys = np.cumsum(random.uniform(0.5, 6, count)), random.integers(0, 6, count) ** 2.0
        ours, theirs, at = MonotoneCubic(xs, ys), PchipInterpolator(xs, ys), np.r_[xs, random.uniform(*xs[[0, -1]], 40)]
        assert ours(at) == pytest.approx(theirs(at), abs=1e-10)
        assert ours.slopes == pytest.approx(theirs(xs, 1), abs=1e-10)
