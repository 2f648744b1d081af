"""What every result can do: print, draw and save itself.

The work is done far down the layers, in `rtocl.report.outputs`. This import is the one declared exception to them.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from rtocl._runtime.arguments import AnyPath

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rtocl.report.outputs import Outputs

_R_contra = TypeVar("_R_contra", contravariant=True)


def outputs() -> "type[Outputs]":
    from rtocl.report.outputs import Outputs

    return Outputs


class Folder(Protocol[_R_contra]):
    """What one kind of result writes and draws."""

    def summary(self, result: _R_contra) -> dict[str, Any]: ...

    def figures(self, result: _R_contra) -> "dict[str, Figure]": ...

    def check(self, folder: AnyPath, *, force: bool) -> None: ...

    def save(self, result: _R_contra, folder: AnyPath, *, force: bool) -> None: ...


class Printable(ABC):
    """It prints as the commands print it, and shows as tables in a notebook."""

    @abstractmethod
    def _blocks(self) -> Iterable[Any]:
        """Its sentences and tables."""

    def __str__(self) -> str:
        return outputs().text.plain_text(self)

    def _repr_html_(self) -> str:
        return outputs().text.html_text(self)


class Result(Printable):
    """A result that has a folder of its own."""

    @staticmethod
    @abstractmethod
    def _folder() -> Folder[Any]: ...

    def summary(self) -> dict[str, Any]:
        """The content of the folder's JSON file, as a dictionary."""
        return self._folder().summary(self)

    def figures(self) -> "dict[str, Figure]":
        """The folder's figures as Matplotlib objects, by their file names without ".png". Nothing is written."""
        return self._folder().figures(self)

    def save(self, folder: AnyPath, *, force: bool = False) -> None:
        """Write the folder, whole or not at all.

        Args:
            folder: A path that does not exist yet, or is empty.
            force: Replaces an earlier result of this kind there.

        Raises:
            InputError: If the folder holds anything else, or cannot be written.
        """
        self._folder().save(self, folder, force=force)


def check_output(kind: type[Result], folder: AnyPath, *, force: bool) -> None:
    """Refuse a folder before the work, where saving would refuse it afterwards."""
    kind._folder().check(folder, force=force)
