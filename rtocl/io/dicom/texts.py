"""Any text as a value that DICOM allows (PS3.5 6.2)."""

import itertools
import unicodedata
from collections.abc import Collection

# By value representation. The standard counts characters, but many readers count bytes.
LONGEST_BYTES = {"SH": 16, "LO": 64, "ST": 1024}
# Control characters, halves of characters, and the ends of lines and paragraphs.
_BARRED = ("Cc", "Cs", "Zl", "Zp")


def fitted(text: str, representation: str, ending: str = "") -> str:
    """A backslash would split a short text in two values. In a structure's name it is a minus, and becomes one."""
    text = "".join(" " if unicodedata.category(each) in _BARRED else each for each in text).strip()
    if representation != "ST":
        text = text.replace("\\", "-")
    return text.encode()[: LONGEST_BYTES[representation] - len(ending)].decode(errors="ignore").rstrip() + ending


def distinct_names(names: Collection[str]) -> dict[str, str]:
    """What each is written as. One that has to change gets a number if it would then be another's, in any case."""
    written = {name: name for name in names if name and fitted(name, "LO") == name}
    for name in (name for name in names if name not in written):
        taken = {each.casefold() for each in written.values()}
        endings = itertools.chain([""], (f" ({number})" for number in itertools.count(2)))
        choices = (fitted(fitted(name, "LO") or "ROI", "LO", ending) for ending in endings)
        written[name] = next(each for each in choices if each.casefold() not in taken)
    return written
