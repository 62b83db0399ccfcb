"""Standardising a model's channels."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Component, Rules, Settings, tensors_of
from torch_esn._rollback import overwrite
from torch_esn._warning import warn
from torch_esn_kernels import compat

# A mean of more deviations than this would cost a float32 signal over a third of its digits.
_LARGE_OFFSET = 300


class Standardizer(Component):
    """(signal - mean) / scale if `enabled`, in the model's dtype. `calibration.calibrate` sets the two.

    Attributes:
        calibration: "none" at first, "fit" once a fit has set the scaling, and "pinned" if the user has,
            in which case later fits keep it.
        large_offset: Whether a signal must lose its mean before it is cast, and not after.
    """

    mean: Tensor
    remainder: Tensor  # what rounding has taken from the mean
    scale: Tensor

    _fixed = ("channels",)
    _adopted = ("enabled", "calibration", "large_offset")
    _absent_in_format_1: ClassVar[Settings] = {"large_offset": False}
    _rules: ClassVar[Rules] = {
        "enabled": lambda _, value: _checks.flag("normalize", value),
        "calibration": _checks.one_of(("none", "fit", "pinned")),
        "large_offset": _checks.flag,
    }

    def __init__(
        self,
        channels: int,
        enabled: bool,
        device: torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.channels, self.enabled, self.calibration, self.large_offset = channels, enabled, "none", False
        arrays = {"mean": [0.0] * channels, "remainder": [0.0] * channels, "scale": [1.0] * channels}
        compat.register_buffers(self, tensors_of(arrays, _checks.floating(dtype), device))

    def forward(self, signal: Tensor) -> Tensor:
        signal = self.received(signal)
        if not self.enabled:
            return signal
        if self.large_offset:
            return ((signal - self.mean - self.remainder) / self.scale).to(self.mean.dtype)
        return (signal - self.mean) / self.scale

    def received(self, signal: Tensor) -> Tensor:
        """A signal in the model's dtype, unless that would erase it."""
        return signal if self.large_offset and self.enabled else signal.to(self.mean.dtype)

    def inverse(self, standardised: Tensor) -> Tensor:
        return standardised * self.scale + self.mean if self.enabled else standardised

    def set_scaling(self, mean: Tensor, scale: Tensor, calibration: str) -> None:
        """Take a float64 mean and scale, on the host."""
        overwrite(self.mean, mean)
        overwrite(self.remainder, mean - mean.to(self.mean.dtype))
        overwrite(self.scale, scale)
        self.calibration, self.large_offset = calibration, bool((mean.abs() > _LARGE_OFFSET * scale).any())

    def agrees_with(self, saved: Mapping[str, Tensor]) -> bool:
        """Whether a `state_dict` holds this scaling, but for the rounding of sums in another order."""
        slack, scale = 4 * torch.finfo(self.mean.dtype).eps, self.scale.cpu().double()
        if not saved["mean"].shape == saved["scale"].shape == scale.shape:
            return False
        own, theirs = _exact_mean(self.state_dict()), _exact_mean(saved)
        rounding = (slack * own.abs()).minimum(1e-3 * scale if "remainder" in saved else own.abs())
        return bool(((theirs - own).abs() <= rounding + (slack + 1e-10) * scale).all()) and torch.allclose(
            saved["scale"].double(), scale, rtol=slack + 1e-10, atol=0
        )

    def extra_repr(self) -> str:
        return f"{self.channels}, enabled={self.enabled}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before, mean = self.mean.dtype, _exact_mean(self.state_dict()) if self.large_offset else None
        super()._apply(fn, recurse)
        if mean is not None and self.mean.dtype != before:
            self.set_scaling(mean, self.scale.cpu().double(), self.calibration)
        dtype = self.mean.dtype
        narrowed = dtype != before and dtype.itemsize == 2 and not self.mean.is_meta
        if narrowed and (self.mean.abs() * torch.finfo(dtype).eps > 0.1 * self.scale).any():
            warn(f"a signal loses precision in {dtype}: it varies too little about its offset. Use float32")
        return self

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if "scale" in tensors and not tensors["scale"].is_meta and (tensors["scale"] <= 0).any():
            raise ValueError(f"the saved scale must be positive, got {tensors['scale'].min()}")
        if settings.get("format") == 1 and "mean" in tensors:
            tensors["remainder"] = torch.zeros_like(tensors["mean"])


def _exact_mean(tensors: Mapping[str, Tensor]) -> Tensor:
    return sum(tensors[name].cpu().double() for name in ("mean", "remainder") if name in tensors)  # type: ignore[return-value]
