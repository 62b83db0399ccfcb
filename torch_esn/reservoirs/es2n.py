"""The edge-of-stability echo state network."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn.reservoirs import weights
from torch_esn.reservoirs.cell import Cell
from torch_esn.reservoirs.reservoir import Reservoir
from torch_esn_kernels import exact_linear


class ES2N(Cell):
    """A nonlinear reservoir blended with a random rotation O of the state (Ceni and Gallicchio 2025).

        x[t] = proximity · f(W x[t-1] + W_in u[t] + bias) + (1 - proximity) · O x[t-1]

    A small `proximity` gives a very long memory. O is dense and acts outside the activation, so this
    layer runs a step at a time.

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

    def step(self, input: Tensor, state: Tensor) -> Tensor:
        _, activated = self.inner._nested(input[:, None], state, None)
        return torch.lerp(exact_linear(state, self.rotation), activated, self.proximity)

    def _config(self) -> dict[str, Any]:
        return self.inner._config()
