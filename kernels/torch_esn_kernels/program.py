"""One step of any model, as a few operations on vectors. Streams run it, and ONNX files hold it."""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse

# "reached" is 1 where its argument is 0 or more, and 0 where it is less.
FUNCTIONS = ("tanh", "sigmoid", "relu", "sqrt", "reached")
ARITHMETIC = ("add", "subtract", "multiply", "divide")

_births = itertools.count()


class Vector:
    """The result of an operation on earlier vectors. Arithmetic and indexing make further ones.

    Attributes:
        operation: "input", "state", "constant", "take", "join", "product", or one of those listed above.
        data: The values of a constant, the places to take, or the matrix of a product.
    """

    def __init__(self, operation: str, width: int, *sources: "Vector", data: Any = None) -> None:
        self.operation, self.width, self.sources, self.data = operation, width, sources, data
        self.birth = next(_births)

    def __getitem__(self, places: Any) -> "Vector":
        everywhere = np.arange(self.width)
        places = everywhere[places]
        if np.array_equal(places, everywhere):
            return self
        return Vector("take", len(places), self, data=places)

    def __add__(self, other: Any) -> "Vector":
        return self._combined("add", other, neutral=0)

    def __sub__(self, other: Any) -> "Vector":
        return self._combined("subtract", other, neutral=0)

    def __mul__(self, other: Any) -> "Vector":
        return self._combined("multiply", other, neutral=1)

    def __truediv__(self, other: Any) -> "Vector":
        return self._combined("divide", other, neutral=1)

    def apply(self, function: str) -> "Vector":
        return self if function == "identity" else Vector(function, self.width, self)

    def mapped(self, matrix: Any) -> "Vector":
        """matrix · self, for a dense or a SciPy matrix. It becomes whichever is quicker to apply."""
        matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else as_float64(matrix)
        rows, columns = matrix.shape
        if columns != self.width:
            raise ValueError(f"matrix must have {self.width} columns, got shape {matrix.shape}")
        if sparse.issparse(matrix) and 4 * matrix.nnz >= rows * columns:
            matrix = matrix.toarray()
        return Vector("product", rows, self, data=matrix)

    def split(self, widths: Iterable[int]) -> list["Vector"]:
        return [self[start:end] for start, end in itertools.pairwise([0, *itertools.accumulate(widths)])]

    def _combined(self, operation: str, other: Any, neutral: int) -> "Vector":
        if not isinstance(other, Vector):
            values = np.broadcast_to(as_float64(other), self.width)
            if (values == neutral).all():
                return self
            other = Vector("constant", self.width, data=values)
        if other.width != self.width:
            raise ValueError(f"cannot {operation} vectors of {self.width} and {other.width} numbers")
        return Vector(operation, self.width, self, other)


def join(*parts: Vector) -> Vector:
    """Vectors end to end."""
    filled = [part for part in parts if part.width] or parts[:1]
    return filled[0] if len(filled) == 1 else Vector("join", sum(part.width for part in filled), *filled)


def as_float64(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().double().numpy()
    return np.asarray(values, np.float64)


class Program(NamedTuple):
    """A map from a row of input and a state to a row of output and the next state.

    `offset` is taken from a row at the row's own precision. `input` is what is left, in `dtype`.
    """

    offset: np.ndarray
    input: Vector
    state: Vector
    output: Vector
    next_state: Vector
    dtype: torch.dtype

    def vectors(self) -> list[Vector]:
        """All that the results depend on, each after its sources."""
        found, waiting = set(), [self.input, self.state, self.output, self.next_state]
        while waiting:
            if (vector := waiting.pop()) not in found:
                found.add(vector)
                waiting += vector.sources
        return sorted(found, key=lambda vector: vector.birth)
