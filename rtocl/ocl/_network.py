"""Affine layers with ReLUs between them. A linear model is a network of one layer."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rtocl.ocl._types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Layer:
    """`x @ weights + bias`."""

    weights: Floats
    bias: Floats


@dataclass(frozen=True, eq=False)
class Network:
    layers: tuple[Layer, ...]
    takes_missing: ClassVar[bool] = False

    def scores(self, x: Floats) -> Floats:
        for layer in self.layers[:-1]:
            x = np.maximum(x @ layer.weights + layer.bias, 0)
        return x @ self.layers[-1].weights + self.layers[-1].bias

    def restricted(self, lower: Floats, upper: Floats, kept: Bools) -> "Network":
        """The same function on a box, of the columns `kept` alone. The others have equal bounds."""
        first = self.layers[0]
        return Network((Layer(first.weights[kept], first.bias + lower[~kept] @ first.weights[~kept]), *self.layers[1:]))
