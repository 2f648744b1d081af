"""A patient's context as a TOML or JSON file of names and values."""

from pathlib import Path
from typing import Any

from rtocl.errors import InputError
from rtocl.io.text import read_json, read_text, read_toml


def read_context(path: Path) -> dict[str, Any]:
    data = read_json(path) if read_text(path).lstrip().startswith("{") else read_toml(path)
    for key, value in data.items():
        if not isinstance(value, str | int | float | list | None):
            raise InputError(f"{path}: '{key}' must be a number, a word, true/false or [LOW, HIGH], like: age = 67")
    return {key.strip(): value for key, value in data.items()}
