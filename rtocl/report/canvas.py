"""What all figures share."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import ScalarFormatter

from rtocl._version import RESEARCH_NOTICE
from rtocl.report import fonts

# Names come from files, and a dollar sign in one must not start a formula.
_STYLE: Any = {"text.parse_math": False, "text.usetex": False, "font.size": 10}
_STYLE["text.hinting"] = "no_hinting"  # it takes a sixth of a figure's time
_LETTERS_AN_INCH = 15


def _texts(figure: Figure) -> list[Text]:
    """Titles, labels and legends, where names stand. Finding every text would lay out all ticks."""
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *axes.texts]
        texts += legend.get_texts() if (legend := axes.get_legend()) else []
        for axis in (axes.xaxis, axes.yaxis):
            texts += [] if isinstance(axis.get_major_formatter(), ScalarFormatter) else axis.get_ticklabels()
    return texts


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        write_figure(self, buffer := io.BytesIO())
        return buffer.getvalue()


@contextmanager
def canvas(title: str, size: tuple[float, float], note: str = "", *, is_placed: bool = False) -> Iterator[Figure]:
    """A figure that gets its title and the research notice when the block ends. It leaves pyplot's state alone.

    Args:
        is_placed: The caller says where each panel goes, which halves the time to draw them.
    """
    with matplotlib.rc_context(_STYLE):
        figure = _Figure(figsize=size, layout=cast(Any, "none" if is_placed else "constrained"))
        yield figure
        figure.suptitle(title, fontsize=13)
        # Matplotlib's own wrapping lays the text out again for each word.
        footer = textwrap.fill(f"{note.strip()} {RESEARCH_NOTICE}".strip(), round(_LETTERS_AN_INCH * size[0]))
        figure.supxlabel(footer, fontsize=8, color="0.35")
        fonts.give_fonts(_texts(figure))


def panel(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """At a place in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def write_figure(figure: Figure, target: Path | io.BytesIO) -> None:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # `fonts` warns
        figure.savefig(target, dpi=110, format="png", pil_kwargs={"compress_level": 1})
