"""Local reservoirs side by side, for fields in space."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._component import Settings, placement
from torch_esn.data.batch import Chunk
from torch_esn.models.attachment import checked_reservoir
from torch_esn.models.esn import ESN
from torch_esn.models.learner import ToStandardize
from torch_esn.readouts.local import LocalRidge
from torch_esn.reservoirs import Layer
from torch_esn.reservoirs.layer import beside
from torch_esn.reservoirs.patches import Extent, Patches


class LocalESN(ESN):
    """An `ESN` from one field to another, with a copy of a reservoir at each patch (Pathak et al. 2018).

    A copy watches its patch and a margin round it, and its readout gives the patch alone. Use it when
    influence travels only a short way in one step: the cost then grows in proportion to the field, where a
    single reservoir's readout would grow with its square.

    Args:
        reservoir: Any layer with an input channel for each point of a patch and its margin.
        grid: The points of the field, or those along each of its axes. The data has one channel for each
            point, in the order of `flatten`.
        patch: The points of a patch along each axis, one number or one per axis. It must divide `grid`.
        overlap: The points of the margin on each side, one number or one per axis.
        periodic: Whether the field wraps round. If not, a margin past the edge repeats the last point.
        shared: Whether one readout serves every patch, and learns from all. That suits laws that are the
            same everywhere. Otherwise each patch has its own.
        alpha: As for `ESN`.
        solver: As for `ESN`.
        products: As for `ESN`.
        include_input: Whether a readout sees its patch and margin beside its reservoir.
        squares: As for `ESN`.
        normalize: As for `ESN`. With `shared`, all patches get the same scaling.
        teacher_noise: As for `ESN`. A little keeps a forecast steady.

    Examples:
        >>> wave = torch.sin(torch.arange(320)[:, None] / 5 + torch.arange(24) * torch.pi / 6)
        >>> model = LocalESN(Reservoir(8, 50, input_scaling=0.1, seed=0), 24, patch=4, overlap=2, alpha=1e-4)
        >>> model = model.fit(*forecast_pairs(wave[:300]), washout=50)
        >>> torch.allclose(model.forecast(wave[:300], steps=20), wave[300:], atol=0.01)
        True
    """

    reservoir: Patches
    _fixed = (*ESN._fixed, "shared")

    def __init__(
        self,
        reservoir: Layer,
        grid: Extent,
        *,
        patch: Extent,
        overlap: Extent,
        periodic: bool = True,
        shared: bool = True,
        alpha: Any = "auto",
        solver: str = "cholesky",
        products: str = "auto",
        include_input: bool = True,
        squares: bool = False,
        normalize: bool = False,
        teacher_noise: float = 0.0,
    ) -> None:
        patches = Patches(checked_reservoir(reservoir), grid, patch, overlap, periodic)
        self.shared = _checks.flag("shared", shared)
        before = patches.input_size * _checks.flag("include_input", include_input)
        columns = before + torch.arange(patches.output_size, device="cpu").view(len(patches.cores), -1)
        if include_input:
            columns = torch.cat([patches.windows, columns], 1)
        if _checks.flag("squares", squares):
            columns = torch.cat([columns, columns + before + patches.output_size], 1)
        device, dtype = placement(patches)
        solving = {"alpha": alpha, "solver": solver, "products": products}
        super().__init__(
            patches,
            patches.input_size,
            include_input=include_input,
            squares=squares,
            normalize=normalize,
            teacher_noise=teacher_noise,
            readout=LocalRidge(columns, patches.cores, shared, device=device, dtype=dtype, **solving),
        )

    def _to_standardize(self, chunk: Chunk) -> ToStandardize:
        if not self.shared:
            return super()._to_standardize(chunk)
        # Scalings that differed by chance would show a shared readout other laws at each patch.
        cores, weights = self.reservoir.cores, chunk.step_weights()
        places = _places(cores)
        return ((self.standardizer, chunk.signal[..., core[places]], weights) for core in cores)

    def _checked(self, name: str, value: Any) -> Any:
        value = super()._checked(name, value)
        if name != "_experience" or not self.shared:
            return value
        return replace(value, inputs=self._pooled(value.inputs), targets=self._pooled(value.targets))

    def _pooled(self, extremes: Tensor | None) -> Tensor | None:
        """A shared readout has met, at every patch, the values that it met at any."""
        if extremes is None:
            return None
        cores = beside(self.reservoir.cores, extremes)
        low, high = extremes[:, cores]
        return torch.stack([low.amin(0), high.amax(0)])[:, _places(cores)]

    def _config(self) -> Settings:
        geometry = {name: getattr(self.reservoir, name) for name in ("grid", "patch", "overlap", "periodic")}
        own = {name: getattr(self, name) for name in ("shared", "include_input", "squares")}
        return {"reservoir": self.reservoir.layer} | geometry | own


def _places(cores: Tensor) -> Tensor:
    """Each channel's place within its patch."""
    return cores.flatten().argsort() % cores.shape[1]
