"""A layer and its pooling as one module, which lets the kernels pool as they run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn._component import Component, may_fuse
from torch_esn.data.arrays import Data
from torch_esn.reservoirs.bank import Bank
from torch_esn.reservoirs.layer import Layer
from torch_esn.reservoirs.places import every_length, random_steps
from torch_esn.reservoirs.pooling import Pool, ThresholdPool, WeightedPool
from torch_esn.reservoirs.reservoir import Reservoir
from torch_esn_kernels import compute_dtype, pooling_ops


class Pooled(Component):
    """`pool(layer(input)[0])`, without storing the states where a kernel can do both at once.

    That is a `Reservoir` with `MeanPool` or `LastPool`, and a `Bank` with `ThresholdPool`, in float32 or
    float64. Any other pair runs one after the other, as does a call that needs gradients, adds noise, has
    hooks or is being compiled.

    Args:
        layer: Any layer. Its `batch_first` holds for the input.
        pool: A pooling of that layer's output.

    Examples:
        >>> walks = torch.randn(8, 1000, 3).cumsum(1)
        >>> features = Pooled(Bank(3, 256, seed=0), ThresholdPool(256)).calibrate(walks)
        >>> features(walks).shape
        torch.Size([8, 1024])
    """

    def __init__(self, layer: Layer, pool: Pool) -> None:
        super().__init__()
        if not isinstance(layer, Layer) or not isinstance(pool, Pool):
            raise TypeError(
                "layer and pool must be a Layer and a pooling such as MeanPool, got "
                f"{type(layer).__name__} and {type(pool).__name__}"
            )
        if isinstance(pool, ThresholdPool) and pool.input_size != layer.output_size:
            raise ValueError(f"pool must take the layer's {layer.output_size} outputs, got {pool.input_size}")
        self.layer, self.pool = layer, pool

    def forward(self, input: Data, *, lengths: Data = None) -> Tensor:
        """Map input as the layer takes it to `(batch, features)`, or one sequence to `(features,)`."""
        return self.layer._call(self._run, input, None, lengths, self._channels())[1]

    @torch.no_grad()
    def calibrate(self, input: Data, *, lengths: Data = None) -> Self:
        """Calibrate a `Bank`, and then a `ThresholdPool` on the layer's output. No labels are needed."""
        if isinstance(self.layer, Bank):
            self.layer.calibrate(input, lengths=lengths)
        self.layer._call(self._set_thresholds, input, None, lengths, self._channels())
        return self

    def _run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """In the form of a layer's `run`, with the pooled features in the place of the state."""
        layer, pool = self.layer, self.pool
        if isinstance(pool, WeightedPool) and may_fuse(pool) and can_sum(layer, input):
            weights = pool._step_weights(input, 0, every_length(input, lengths))
            return input, summed(layer, input, state, lengths, weights)[0].flatten(1)
        if self._fuses_bank(input):
            return input, self._pooled_bank(input, every_length(input, lengths))[0].flatten(1)
        return input, pool(self._states(input, lengths), lengths=lengths)

    def _set_thresholds(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        layer, pool, sizes = self.layer, self.pool, every_length(input, lengths)
        if isinstance(layer, Bank) and isinstance(pool, ThresholdPool):
            # Each member is probed at its own steps, on just as many sequences as the pool takes samples.
            rng, dtype = np.random.default_rng(pool.seed), compute_dtype(input.dtype)
            chosen, _ = random_steps(rng, input, sizes, pool.SAMPLES)
            probes = rng.integers(sizes[chosen, None].cpu().numpy(), size=(len(chosen), len(layer.timing)))
            steps = torch.tensor(probes, device=input.device)
            pool._choose_thresholds(self._pooled_bank(input[chosen].to(dtype), sizes[chosen], steps)[1])
        elif isinstance(pool, ThresholdPool):
            pool.calibrate(self._states(input, lengths), lengths=lengths)
        return input, state

    def _fuses_bank(self, input: Tensor) -> bool:
        paired = isinstance(self.layer, Bank) and isinstance(self.pool, ThresholdPool)
        stock = paired and may_fuse(self.layer) and may_fuse(self.pool)
        return stock and pooling_ops.can_serve(input, *self.buffers())

    def _pooled_bank(
        self, input: Tensor, lengths: Tensor, probes: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        assert isinstance(self.layer, Bank) and isinstance(self.pool, ThresholdPool)
        members, thresholds = self.layer.members(), self.pool.thresholds.to(input.dtype)
        return pooling_ops.pooled_bank(members, input, lengths, thresholds, probes, self.layer.backend)

    def _states(self, input: Tensor, lengths: Tensor | None) -> Tensor:
        states, _ = self.layer._nested(input, None, lengths)
        return states if self.pool.batch_first else states.transpose(0, 1)

    def _channels(self) -> int:
        return self.layer.input_size + self.layer.feedback_size

    def _config(self) -> dict[str, Any]:
        return {"layer": self.layer, "pool": self.pool}


def can_sum(layer: Layer, input: Tensor) -> bool:
    """Whether `summed` computes just what a call of this layer and a product with weights would."""
    if not isinstance(layer, Reservoir) or type(layer).run is not Reservoir.run or not layer._fuses():
        return False
    return pooling_ops.can_serve(input, *layer.parameters(), *layer.buffers())


def summed(
    layer: Layer, input: Tensor, state: Tensor, lengths: Tensor | None, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """The sums (batch, parts, units) of a run's states under `weights` (batch, parts, time), and its end."""
    assert isinstance(layer, Reservoir)
    return pooling_ops.pooled_sums(layer.network(), input, state, lengths, weights, layer.backend)
