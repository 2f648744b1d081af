"""Names for the types that the package passes around."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]

Category: TypeAlias = str | float | bool | None
Context: TypeAlias = Mapping[str, Any]


class Piece(NamedTuple):
    """Where `rows @ x <= limits`, a form's scores are `x @ weights + bias`."""

    rows: Floats
    limits: Floats
    weights: Floats
    bias: Floats
