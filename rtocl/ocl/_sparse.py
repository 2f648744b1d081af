"""Trees that take an absent entry of a sparse matrix, which is a zero, for a missing value, as XGBoost's do."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rtocl.ocl._families import Columns

# A leaf's value; or a split's column, threshold, whether a missing value goes left, and its two children.
Node = float | tuple[int, float, bool, Any, Any]

_BELOW_ZERO = float(np.nextafter(np.float32(0), np.float32(-1)))
# For some columns, the float32 values that can still occur: those above the first number, and up to the second.
_Box = dict[int, tuple[float, float]]


class SparseTree:
    """Gives the nodes of a tree on dense columns that predicts the same. A node's key is its number, and a box."""

    root: tuple[int, _Box] = (0, {})

    def __init__(self, nodes: Sequence[Node], columns: Columns) -> None:
        self._nodes, self._columns = nodes, columns

    def read(self, key: tuple[int, _Box]) -> Node:
        number, box = key
        while isinstance(node := self._nodes[number], tuple):
            column, threshold, missing_left, left, right = node
            default = left if missing_left else right
            if self._columns[column].column.kind != "value":
                no, yes = self._columns[column].apply(np.array([0.0, 1.0])).tolist()
                if_no, if_yes = (
                    default if v == 0 else left if np.float32(v) <= threshold else right for v in (no, yes)
                )
                if if_no != if_yes:
                    return column, (no + yes) / 2, missing_left, (if_no, box), (if_yes, box)
                number = if_no
                continue
            low, high = box.get(column, (-np.inf, np.inf))
            if (low, high) == (_BELOW_ZERO, 0.0):
                number = default
            elif low < 0 <= high and (threshold >= 0) != missing_left:
                # Zero leaves its neighbours here, so it gets a branch of its own. Missing values go with it.
                if low < _BELOW_ZERO:
                    lower, upper = box | {column: (low, _BELOW_ZERO)}, box | {column: (_BELOW_ZERO, high)}
                    return column, _BELOW_ZERO, False, (number, lower), (number, upper)
                lower, upper = box | {column: (low, 0.0)}, box | {column: (0.0, high)}
                return column, 0.0, True, (number, lower), (number, upper)
            elif low < threshold < high:
                lower, upper = box | {column: (low, threshold)}, box | {column: (threshold, high)}
                return column, threshold, missing_left, (left, lower), (right, upper)
            else:
                number = left if high <= threshold else right
        return node
