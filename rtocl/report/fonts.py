"""Installed fonts for the letters that Matplotlib's own lacks, such as Chinese ones in a structure's name."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from warnings import warn

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_USUAL = "DejaVu Sans"


def give_fonts(texts: Iterable[Text]) -> None:
    """Add to each text the fonts that it needs. Warns of letters that no installed font has."""
    for text in texts:
        if text.get_text().isascii():
            continue
        families, lacking = _families(frozenset(letter for letter in text.get_text() if letter.isprintable()))
        if families:
            text.set_fontfamily([_USUAL, *families])
        if lacking:
            warn(
                f"No installed font has the letters of '{text.get_text()}', so the PNG figures show boxes. Install "
                "one that has them, such as Noto Sans CJK.",
                stacklevel=2,
            )


@cache
def _families(letters: frozenset[str]) -> tuple[list[str], set[str]]:
    """The fonts to add, and the letters that are still lacking."""
    usual, families = FT2Font(font_manager.findfont(_USUAL)), []
    lacking = {letter for letter in letters if not usual.get_char_index(ord(letter))}
    for path in _installed() if lacking else ():
        with suppress(OSError, RuntimeError, NotImplementedError):  # damaged, or of bitmaps
            font = FT2Font(path)
            if found := {letter for letter in lacking if font.scalable and font.get_char_index(ord(letter))}:
                font_manager.fontManager.addfont(path)  # Matplotlib's own list may be older than the font
                families.append(font.family_name)
                if not (lacking := lacking - found):
                    break
    return families, lacking


def _installed() -> Iterator[str]:
    """Plain sans-serif ones first. "Last Resort" has a box for every letter."""

    def rank(path: str) -> tuple[bool, bool, str]:
        name = path.lower()
        return any(word in name for word in ("bold", "italic", "oblique", "light", "thin")), "serif" in name, name

    return (path for path in sorted(font_manager.findSystemFonts(), key=rank) if "lastresort" not in path.lower())
