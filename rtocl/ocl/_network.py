"""Affine layers with ReLUs between them. A linear model is a network of one layer."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rtocl.ocl._types import Bools, Floats, Piece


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

    def unit_bounds(self, lower: Floats, upper: Floats) -> list[tuple[Floats, Floats]]:
        """For each layer, bounds on its units before their ReLU, over a finite box.

        Each is the tighter of interval arithmetic and of back-substitution through linear relaxations of the earlier
        ReLUs (H. Zhang et al., Efficient neural network robustness certification, NeurIPS 2018).
        """
        bounds: list[tuple[Floats, Floats]] = []
        low, high = lower, upper
        for layer in self.layers:
            both = Layer(np.hstack([layer.weights, -layer.weights]), np.r_[layer.bias, -layer.bias])
            top = np.minimum(_highest(both, low, high), _highest(self._substituted(both, bounds), lower, upper))
            units = len(layer.bias)
            bounds.append((-top[units:], top[:units]))
            low, high = np.maximum(-top[units:], 0), np.maximum(top[:units], 0)
        return bounds

    def _substituted(self, last: Layer, bounds: list[tuple[Floats, Floats]]) -> Layer:
        """An affine function of the input that lies above `last`, a layer that follows those in `bounds`."""
        weights, bias = last.weights, last.bias
        for layer, (low, high) in reversed(list(zip(self.layers, bounds, strict=False))):
            chord = np.where(low >= 0, 1.0, np.maximum(high, 0) / np.maximum(high - low, 1e-300))
            bias = bias - (chord * np.minimum(low, 0)) @ np.maximum(weights, 0)
            weights = weights * np.where(weights > 0, chord[:, None], (high > -low)[:, None])
            weights, bias = layer.weights @ weights, bias + layer.bias @ weights
        return Layer(weights, bias)

    def piece(self, point: Floats) -> Piece:
        """The polyhedron around a point in which no unit changes between on and off."""
        weights, bias = self.layers[0].weights, self.layers[0].bias
        rows: list[Floats] = [np.zeros((0, len(point)))]
        limits: list[Floats] = [np.zeros(0)]
        for layer in self.layers[1:]:
            on = point @ weights + bias > 0
            rows.append((np.where(on, -1, 1) * weights).T)
            limits.append(np.where(on, 1, -1) * bias)
            weights, bias = (weights * on) @ layer.weights, (bias * on) @ layer.weights + layer.bias
        return Piece(np.vstack(rows), np.concatenate(limits), weights, bias)

    def shifted(self, by: Floats) -> "Network":
        first = self.layers[0]
        return Network((Layer(first.weights, first.bias + by @ first.weights), *self.layers[1:]))

    def score_bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return self.unit_bounds(lower, upper)[-1]

    def restricted(self, lower: Floats, upper: Floats, kept: Bools) -> "Network":
        """The same function on a box, of the columns `kept` alone. The others have equal bounds.

        Units that never fire in the box are dropped, and a layer whose units always do is multiplied into the next.
        """
        first = self.layers[0]
        first = Layer(first.weights[kept], first.bias + lower[~kept] @ first.weights[~kept])
        network = Network((first, *self.layers[1:]))
        if not np.isfinite([lower, upper]).all():
            return network
        layers = [first]
        for (low, high), following in zip(network.unit_bounds(lower[kept], upper[kept]), self.layers[1:], strict=False):
            alive, last = high > 0, layers.pop()
            weights, bias, onward = last.weights[:, alive], last.bias[alive], following.weights[alive]
            if np.all(low[alive] >= 0):
                layers.append(Layer(weights @ onward, bias @ onward + following.bias))
            else:
                layers += [Layer(weights, bias), Layer(onward, following.bias)]
        return Network(tuple(layers))


def _highest(layer: Layer, lower: Floats, upper: Floats) -> Floats:
    return layer.bias + upper @ np.maximum(layer.weights, 0) + lower @ np.minimum(layer.weights, 0)
