import io
import warnings

import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

import rtocl
from rtocl.report.canvas import canvas
from tests.helpers import lacks


@pytest.fixture(scope="module")
def figures(small_plan):
    model = rtocl.load_model("rp-quantec-2010")
    limit = model.predict({"mld": 0.9 * small_plan.metric("Lungs-GTV", "Dmean")})[0]
    return rtocl.adapt(small_plan, rtocl.RiskLimit(model, limit)).figures()


def test_the_baseline_is_solid_and_the_adapted_lung_dashed_below_it(figures):
    lines = [line for line in figures["dvh"].axes[0].lines if line.get_color() == "#2ca02c"]
    area = {line.get_linestyle(): np.trapezoid(line.get_ydata(), line.get_xdata()) for line in lines}
    assert area["--"] / area["-"] == pytest.approx(0.9, abs=0.01)


def test_a_right_anterior_tumour_appears_top_left(figures):
    axes = figures["dose"].axes[0]
    image = axes.images[1]
    left, right, bottom, top = image.get_extent()
    rows, columns = np.nonzero(image.get_array() > 62)
    height, width = image.get_array().shape
    centre = (left + (right - left) * columns.mean() / width, bottom + (top - bottom) * rows.mean() / height)
    across, up = axes.transLimits.transform(centre)
    assert across < 0.4
    assert up > 0.52


def test_colour_bars_carry_units(figures):
    assert {"Dose (Gy)", "Difference (Gy)"} <= {axes.get_xlabel() for axes in figures["dose_difference"].axes}


def test_chinese_names_get_a_font_that_has_them():
    if not any(FT2Font(path).get_char_index(ord("肺")) for path in font_manager.findSystemFonts()):
        lacks("no font with Chinese letters is installed")
    with canvas("左肺", (2, 2)) as figure:
        pass
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # Matplotlib warns of each box that it draws
        figure.savefig(io.BytesIO())


def test_letters_that_no_font_has_get_a_warning(monkeypatch):
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    with pytest.warns(UserWarning, match="No installed font has the letters of '食道'"), canvas("食道", (2, 2)):
        pass
