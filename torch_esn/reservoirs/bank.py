"""Many small reservoirs side by side, each at its own time scale."""

import functools
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

import torch_esn_kernels as kernels
from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn._rollback import overwrite
from torch_esn.data.arrays import Data
from torch_esn.reservoirs.layer import Layer
from torch_esn.reservoirs.places import every_length, random_steps
from torch_esn_kernels import pooling
from torch_esn_kernels.pooling import MEMBER_UNITS, Members

# Whether a member's input is differenced at its window, and whether at its dilation.
_VIEWS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
# Several channels say more by their levels than by their curvature.
_VIEWS_OF_SEVERAL = np.array([[0, 0], [1, 0], [0, 1], [0, 0]])
_WINDOWS = (0, 0.25, 0.5, 1)  # of the moving average that a member reads, as shares of its dilation
_RADII, _INPUT_SCALINGS, _BIAS_SCALING = (0.85, 1.0), (0.5, 3.0), 0.6
_MOST_CHANNELS = 12
_CALIBRATION_POINTS = 256


class Bank(Layer):
    """Reservoirs of 16 units that differ in time scale, direction and view of the input.

        x[t] = tanh(W x[t - dilation] + W_in v[t] + bias)

    Use it, with `ThresholdPool`, to describe whole sequences when you do not know which scale matters.
    Each member's W is orthogonal, times a radius near 1. Its v is up to 12 of the channels, averaged over a
    window of between one step and the dilation, and then perhaps differenced at that window, at the dilation
    or at both. Half of the members run backward in time, so a bank cannot be streamed.

    Args:
        input_size: Input channels.
        hidden_size: Units in all, a multiple of 16.
        max_dilation: Dilations are spread evenly in their logarithm from 1 to this. About a quarter of the
            sequences' length lets the slowest members see a whole sequence.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.
        seed: Fixes the weights and `calibrate` on every device. Without one, `torch.manual_seed` does.
        backend: As for `Reservoir`.

    Examples:
        >>> walks = torch.randn(8, 100, 3).cumsum(1)
        >>> states, _ = Bank(3, 256, max_dilation=16, seed=0).calibrate(walks)(walks)
        >>> states.shape
        torch.Size([8, 100, 256])
    """

    sources: Tensor
    weight: Tensor
    input_weight: Tensor
    bias: Tensor
    channels: Tensor
    timing: Tensor
    signal_mean: Tensor
    signal_scale: Tensor

    causal = False
    _fixed = ("input_size", "hidden_size", "max_dilation", "batch_first")
    _adopted = ("seed",)
    _used_up = ("seed",)
    _rules: ClassVar[Rules] = Layer._rules | {
        "backend": _checks.one_of(kernels.BACKENDS),
        "seed": _checks.whole,
    }

    def __init__(
        self,
        input_size: int,
        hidden_size: int = 2048,
        *,
        max_dilation: int = 32,
        batch_first: bool = True,
        seed: int | None = None,
        backend: str = "auto",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.hidden_size = checked_size(hidden_size)
        super().__init__(_checks.integer("input_size", input_size), hidden_size, 0, batch_first=batch_first)
        self.max_dilation = _checks.integer("max_dilation", max_dilation)
        self.seed, self.backend = _checks.seed(seed), backend
        rng, count = np.random.default_rng(self.seed), self.hidden_size // MEMBER_UNITS
        arrays = _rotations(rng, count) | _inputs(rng, count, self.input_size)
        views = _VIEWS if self.input_size == 1 else _VIEWS_OF_SEVERAL
        arrays["timing"] = _timing(rng, count, self.max_dilation, views)
        for name, array in arrays.items():
            kind = _checks.floating(dtype) if array.dtype.kind == "f" else torch.int32
            self.register_buffer(name, torch.tensor(array, dtype=kind, device=device))

    def members(self) -> Members:
        """The weights as the kernels take them, with the calibration applied."""
        dtype = kernels.compute_dtype(self.weight.dtype)
        input_weight = self.input_weight.to(dtype) / self.signal_scale[:, None]
        bias = self.bias - (input_weight * self.signal_mean[:, None]).sum(2)
        tables = self.channels, self.timing, self.max_dilation
        return Members(self.sources, self.weight.to(dtype), input_weight, bias, *tables)

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        members, recurrence = self.members(), functools.partial(kernels.recurrence, backend=self.backend)
        wide, lengths = input.to(members.weight.dtype), every_length(input, lengths)
        return pooling.bank_states(members, wide, lengths, recurrence).to(input.dtype), state

    @torch.no_grad()
    def calibrate(self, input: Data, *, lengths: Data = None) -> Self:
        """Standardise what each member reads, by a sample of the steps of `input`, given as to `forward`."""
        self._call(self._calibrate, input, None, lengths, self.input_size)
        return self

    def _calibrate(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        lengths = every_length(input, lengths)
        places = random_steps(np.random.default_rng(self.seed), input, lengths, _CALIBRATION_POINTS)
        wide = input.to(kernels.compute_dtype(input.dtype))
        signals = pooling.signals(self.members(), wide, lengths, *places)
        mean = signals.mean(0)
        scale = (signals - mean).square().mean(0).sqrt()
        # What hardly varies in the sample, such as the slope of a ramp, must not be blown up from rounding.
        floor = 1e-4 * input.abs().amax((0, 1))[self.channels]
        overwrite(self.signal_mean, mean)
        overwrite(self.signal_scale, torch.where(floor > 0, scale.maximum(floor), 1))
        return input, state

    def extra_repr(self) -> str:
        return f"{self.input_size}, {self.hidden_size}, max_dilation={self.max_dilation}"

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        saved = {name: tensors[name] for name in ("sources", "channels", "timing") if name in tensors}
        if all(
            tensor.shape == getattr(self, name).shape and not tensor.is_meta for name, tensor in saved.items()
        ):
            self.members()._replace(**saved).check(self.input_size)  # type: ignore[arg-type]


def checked_size(hidden_size: int) -> int:
    if (units := _checks.integer("hidden_size", hidden_size)) % MEMBER_UNITS:
        raise ValueError(f"hidden_size must be a multiple of {MEMBER_UNITS}, got {units}")
    return units


def _rotations(rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """Each pair of units is a rotation of another pair: an orthogonal W with two weights a row."""
    order = rng.permuted(np.tile(np.arange(MEMBER_UNITS), (count, 1)), axis=1)
    angles = rng.uniform(0, 2 * np.pi, (count, MEMBER_UNITS // 2))
    rows = np.stack([np.cos(angles), np.sin(angles), -np.sin(angles), np.cos(angles)], 2)
    return {
        "sources": order.reshape(count, -1, 2).repeat(2, 1),
        "weight": rows.reshape(count, MEMBER_UNITS, 2) * rng.uniform(*_RADII, (count, 1, 1)),
        "bias": rng.uniform(-_BIAS_SCALING, _BIAS_SCALING, (count, MEMBER_UNITS)),
    }


def _inputs(rng: np.random.Generator, count: int, input_size: int) -> dict[str, np.ndarray]:
    """A member heeds from one of its channels to all: few isolate a channel, and many relate them."""
    reads = min(input_size, _MOST_CHANNELS)
    heeded = ((reads + 1) ** rng.random((count, 1, 1))).astype(int)
    low, high = np.log(_INPUT_SCALINGS)
    scaling = np.exp(rng.uniform(low, high, (count, 1, 1))) / np.sqrt(heeded)
    weight = rng.uniform(-1, 1, (count, MEMBER_UNITS, reads)) * scaling
    return {
        "channels": rng.random((count, input_size)).argsort(1)[:, :reads],
        "input_weight": weight * (np.arange(reads) < heeded),
        "signal_mean": np.zeros((count, reads)),
        "signal_scale": np.ones((count, reads)),
    }


def _timing(rng: np.random.Generator, count: int, max_dilation: int, views: np.ndarray) -> np.ndarray:
    """Dilations rise from member to member, while views and directions take turns. Windows are random."""
    index = np.arange(count)
    dilations = ((max_dilation + 1) ** ((index + rng.random(count)) / count)).astype(int)
    windows = (rng.permutation(np.resize(_WINDOWS, count)) * dilations).astype(int).clip(1)
    near, far = views[index % len(views)].T
    return np.stack([dilations, near * windows, far * dilations, index // len(views) % 2, windows], 1)
