"""Between the keywords of the Python functions and the flags of the commands."""

from collections.abc import Mapping
from typing import Any

from rtocl._runtime.arguments import as_list

# All others have the same name.
_FLAGS = {
    "structures": "structure",
    "overrides": "override",
    "doses": "rtdose",
    "gantry_deg": "gantry",
    "grid_mm": "grid",
    "tolerance_gy": "tolerance",
    "time_limit_s": "time_limit",
}
_KEYWORDS = {name: keyword for keyword, name in _FLAGS.items()}


def flag(keyword: str) -> str:
    return "--" + _FLAGS.get(keyword, keyword).replace("_", "-")


def keyword_of(name: str) -> str:
    """From a flag's name, with underscores for its hyphens."""
    return _KEYWORDS.get(name, name)


def flags(**options: Any) -> list[str]:
    """Options as words. One that is None or False is left out. A list or a mapping repeats its flag."""
    words = []
    for keyword, given in options.items():
        if isinstance(given, Mapping):
            given = [f"{name}={_text(part)}" for name, parts in given.items() for part in as_list(parts)]
        elif keyword == "gantry_deg" and given is not None:
            given = ",".join(f"{angle:g}" for angle in given) or None
        for value in given if isinstance(given, list | tuple) else [given]:
            if value is not None and value is not False:
                words += [flag(keyword)] if value is True else [flag(keyword), str(value)]
    return words


def _text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"
