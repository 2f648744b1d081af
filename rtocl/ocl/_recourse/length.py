"""Norms in linear problems."""

import cvxpy as cp
import numpy as np

_FOLDS = 10


def length(x: cp.Expression, norm: float) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An expression that can fall to a norm of x, and its constraints.

    The 2-norm is that of Ben-Tal and Nemirovski's polyhedron (Mathematics of Operations Research 26, 2001), short by
    about 1e-6 for each doubling of the size. HiGHS then solves it, many times faster than SCIP does the cone.
    """
    sizes = cp.Variable(x.size)
    constraints = [sizes >= x, sizes >= -x]
    if norm != 2 or x.size == 1:
        return cp.max(sizes) if norm == np.inf else cp.sum(sizes), constraints
    # Lengths are joined two by two. Each pair is turned and folded towards its first axis, by ever smaller angles.
    along, across = (cp.Variable((x.size - 1, _FOLDS + 1), nonneg=True) for _ in range(2))
    lengths, angles = cp.hstack([sizes, along[:, -1]]), np.pi / 2.0 ** np.arange(2, _FOLDS + 2)
    cos, sin = np.diag(np.cos(angles)), np.diag(np.sin(angles))
    turned = across[:, :-1] @ cos - along[:, :-1] @ sin
    return lengths[-1], [
        *constraints,
        along[:, 0] == lengths[0:-1:2],
        across[:, 0] == lengths[1::2],
        along[:, 1:] == along[:, :-1] @ cos + across[:, :-1] @ sin,
        across[:, 1:] >= turned,
        across[:, 1:] >= -turned,
    ]
