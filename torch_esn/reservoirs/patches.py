"""One layer at every patch of a field."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn.reservoirs.layer import Layer, beside

Extent = int | Sequence[int]  # one number for all the axes of a grid, or one for each


class Patches(Layer):
    """Copies of a layer that each watch one patch of a grid and its margin. They run as one batch.

    `LocalESN` describes the arguments. Outputs and states are those of the patches, end to end.

    Attributes:
        cores: (patches, points): the channels of each patch.
        windows: (patches, points): those of each patch with its margin.
    """

    _fixed = (*Layer._fixed, "grid", "patch", "overlap", "periodic")

    def __init__(self, layer: Layer, grid: Extent, patch: Extent, overlap: Extent, periodic: bool) -> None:
        axes = len(grid) if isinstance(grid, Sequence) and len(grid) else 1
        self.grid, self.patch = _per_axis("grid", grid, axes, 1), _per_axis("patch", patch, axes, 1)
        self.overlap, self.periodic = (
            _per_axis("overlap", overlap, axes, 0),
            _checks.flag("periodic", periodic),
        )
        if any(points % size for points, size in zip(self.grid, self.patch, strict=True)):
            raise ValueError(f"patch must divide grid={grid} along every axis, got {patch}")
        self.cores, self.windows = self._channels([0] * axes), self._channels(self.overlap)
        count, width = self.windows.shape
        if (layer.input_size, layer.feedback_size) != (width, 0):
            raise ValueError(
                f"reservoir must have no feedback and input_size={width}, for a patch and the overlap on "
                f"each side, got input_size={layer.input_size} and feedback_size={layer.feedback_size}"
            )
        sizes = math.prod(self.grid), count * layer.output_size, count * layer.state_size
        super().__init__(*sizes, batch_first=layer.batch_first)
        self.layer, self.causal = layer, layer.causal

    def _channels(self, margins: list[int]) -> Tensor:
        channels = np.arange(math.prod(self.grid)).reshape(self.grid)
        padded = np.pad(channels, [(m, m) for m in margins], "wrap" if self.periodic else "edge")
        extent = tuple(size + 2 * margin for size, margin in zip(self.patch, margins, strict=True))
        everywhere = np.lib.stride_tricks.sliding_window_view(padded, extent)
        windows = everywhere[tuple(slice(None, None, size) for size in self.patch)]
        return torch.tensor(windows.reshape(-1, math.prod(extent)), device="cpu")

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        batch, count = len(input), len(self.windows)
        output, final = self.layer._nested(
            input[..., beside(self.windows, input)].transpose(1, 2).flatten(0, 1),
            state.reshape(batch * count, self.layer.state_size) if self.causal else None,
            None if lengths is None else lengths.repeat_interleave(count),
        )
        return output.unflatten(0, (batch, count)).transpose(1, 2).flatten(2), final.reshape(state.shape)

    def extra_repr(self) -> str:
        return f"grid={self.grid}, patch={self.patch}, overlap={self.overlap}, periodic={self.periodic}"


def _per_axis(name: str, extent: Extent, axes: int, minimum: int) -> list[int]:
    sizes = list(extent) if isinstance(extent, Sequence) else [extent] * axes
    if len(sizes) != axes:
        raise ValueError(f"{name} must be an integer or one for each of {axes} axes, got {extent}")
    return [_checks.integer(name, size, minimum) for size in sizes]
