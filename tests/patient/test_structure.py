import itertools
import math

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from rtocl.patient import algebra
from rtocl.patient.grid import Grid
from rtocl.patient.scanlines import fill
from rtocl.patient.structure import Slab, Structure, outline_of, stack
from tests.helpers import box, sphere


def square(low, high):
    return np.array([(low, low), (high, low), (high, high), (low, high)], dtype=float)


KEYHOLE = np.array([(0, 0), (10, 0), (10, 10), (0, 10), (0, 0), (2, 2), (2, 8), (8, 8), (8, 2), (2, 2)], dtype=float)


@pytest.mark.parametrize(
    ("contours", "area"),
    [
        ([square(0, 10), square(2, 8)], 64),
        ([square(4, 6), square(0, 10), square(2, 8)], 68),
        ([square(0, 10), square(5, 15)], 175),
        ([square(0, 10), square(0, 10)[::-1]], 100),
        ([square(0, 10), square(20, 22), square(0, 1)[:2]], 104),
        ([KEYHOLE], 64),
    ],
    ids=["hole", "island", "overlap", "repeat", "apart", "keyhole"],
)
def test_contours_of_a_plane_combine(contours, area):
    assert outline_of(contours).area == pytest.approx(area)


@given(st.integers(0, 10_000))
def test_fill_agrees_with_shapely(seed):
    rng = np.random.default_rng(seed)
    outline = outline_of([rng.uniform(0, 20, (7, 2)), rng.uniform(5, 15, (4, 2))])
    xs, ys = np.arange(-1, 21, 0.7), np.arange(-1, 21, 0.9)
    assert np.array_equal(fill(outline, xs, ys), shapely.contains_xy(outline, *np.meshgrid(xs, ys)))


@pytest.mark.parametrize(
    ("heights", "length"),
    [([0, 3, 6, 9], 12), ([0, 3, 6, 12, 15], 15), ([6], 3), ([0, 9], 6), ([0, 3, 12, 21, 24], 15)],
)
def test_a_skipped_slice_is_no_thicker_slice(heights, length):
    unit = shapely.box(0, 0, 10, 100)
    sets = {"body": dict.fromkeys(np.arange(0.0, 30, 3), unit), "it": dict.fromkeys(map(float, heights), unit)}
    assert stack(sets, None)["it"].volume_cc == pytest.approx(length)


def test_uneven_slices_reach_halfway_to_each_other():
    planes = dict.fromkeys([0.0, 2, 4, 6, 8, 13, 18], shapely.box(0, 0, 10, 100))
    assert stack({"body": planes, "it": planes}, None)["it"].volume_cc == pytest.approx(1 + 18 + 2.5)


def test_a_margin_grows_a_sphere_in_three_dimensions():
    grown = algebra.expand(sphere(20), 15, Grid((0, 0, -49.5), (1, 1, 1), (1, 1, 100)))
    assert grown.volume_cc == pytest.approx(4 / 3 * math.pi * 3.5**3, rel=0.025)
    assert np.concatenate(grown.bounds_mm) == pytest.approx([-35] * 3 + [35] * 3, abs=0.1)


def test_a_margin_surrounds_even_a_speck_and_a_pinhole():
    """Each is smaller than the tolerance to which outlines are simplified."""
    grid = Grid((0, 0, 0), (1, 1, 2), (1, 1, 1))
    specked, holed = (
        Structure.of([Slab(0, -1, 1, outline_of([square(0, 40), square(at, at + 0.02)]))]) for at in (60, 20)
    )
    assert algebra.expand(specked, 5, grid).section(0).area == pytest.approx(40 * 60 + 2 * math.pi * 25, rel=1e-3)
    assert algebra.shrink(holed, 0.5).section(0).area == pytest.approx(39**2 - math.pi / 4, abs=0.1)


def test_union_and_difference_have_the_volumes_of_boxes():
    a, b = box((0, 0, 0), (20, 20, 20)), box((10, 10, 10), (30, 30, 30))
    assert algebra.union([a, b]).volume_cc == pytest.approx(15)
    assert algebra.difference(a, b).volume_cc == pytest.approx(7)
    assert algebra.intersection(a, b).volume_cc == pytest.approx(1)


@given(st.integers(0, 10_000))
def test_a_union_of_unlike_slices_keeps_each_plane_within_its_slab(seed):
    rng = np.random.default_rng(seed)
    parts = [box((x, 0, z := rng.uniform(0, 20)), (x + 10, 10, z + 40), rng.choice([1, 3, 9])) for x in (0, 20, 40)]
    slabs = algebra.union(parts).slabs
    assert all(slab.lower_mm <= slab.z_mm < slab.upper_mm for slab in slabs)
    assert all(a.upper_mm <= b.lower_mm + 1e-9 for a, b in itertools.pairwise(slabs))
