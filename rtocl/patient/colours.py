"""One colour for each structure, the same in figures and in DICOM."""

from collections.abc import Iterable
from itertools import cycle

_STANDARD = {
    "GTV": "#d62728",
    "PTV": "#ff7f0e",
    "Body": "#7f7f7f",
    "Lungs": "#98df8a",
    "Lungs-GTV": "#2ca02c",
    "Heart": "#e377c2",
    "Esophagus": "#17becf",
    "SpinalCord": "#c9b800",
}
_OTHERS = ("#1f77b4", "#9467bd", "#8c564b", "#393b79", "#637939")


def colours_for(names: Iterable[str]) -> dict[str, str]:
    others = cycle(_OTHERS)
    return {name: _STANDARD.get(name) or next(others) for name in names}
