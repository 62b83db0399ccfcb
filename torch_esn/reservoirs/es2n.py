"""The edge-of-stability echo state network."""

import copy
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn.reservoirs import weights
from torch_esn.reservoirs.carry import MatrixCarry
from torch_esn.reservoirs.cell import Cell
from torch_esn.reservoirs.reservoir import Reservoir
from torch_esn_kernels import exact_linear


class ES2N(Cell):
    """A nonlinear reservoir blended with a random rotation O of the state (Ceni and Gallicchio 2025).

        x[t] = proximity · f(W x[t-1] + W_in u[t] + bias) + (1 - proximity) · O x[t-1]

    A small `proximity` gives a very long memory. O is dense and acts outside the activation, so this
    layer runs a step at a time. `ES2N.sparse` and `fused` give reservoirs that run in one kernel.

    Args:
        input_size: Input channels.
        hidden_size: Units.
        proximity: In (0, 1]: the share of the nonlinear part.
        **options: Those of `Reservoir`, for the nonlinear part.
    """

    rotation: Tensor

    _adopted = _reshaping = ("proximity",)
    _rules: ClassVar[Rules] = Cell._rules | {"proximity": _checks.share}

    def __init__(self, input_size: int, hidden_size: int, *, proximity: float = 0.05, **options: Any) -> None:
        inner = Reservoir(input_size, hidden_size, **options)
        super().__init__(
            input_size,
            hidden_size,
            hidden_size,
            feedback_size=inner.feedback_size,
            batch_first=inner.batch_first,
        )
        self.proximity = proximity
        self.inner = inner
        rotation = weights.orthogonal_matrix(np.random.default_rng(inner.seed), hidden_size)
        self.register_buffer("rotation", torch.from_numpy(rotation).to(inner.values))

    @staticmethod
    def sparse(
        input_size: int, hidden_size: int, *, proximity: float = 0.05, seed: int | None = None, **options: Any
    ) -> Reservoir:
        """The fused form: a `Reservoir` with two entries in each row of O, and `proximity` as `leak_rate`.

        Examples:
            >>> ES2N.sparse(1, 100, seed=0)(torch.rand(500, 1))[0].shape
            torch.Size([500, 100])
        """
        for name in options.keys() & {"leak_rate", "decay"}:
            raise TypeError(f"{name} is no option of ES2N.sparse, got {options[name]!r}: use proximity")
        seed, proximity = _checks.seed(seed), _checks.share("proximity", proximity)
        rotation = weights.sparse_rotation(
            np.random.default_rng(seed), _checks.integer("hidden_size", hidden_size)
        )
        return Reservoir._carrying(
            input_size, hidden_size, rotation, leak_rate=proximity, decay=1.0, seed=seed, **options
        )

    def fused(self) -> Reservoir:
        """A `Reservoir` that computes the same as this layer, with a copy of the dense O as its carry."""
        reservoir, network = copy.deepcopy(self.inner), self.inner.network()
        carry = torch.lerp(self.rotation.double(), network.retain.double().diag(), self.proximity)
        reservoir.carry = MatrixCarry(weights.as_sparse("rotation", carry.detach())).to(self.rotation)
        reservoir._rescale("decay", 0.0)
        reservoir._rescale("leak_rate", self.proximity * network.gain)
        reservoir.noise *= self.proximity if reservoir.noise_position == "outside" else 1
        return reservoir.train(self.training)

    def step(self, input: Tensor, state: Tensor) -> Tensor:
        _, activated = self.inner._nested(input[:, None], state, None)
        return torch.lerp(exact_linear(state, self.rotation), activated, self.proximity)

    def _config(self) -> dict[str, Any]:
        return self.inner._config()
