"""The carry matrix R, which takes a reservoir's state to its next step past the activation."""

import math
from abc import abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from typing_extensions import Self

import torch_esn_kernels as kernels
from torch_esn._component import Component, Settings
from torch_esn.reservoirs import pattern

# The bounds of a rotation's decay rate. At the lower, its modulus is still below 1 after rounding to float32.
SLOWEST, _FASTEST = 1e-6, 50.0
# The arguments that go into a carry when it is built.
SETTINGS = (
    "alpha",
    "beta",
    "skip",
    "proximity",
    "step",
    "stiffness",
    "damping",
    "modulus",
    "frequency",
    "window",
)


class Carry(Component):
    """A sparse matrix of `units` rows, on a fixed pattern. Of its tensors, `trainable` are parameters."""

    row_starts: Tensor
    columns: Tensor

    _fixed = ("units",)

    def __init__(self, like: sparse.csr_array, arrays: dict[str, Any], trainable: Collection[str]) -> None:
        super().__init__()
        self.units = like.shape[0]
        pattern.register(self, like, None)
        for name, array in arrays.items():
            tensor = torch.tensor(array, dtype=torch.float64, device="cpu")
            if name in trainable:
                self.register_parameter(name, nn.Parameter(tensor))
            else:
                self.register_buffer(name, tensor)

    @abstractmethod
    def entries(self) -> Tensor:
        """The stored values, in at least float32."""

    def to_scipy(self) -> sparse.csr_array:
        """R as a float64 sparse array."""
        return pattern.as_scipy(self.row_starts, self.columns, self.entries(), self.units)

    def extra_repr(self) -> str:
        return f"weights={len(self.columns)}" + f", trainable={tuple(self._parameters)}" * bool(
            self._parameters
        )

    def _config(self) -> Settings:
        return {"units": self.units, "trainable": list(self._parameters)}


class MatrixCarry(Carry):
    """Any matrix. If its `values` are trained, nothing keeps it stable."""

    values: Tensor

    def __init__(self, matrix: sparse.csr_array, trainable: Collection[str] = ()) -> None:
        super().__init__(matrix, {"values": matrix.data}, trainable)

    def entries(self) -> Tensor:
        return self.values.to(kernels.compute_dtype(self.values.dtype))

    def _prepare_load(self, settings: Settings, tensors: dict[str, Tensor]) -> None:
        pattern.prepare_load(self, tensors, self.units)

    @classmethod
    def _from_config(cls, config: Settings) -> Self:
        return cls(sparse.csr_array((config["units"],) * 2), config["trainable"])


class RotationCarry(Carry):
    """Multiplies units 2k and 2k + 1, as one complex number, by exp(−exp(log_rate[k]) + i · frequency[k]).

    That shrinks them whatever the two tensors hold, so they can be trained freely (Orvieto et al. 2023).
    The rate is held above `SLOWEST`. An odd unit at the end is multiplied by the real part.
    """

    log_rate: Tensor
    frequency: Tensor

    def __init__(
        self, units: int, modulus: np.ndarray, frequency: np.ndarray, trainable: Collection[str] = ()
    ) -> None:
        blocks = sparse.kron(sparse.eye_array(len(modulus)), np.ones((2, 2)), format="csr")[:units, :units]
        rate = -np.log(modulus.clip(math.exp(-_FASTEST), math.exp(-1.01 * SLOWEST)))  # inside the clamp
        super().__init__(blocks, {"log_rate": np.log(rate), "frequency": frequency}, trainable)

    @property
    def modulus(self) -> Tensor:
        """The factor by which each pair shrinks in a step."""
        log_rate = self.log_rate.to(kernels.compute_dtype(self.log_rate.dtype))
        return (-log_rate.clamp(math.log(SLOWEST), math.log(_FASTEST)).exp()).exp()

    def entries(self) -> Tensor:
        modulus = self.modulus
        angle = self.frequency.to(modulus.dtype)
        real, imaginary = modulus * angle.cos(), modulus * angle.sin()
        return torch.stack([real, -imaginary, imaginary, real], 1).flatten()[: self.columns.shape[0]]

    def _prepare_load(self, settings: Settings, tensors: dict[str, Tensor]) -> None:
        for name in ("row_starts", "columns"):
            own, saved = getattr(self, name), tensors.get(name)
            if not (saved is None or saved.is_meta or own.is_meta or torch.equal(saved.cpu(), own.cpu())):
                raise ValueError(f"the saved {name} must be those of 2 × 2 blocks, got another pattern")

    @classmethod
    def _from_config(cls, config: Settings) -> Self:
        pairs = np.zeros((config["units"] + 1) // 2)
        return cls(config["units"], pairs, pairs, config["trainable"])
