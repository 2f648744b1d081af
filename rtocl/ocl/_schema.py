"""A predictor as plain data, for JSON. Reading checks all that prediction relies on, and runs no code."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from rtocl.errors import InputError
from rtocl.ocl._encoding import Column, ColumnKind
from rtocl.ocl._ensemble import Ensemble, Model
from rtocl.ocl._network import Layer, Network
from rtocl.ocl._predictor import Link, Predictor
from rtocl.ocl._sklearn import from_sklearn
from rtocl.ocl._trees import Tree, Trees

FORMAT = 1

_Category = str | bool | int | float | None


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class _ColumnData(_Strict):
    input: str
    kind: ColumnKind = "value"
    fill: _Category = None
    threshold: float = 0.0
    categories: tuple[_Category, ...] = ()
    known: tuple[_Category, ...] = ()
    lenient: bool = False


class _LayerData(_Strict):
    weights: list[list[float]]
    bias: list[float] = Field(min_length=1)


class _NetworkData(_Strict):
    kind: Literal["network"]
    layers: list[_LayerData] = Field(min_length=1)

    def build(self, columns: int) -> Network:
        layers = []
        for layer in self.layers:
            if len(layer.weights) != columns or any(len(row) != len(layer.bias) for row in layer.weights):
                raise ValueError("the sizes of the layers do not fit together")
            layers.append(Layer(np.reshape(layer.weights, (columns, len(layer.bias))), np.array(layer.bias)))
            columns = len(layer.bias)
        return Network(tuple(layers))


class _TreeData(_Strict):
    column: list[int] = Field(min_length=1)
    threshold: list[float]
    left: list[int]
    right: list[int]
    missing_left: list[bool]
    value: list[list[float]]

    def build(self, columns: int, outputs: int) -> Tree:
        tree = Tree(**{name: np.array(values) for name, values in self})
        nodes = len(tree.column)
        if any(len(values) != nodes for _, values in self) or tree.value.shape != (nodes, outputs):
            raise ValueError("the arrays of a tree differ in length")
        inner = np.flatnonzero(tree.column >= 0)
        children = np.array([tree.left[inner], tree.right[inner]])
        if not np.array_equal(np.sort(children, axis=None), np.arange(1, nodes)) or np.any(children <= inner):
            raise ValueError("the nodes do not form a tree")
        if tree.column.min() < -1 or tree.column.max() >= columns:
            raise ValueError("a tree splits on a column that does not exist")
        return tree


class _TreesData(_Strict):
    kind: Literal["trees"]
    trees: list[_TreeData]
    bias: list[float] = Field(min_length=1)
    divisor: float = Field(1.0, gt=0)
    takes_missing: bool = False
    float32_thresholds: list[list[float]] = Field(default_factory=list)

    def build(self, columns: int) -> Trees:
        trees = tuple(tree.build(columns, len(self.bias)) for tree in self.trees)
        single = tuple(map(np.array, self.float32_thresholds))
        if single and list(map(len, single)) != [len(tree.column) for tree in trees]:
            raise ValueError("the thresholds for float32 do not fit the trees")
        return Trees(trees, np.array(self.bias), self.divisor, self.takes_missing, single)


class PredictorData(_Strict):
    inputs: tuple[str, ...]
    columns: list[_ColumnData]
    form: Annotated[_NetworkData | _TreesData, Field(discriminator="kind")]
    link: Link = "identity"
    classes: tuple[_Category, ...] = ()
    label: int | None = None
    margin_only: bool = False
    recalibration: tuple[float, Annotated[float, Field(gt=0)]] = (0.0, 1.0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if any(column.input not in self.inputs for column in self.columns):
            raise ValueError("a column refers to an input that is not listed")
        outputs = (built := self.build()).outputs
        if any(column.is_curved for column in built.columns) and not built.is_one_layer:
            raise ValueError("only a linear model takes a square root or a logarithm")
        if outputs not in ({1} if not self.classes else {1, 2} if len(self.classes) == 2 else {len(self.classes)}):
            raise ValueError("the outputs do not fit the classes")
        if self.label is not None and not 0 <= self.label < len(self.classes):
            raise ValueError("the label is not one of the classes")
        return self

    def build(self) -> Predictor:
        columns = tuple(Column(**dict(column)) for column in self.columns)
        return Predictor(
            self.inputs,
            columns,
            self.form.build(len(columns)),
            self.link,
            self.classes,
            self.label,
            self.margin_only,
            self.recalibration,
        )

    @classmethod
    def of(cls, predictor: Predictor) -> "PredictorData":
        def lists(arrays: object) -> dict[str, list]:
            return {name: values.tolist() for name, values in vars(arrays).items()}

        form = predictor.form
        if isinstance(form, Network):
            data = {"kind": "network", "layers": [lists(layer) for layer in form.layers]}
        else:
            data = {
                **vars(form),
                "kind": "trees",
                "trees": [lists(tree) for tree in form.trees],
                "bias": list(form.bias),
                "float32_thresholds": [each.tolist() for each in form.float32_thresholds],
            }
        return cls.model_validate({**vars(predictor), "columns": list(map(asdict, predictor.columns)), "form": data})


class _Document(_Strict):
    format: int
    members: list[PredictorData] = Field(min_length=1)


def model_of(members: Sequence[PredictorData]) -> Model:
    built = tuple(member.build() for member in members)
    return built[0] if len(built) == 1 else Ensemble(built)


def to_json(estimator: Any) -> str:
    """A fitted estimator, predictor or ensemble as versioned JSON.

    Args:
        estimator: A fitted scikit-learn estimator or pipeline, a `Predictor` or an `Ensemble`. A list is an ensemble.

    Returns:
        The text.

    Raises:
        InputError: If the estimator cannot be converted.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> fitted = LinearRegression().fit([[0], [1]], [1, 3])
        >>> ocl.to_json(fitted)[:11]
        '{"format":1'
    """
    members = [PredictorData.of(member) for member in from_sklearn(estimator).members]
    return _Document(format=FORMAT, members=members).model_dump_json(exclude_defaults=True)


def from_json(text: str) -> Model:
    """The predictor or ensemble that `to_json` wrote.

    Args:
        text: The JSON.

    Returns:
        A `Predictor` or an `Ensemble`.

    Raises:
        InputError: If the text is damaged, or has a newer format.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> fitted = LinearRegression().fit([[0], [1]], [1, 3])
        >>> ocl.from_json(ocl.to_json(fitted)).predict([[2]]).round(6).tolist()
        [5.0]
    """
    try:
        data = json.loads(text)
        if (number := data["format"]) <= FORMAT:
            return model_of(_Document.model_validate(data).members)
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError("This is not a model that to_json wrote, or it is damaged. Write it again.") from error
    raise InputError(f"This model has format {number}, and this version reads {FORMAT}. Upgrade rtocl.")
