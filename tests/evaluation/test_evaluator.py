import math

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import rtocl
from rtocl.evaluation.evaluator import DVH, Sampler
from rtocl.evaluation.metrics import Metric
from rtocl.evaluation.probe import Probe
from rtocl.evaluation.sampling import volume_samples
from rtocl.patient.grid import Grid, Image
from rtocl.patient.structure import Slab, Structure, outline_of, stack
from tests.helpers import box, file_of, sphere

GRID = Grid((-30.0, -32.0, -35.0), (5.0, 4.0, 7.0), (13, 17, 11))


def ramp(axis):
    """40 Gy at the origin, rising by 1 Gy a millimetre."""
    return Image(GRID, 40 + GRID.centres(np.arange(GRID.voxels))[:, axis].reshape(GRID.shape))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_every_metric_of_a_box_in_a_ramp(axis):
    dvh = DVH(Sampler(box((-11, -11, -11), (9, 9, 9)), GRID), ramp(axis))  # uniform from 29 to 49 Gy
    expected = {
        "Volume": 8,
        "Dmean": 39,
        "Dmin": 29,
        "Dmax": 49,
        "D98": 29.4,
        "D2": 48.6,
        "D0.03cc": 49 - 20 * 0.03 / 8,
        "V34": 75,
        "V44cc": 2,
        "gEUD(1)": 39,
        "gEUD(8)": ((49**9 - 29**9) / 9 / 20) ** (1 / 8),
        "gEUD(-10)": ((29**-9 - 49**-9) / 9 / 20) ** -0.1,
    }
    measured = {name: dvh.metric(Metric.parse(name)) for name in expected}
    assert measured == pytest.approx(expected, rel=0.005)


def test_a_sphere_in_a_ramp_follows_the_volume_of_its_cap():
    doses, volumes = DVH(Sampler(sphere(20), GRID), ramp(0)).curve()
    height = np.clip(60 - doses, 0, 40)
    assert volumes == pytest.approx(100 * height**2 * (60 - height) / (4 * 20**3), abs=0.2)


def test_the_maximum_is_found_at_a_voxel_centre_between_samples():
    values = np.zeros(GRID.shape)
    values[5, 8, 6] = 70
    assert DVH(Sampler(sphere(25), GRID), Image(GRID, values)).metric(Metric("Dmax")) == pytest.approx(70)


def test_volume_beyond_the_grid_is_counted_and_gets_no_dose():
    sampler = Sampler(box((22.5, 0, 0), (42.5, 10, 10)), GRID)
    assert sampler.uncovered == pytest.approx(0.5, abs=0.01)
    assert DVH(sampler, Image(GRID, np.full(GRID.shape, 10.0))).metric(Metric("Dmean")) == pytest.approx(5, abs=0.1)


@given(st.integers(0, 10_000))
def test_a_probe_interpolates_as_scipy_does_in_all_three_forms(seed):
    rng = np.random.default_rng(seed)
    values, points, weights = rng.random(GRID.shape), rng.uniform(-30, 30, (50, 3)), rng.random(50)
    expected = RegularGridInterpolator([GRID.axis(i) for i in (2, 1, 0)], values)(points[:, ::-1])
    probe = Probe.at(GRID, points)
    assert probe.read(values) == pytest.approx(expected, abs=1e-6)
    assert probe.matrix() @ values.ravel() == pytest.approx(expected, abs=1e-6)
    assert probe.spread(weights) @ values.ravel() == pytest.approx(weights @ expected)


@pytest.mark.parametrize("text", ["D101", "gEUD(0)", "X20", "V", ""])
def test_nonsense_metrics_are_refused(text):
    with pytest.raises(rtocl.InputError):
        Metric.parse(text)


@pytest.mark.filterwarnings("ignore:.*outside the dose grid")
def test_clinical_files_give_the_published_volumes(real_dicom):
    folder = real_dicom("lung1_002")
    table = rtocl.dvh(file_of(folder, "RTSTRUCT"), file_of(folder, "RTDOSE"), metrics=["Volume"])
    volumes = {name: table[name]["Volume"] for name in ("GTV-1", "PTV-1", "Lung L")}
    assert volumes == pytest.approx({"GTV-1": 359, "PTV-1": 995, "Lung L": 1965}, rel=0.002)
    assert "Isocenter 1" not in table


def test_a_small_slanted_rod_on_thick_slices_is_a_rod_and_no_staircase():
    """In a dose that is constant along its axis, it has the DVH of one disc."""
    rod = Structure.of(
        Slab(z, z - 1.5, z + 1.5, shapely.Point(z, 0).buffer(4, quad_segs=32)) for z in range(-24, 25, 3)
    )
    across = Image(GRID, ramp(0).values - ramp(2).values + 40)
    doses = DVH(Sampler(rod, GRID), across).samples_gy
    # 99% of a disc lies within 0.934 of its radius along any axis, at either side. Slabs would give 4.7.
    assert np.quantile(doses, [0.01, 0.99]) == pytest.approx([40 - 3.74, 40 + 3.74], abs=0.15)


def test_a_sphere_of_four_contours_has_its_volume_wherever_they_fall():
    """Slabs would be from 6% too small to 3% too large."""
    for first in (-5.999, -5.2, -4.5):
        heights = np.arange(first, 6.002, 2.9995)
        slabs = (Slab(z, z - 1.49975, z + 1.49975, shapely.Point(0, 0).buffer((36 - z**2) ** 0.5, 64)) for z in heights)
        assert Structure.of(slabs).volume_cc == pytest.approx(4 / 3 * math.pi * 0.6**3, rel=0.02)


@pytest.mark.parametrize("size_mm", [0.01, 8, 150])
def test_the_samples_of_scattered_pieces_hold_the_volume_and_stay_in_their_box(size_mm):
    random = np.random.default_rng(0)
    rings = {z: list(random.uniform(0, size_mm, (2, 5, 2))) for z in (0.0, 3.0, 6.0, 9.0, 30.0, 42.0, 45.0)}
    structure = stack({"pieces": {z: outline_of(own) for z, own in rings.items()}}, 3.0)["pieces"]
    points, volumes, _ = volume_samples(structure)
    assert volumes.min() > 0
    assert volumes.sum() == pytest.approx(structure.volume_cc, rel=1e-9)
    assert np.all((points >= structure.bounds_mm[0]) & (points <= structure.bounds_mm[1]))
    (alone,) = (slab for slab in structure.slabs if slab.z_mm == 30)
    own = np.abs(points[:, 2] - 30) <= 1.5
    assert shapely.contains_xy(alone.outline, *points[own, :2].T).all()
    assert volumes[own].sum() == pytest.approx(alone.volume_mm3 / 1000)
