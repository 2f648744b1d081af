"""What all figures share."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from rtocl._version import RESEARCH_NOTICE
from rtocl.patient.patient import SYNTHETIC_WARNING


def provenance(warnings: Collection[str], *, simulated: bool) -> str:
    """What every figure must say if its patient or a model is not real."""
    return "Synthetic patient. " * (SYNTHETIC_WARNING in warnings) + "Risk model of SIMULATED patients. " * simulated


@contextmanager
def canvas(path: Path, title: str, size: tuple[float, float], note: str = "") -> Iterator[Figure]:
    """A figure that is saved, with the research notice, when the block ends. It leaves pyplot's state alone."""
    # Names come from files, and a dollar sign in one must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False, "font.size": 10}):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        figure.suptitle(title, fontsize=13)
        figure.supxlabel(f"{note.strip()} {RESEARCH_NOTICE}".strip(), wrap=True, fontsize=8, color="0.35")
        figure.savefig(path, dpi=110, format="png")
