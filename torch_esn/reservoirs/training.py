"""What layers do only while a model is trained: they add noise, and report saturation."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_esn.reservoirs.layer import Layer
from torch_esn_kernels import compat, compute_dtype
from torch_esn_kernels.noise import uniform_noise

_holds: dict[nn.Module, tuple[int, bool]] = {}
_holds_lock = threading.Lock()


@dataclass
class TrainingRun:
    """The noise of one fit, and what the layers report to it. Fits in threads can so share a reservoir."""

    stream: int = 0  # sets the ranks of a distributed fit apart
    draws: int = 0
    saturation: dict[int, Tensor] = field(default_factory=dict)  # per layer: saturated and sampled counts

    def drive(
        self, layer: Layer, input: Tensor, state: Tensor | None, lengths: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Call a layer with this run's noise.

        A layer of the user's would not pass an argument on to its parts. So a stand-in is called, which
        shares all with the layer but its `Noise` modules.
        """
        copies: list[tuple[nn.Module, nn.Module, dict]] = []
        try:
            return self._stand_in(layer, copies)._nested(input, state, lengths)  # type: ignore[operator]
        finally:
            for module, twin, before in copies:  # A layer may keep notes on itself as it runs.
                vars(module).update({k: v for k, v in vars(twin).items() if v is not before.get(k, before)})

    def draw(self, amplitude: float, seed: int, like: Tensor, width: int) -> Tensor | None:
        """Uniform noise in ±amplitude of shape (*like.shape[:-1], width), or None for an amplitude of 0."""
        if not amplitude:
            return None
        self.draws += 1
        return _uniform(
            amplitude, seed, like, width, torch.tensor([self.draws, 1 + self.stream], device="cpu")
        )

    def observe(self, layer: int, counts: Tensor) -> None:
        earlier = self.saturation.get(layer)
        self.saturation[layer] = counts if earlier is None else counts + earlier.to(counts.device)

    def saturated_share(self) -> float:
        """The share of activations at a limit, in the layer that has most."""
        tallies = (counts.tolist() for counts in self.saturation.values())
        return max((part / max(1, whole) for part, whole in tallies), default=0)

    def _stand_in(self, module: nn.Module, copies: list[tuple[nn.Module, nn.Module, dict]]) -> nn.Module:
        parts = {
            name: None if part is None else self._stand_in(part, copies)
            for name, part in module._modules.items()
        }
        if not isinstance(module, Noise) and all(parts[name] is module._modules[name] for name in parts):
            return module
        twin = object.__new__(type(module))
        vars(twin).update(vars(module), _modules=parts, _compiled_call_impl=None)
        if isinstance(module, Noise):
            vars(twin)["run"] = self
        copies.append((module, twin, dict(vars(twin))))
        return twin


class Noise(nn.Module):
    """A layer's seeded stream of uniform noise, which flows in training mode. In a fit, `run` gives it."""

    run: TrainingRun | None = None
    draws: Tensor

    def __init__(self) -> None:
        super().__init__()
        # No buffer: that would follow the module to a GPU, where the host would have to wait to read it.
        vars(self)["draws"] = torch.from_numpy(np.zeros(1, np.int64))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        draws = self.draws  # `map_location` may have moved it.
        self._buffers.pop("draws", None)  # That is where pickles of release 0.1 have it.
        self.draws = torch.zeros_like(draws, device="cpu") if draws.is_meta else draws.cpu()

    def flows(self, amplitude: float) -> bool:
        return amplitude > 0 and (self.training or self.run is not None)

    def draw(self, amplitude: float, seed: int, like: Tensor, width: int) -> Tensor | None:
        """As for `TrainingRun.draw`."""
        if self.run is not None:
            return self.run.draw(amplitude, seed, like, width)
        if not self.flows(amplitude):
            return None
        if not torch.compiler.is_compiling() and compat.in_backward_pass():
            raise RuntimeError("activation checkpointing would redraw the noise; set noise=0 or call eval()")
        if compat.is_surely_transformed():  # vmap would give every item the same noise.
            raise RuntimeError("torch.func cannot draw a layer's noise; set noise=0 or call eval()")
        return _uniform(amplitude, seed, like, width, self.draws.add_(1).clone())


def _uniform(amplitude: float, seed: int, like: Tensor, width: int, counter: Tensor) -> Tensor:
    shape = [*like.shape[:-1], width]
    return uniform_noise(seed % 2**63, counter, shape, amplitude, compute_dtype(like.dtype), like.device)


@contextmanager
def evaluating(root: nn.Module) -> Iterator[None]:
    """Run a module tree in evaluation mode and without gradients. Threads that overlap share the hold."""
    modules = list(root.modules())
    with _holds_lock:
        for module in modules:
            count, was_training = _holds.get(module, (0, module.training))
            _holds[module], vars(module)["training"] = (count + 1, was_training), False  # a quick assignment
    try:
        with torch.no_grad():
            yield
    finally:
        with _holds_lock:
            for module in modules:
                count, was_training = _holds.pop(module)
                if count > 1:
                    _holds[module] = (count - 1, was_training)
                else:
                    vars(module)["training"] = was_training
