"""What a schema finds wrong with a file, in plain words."""

from collections.abc import Collection, Mapping
from typing import Any

from rtocl.errors import did_you_mean

_TABLE = "must be a table of keys and values"
# By the start of pydantic's name for the fault. The first that fits counts.
_WORDS = {
    "missing": "is missing",
    "greater_than_equal": "must be at least {ge:g}",
    "greater_than": "must be greater than {gt:g}",
    "less_than_equal": "must be at most {le:g}",
    "less_than": "must be less than {lt:g}",
    "too_short": "needs at least {min_length} value(s)",
    "too_long": "takes at most {max_length} value(s)",
    "string_too_short": "needs at least {min_length} character(s)",
    "string_too_long": "takes at most {max_length} characters",
    "string_pattern": "may have only ASCII characters, and no backslash",
    "string": "must be text in quotes",
    "finite": "must be a finite number",
    "float": "must be a number",
    "int": "must be a whole number",
    "bool": "must be true or false",
    "tuple": "must be a list in square brackets",
    "list": "must be a list in square brackets",
    "dict": _TABLE,
    "model": _TABLE,
    "literal": "must be {expected}",
}
# For a value that may have several types, pydantic puts the type that it tried into the location.
_TYPES = ("str", "bool", "int", "float")


def fault_text(fault: Mapping[str, Any], keys: Collection[str]) -> str:
    """`keys` are those of every section of the schema."""
    is_unknown = fault["type"] == "extra_forbidden"
    parts = [str(part + 1 if isinstance(part, int) else part) for part in fault["loc"]]
    where = ".".join(part for part in parts if is_unknown or not _is_type(part))[:100]
    if is_unknown and parts[-1] in keys:
        return f"the key '{where}' is in the wrong section"
    if is_unknown:
        return f"unknown key '{where}'{did_you_mean(parts[-1][:100], keys)}"
    if fault["type"] == "value_error":
        return f"{where or 'the file'}: {str(fault['ctx']['error']).removesuffix('.')}"
    words = next((words for start, words in _WORDS.items() if fault["type"].startswith(start)), "is not usable")
    return f"{where or 'the file'} {words.format(**fault.get('ctx', {}))}"


def _is_type(part: str) -> bool:
    return part in _TYPES or "[" in part or part.startswith("_") or part.endswith("Data")
