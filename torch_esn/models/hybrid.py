"""An echo state network that corrects a model of the user's."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_esn import _checks
from torch_esn._component import Settings, placement
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Chunk
from torch_esn.models.attachment import checked_reservoir
from torch_esn.models.esn import ESN
from torch_esn.models.learner import ToStandardize
from torch_esn.models.standardizer import Standardizer
from torch_esn.readouts.rows import as_tensor
from torch_esn.reservoirs import Layer
from torch_esn.reservoirs.layer import without_padding
from torch_esn.reservoirs.training import TrainingRun


class HybridESN(ESN):
    """An `ESN` whose reservoir and readout both see your own model's estimate (Pathak et al. 2018).

        e[t] = knowledge(u[t]),  x[t] = reservoir([u[t]; e[t]]),  y[t] = W_out [u[t]; e[t]; x[t]] + b

    Use it when you know the equations roughly: a small reservoir then has only their errors to learn. Its
    closed loops run a step at a time, since each step calls your code.

    Args:
        reservoir: Any layer, whose `input_size` is that of the data plus `output_size`.
        output_size: Channels of the target.
        knowledge: A function or module that maps a tensor of rows to an estimate of the target for each,
            `(rows, output_size)`, as a tensor or an array. Both are in the data's own units. A row holds a
            step's input, followed by the previous output if the model feeds back.
        **options: As for `ESN`. `include_input=False` hides both u and e from the readout.

    Examples:
        >>> def logistic(x, rate=3.8):
        ...     return rate * x * (1 - x)
        >>> orbit = [torch.tensor([0.3])]
        >>> for _ in range(304):
        ...     orbit.append(logistic(orbit[-1]))
        >>> orbit = torch.stack(orbit)
        >>> model = HybridESN(Reservoir(2, 10, seed=0), 1, knowledge=lambda x: logistic(x, rate=3.5))
        >>> model = model.fit(*forecast_pairs(orbit[:300]), washout=20)
        >>> torch.allclose(model.forecast(orbit[:300], steps=5), orbit[300:], atol=1e-3)
        True
    """

    def __init__(
        self, reservoir: Layer, output_size: int, *, knowledge: Callable[[Tensor], Data], **options: Any
    ) -> None:
        if not callable(knowledge):
            raise TypeError(f"knowledge must be a function or a module, got {type(knowledge).__name__}")
        self._estimates = _checks.integer("output_size", output_size)
        # Only a model with feedback can do without an input.
        feeds_back = checked_reservoir(reservoir).feedback_size or options.get("include_output")
        if reservoir.input_size < output_size + (not feeds_back):
            raise ValueError(
                f"reservoir must have input channels for the data and for the {output_size} estimates, "
                f"got input_size={reservoir.input_size}"
            )
        super().__init__(reservoir, output_size, **options)
        device, dtype = placement(reservoir)
        self.knowledge = knowledge
        # As a part of the other, it is saved with statistics and put back after a failed fit.
        self.standardizer.of_estimates = Standardizer(output_size, self.normalize, device, dtype)
        vars(self)["_stock"] = False  # No kernel can call the user's code.

    @property
    def _estimate_standardizer(self) -> Standardizer:
        return cast(Standardizer, self.standardizer.of_estimates)

    def _estimate(self, signal: Tensor) -> Tensor:
        """`knowledge` at each step of (batch, time, channels), in the data's units."""
        rows = signal.flatten(0, 1)
        estimate = self.knowledge(rows.clone())  # It may write to its argument.
        estimate = estimate if isinstance(estimate, Tensor) else as_tensor("knowledge's result", estimate)
        if estimate.shape != (len(rows), self.output_size):
            raise ValueError(
                f"knowledge must map rows {tuple(rows.shape)} to shape {(len(rows), self.output_size)}, "
                f"got {tuple(estimate.shape)}"
            )
        return estimate.to(rows).unflatten(0, signal.shape[:2])

    def _expand(
        self, signal: Tensor, inner: Tensor, lengths: Tensor | None, run: TrainingRun | None
    ) -> tuple[Tensor, Tensor]:
        estimate = without_padding(self._estimate(self.standardizer.inverse(signal)), lengths)
        if run is not None:
            _require_finite(estimate)
        input, fed_back = signal.tensor_split([self.input_size], 2)
        signal = torch.cat([input, self._estimate_standardizer(estimate), fed_back], 2)
        return super()._expand(signal, inner, lengths, run)

    def _to_standardize(self, chunk: Chunk) -> ToStandardize:
        # With feedback, a row here has the output of its own step: near enough for a scale.
        estimate = self._estimate(chunk.signal.to(self.standardizer.mean.dtype))
        weights = chunk.step_weights()
        _require_finite(estimate if weights is None else torch.where(weights > 0, estimate, 0))
        return [*super()._to_standardize(chunk), (self._estimate_standardizer, estimate, weights)]

    def _config(self) -> Settings:
        if not isinstance(self.knowledge, nn.Module):
            raise TypeError("its knowledge is a function, and a file holds no code")
        return super()._config() | {"knowledge": self.knowledge}


def _require_finite(estimate: Tensor) -> None:
    # Elsewhere the solve finds it out, with no wait for the device.
    if estimate.is_cpu and not estimate.isfinite().all():
        raise ValueError("knowledge must give finite estimates for the training data, got NaN or infinity")
