import json
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pydicom
import pytest
import shapely
from typer.testing import CliRunner

from rtocl.cli import app
from rtocl.patient.anatomy import Drawing, standardise
from rtocl.patient.patient import assemble
from rtocl.patient.structure import Slab, Structure
from rtocl.patient.synthetic import Thorax

SMALL_THORAX = Thorax(tumours=(((-62, -12, -20), (15, 17, 16)),), lung_mm=(50, 64, 90), pixel_mm=4.0, slice_mm=6.0)
ROOT = Path(__file__).parents[1]
MANUAL_PLAN = "rtocl plan patients/lung --out plans/lung"
# Its mean lung dose is near that of the real patient of the docs, so the same limits bind.
MANUAL_THORAX = Thorax(tumours=(((-62, -12, -20), (8, 8, 8)),), lung_mm=(45, 56, 72), pixel_mm=4.0, slice_mm=6.0)
APPELT = {
    "pulmonary_comorbidity": "no",
    "mid_or_lower_tumour": "yes",
    "age": 67,
    "sequential_chemotherapy": "no",
    "smoking": "former",
}


def write_protocol(folder, goals, spacing_mm=14, gantry=(200, 290)):
    """A coarse protocol, small enough for an interior-point solver. It only reviews, so that plans stay optimal."""
    path = folder / "coarse.toml"
    path.write_text(
        f"""
ptv_margin_mm = 10
goals = {json.dumps(list(goals))}
[objective]
fidelity = [{{ structure = "GTV", dose_gy = 66 }}, {{ structure = "PTV", dose_gy = 65 }}]
mean = [{{ structure = "Lungs-GTV" }}, {{ structure = "Heart" }}]
conformity = [{{ structure = "PTV", weight = 0.01 }}]
[review]
avoid_harm = false
[beams]
gantry_deg = {list(gantry)}
grid_mm = 8
spot_spacing_mm = {spacing_mm}
layer_spacing_mm = {spacing_mm}
"""
    )
    return path


def lacks(what):
    """Skip a test for want of data or a program, except in CI."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(what)


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def box(lower, upper, slice_mm=2.0):
    outline = shapely.box(*lower[:2], *upper[:2])
    heights = np.arange(lower[2] + slice_mm / 2, upper[2], slice_mm).tolist()
    return Structure.of(Slab(z, z - slice_mm / 2, z + slice_mm / 2, outline) for z in heights)


def sphere(radius, centre=(0, 0, 0), slice_mm=1.0):
    heights = np.arange(-radius + slice_mm / 2, radius, slice_mm).tolist()
    return Structure.of(
        Slab(
            centre[2] + z,
            centre[2] + z - slice_mm / 2,
            centre[2] + z + slice_mm / 2,
            shapely.Point(centre[:2]).buffer((radius**2 - z**2) ** 0.5, quad_segs=48),
        )
        for z in heights
    )


def patient_of(ct, drawn, **options):
    return assemble(ct, standardise(Drawing(drawn)), **options)


def file_of(folder, modality):
    files = (path for path in folder.rglob("*") if path.is_file())
    return next(path for path in files if pydicom.dcmread(path, specific_tags=["Modality"]).Modality == modality)


def remedy(result, option, **placeholders):
    """The first use of an option that a message offers, as arguments, with its placeholders filled in."""
    offered = re.search(rf"{option} ('[^']*'|[^\s,]*[^\s,.:])", result.stderr)
    assert offered, result.stderr
    (value,) = shlex.split(offered[1])
    for placeholder, filled in placeholders.items():
        value = re.sub(rf"\b{placeholder}\b", str(filled), value)
    return option, value
