"""Noise as a pure function of a key, so that it compiles, resumes and leaves torch's generator alone."""

import numpy as np
import torch
from torch import Tensor

_ARGUMENTS = "SymInt seed, Tensor counter, SymInt[] shape, float amplitude, ScalarType dtype, Device device"


@torch.library.custom_op("torch_esn::uniform_noise", mutates_args=(), schema=f"({_ARGUMENTS}) -> Tensor")
def uniform_noise(
    seed: int, counter: Tensor, shape: list[int], amplitude: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    """Values uniform in ±amplitude, fixed by `seed` and the integers in `counter`, which is on the host.

    A CUDA graph replays no host code, and would repeat one draw for ever. So in a capture the values
    come from torch's generator, which every replay advances.
    """
    noise = torch.empty(shape, dtype=dtype, device=device)
    if _is_captured(device):
        return noise.uniform_(-amplitude, amplitude)
    entropy = np.random.SeedSequence([seed, *(word % 2**64 for word in counter.tolist())])
    generator = torch.Generator(device).manual_seed(int(entropy.generate_state(1, np.uint64)[0]))
    return noise.uniform_(-amplitude, amplitude, generator=generator)


def _is_captured(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


@uniform_noise.register_fake
def _shape(
    seed: int, counter: Tensor, shape: list[int], amplitude: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    return torch.empty(shape, dtype=dtype, device=device)
