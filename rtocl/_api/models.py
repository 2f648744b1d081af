"""Risk models and patient context."""

from pathlib import Path
from typing import Any

from rtocl._api.common import AnyPath, name_or_path, promote
from rtocl.io.context_file import read_context
from rtocl.io.model_file import read_model, write_model
from rtocl.io.staging import check_files
from rtocl.risk import model
from rtocl.risk.published import PUBLISHED


class RiskModel(model.RiskModel):
    """The probability of an outcome, given a plan and a patient. Get one from `load_model` or `from_sklearn`."""

    def save(self, file: AnyPath, *, force: bool = False) -> None:
        """Write the model as JSON. `force` replaces an earlier file."""
        check_files([Path(file)], force=force)
        write_model(self, Path(file))


def load_model(name_or_file: AnyPath) -> RiskModel:
    """A published model by its name, or a saved one by its path."""
    return promote(RiskModel, read_model(name_or_path(name_or_file)))


def published_models() -> list[RiskModel]:
    """The models that come with rtocl."""
    return [load_model(name) for name in PUBLISHED]


def load_context(file: AnyPath) -> dict[str, Any]:
    """A patient's context from a TOML or JSON file of names and values."""
    return read_context(Path(file))
