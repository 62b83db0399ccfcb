"""The C++ back end. It trusts the shapes and dtypes that `ops` has checked, and checks the indices itself."""

import importlib
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_esn_kernels import compat, reference
from torch_esn_kernels.circuits import Circuit, Lesson
from torch_esn_kernels.cpu import memory
from torch_esn_kernels.operands import ACTIVATIONS, Adjoint, Loop, Network, Trajectory
from torch_esn_kernels.pooling import STATISTICS, Members
from torch_esn_kernels.precision import compute_dtype

__all__ = [
    "adjoint",
    "generate",
    "gram",
    "instruction_set",
    "instruction_sets",
    "pooled_bank",
    "pooled_sums",
    "recurrence",
    "run_circuit",
    "step",
    "unavailable",
    "use_instruction_set",
    "vector_bytes",
    "weight_gradient",
]

_native: Any
try:
    _native, _problem = importlib.import_module(f"{__name__}._native"), None
except ImportError as error:
    _native, _problem = None, f"its C++ extension is missing, so reinstall with GCC or Clang at hand: {error}"

_HUGE_PAGE = 2 << 20
_ACTIVATION_NUMBERS: dict[Any, int] = {name: number for number, name in enumerate(ACTIVATIONS)}


def instruction_sets() -> tuple[str, ...]:
    """Which of "avx512", "avx2", "neon" and "portable" can run here, fastest first."""
    return _native.instruction_sets() if _native else ()


_instruction_set = os.environ.get("TORCH_ESN_INSTRUCTION_SET") or next(iter(instruction_sets()), None)


def instruction_set() -> str | None:
    """The instruction set in use: the fastest, unless TORCH_ESN_INSTRUCTION_SET names another."""
    return _instruction_set


@contextmanager
def use_instruction_set(name: str) -> Iterator[None]:
    """Run the kernels on one of `instruction_sets()` within the block, in every thread."""
    global _instruction_set
    if name not in instruction_sets():
        raise ValueError(f"name must be one of {instruction_sets()}, got {name!r}")
    previous, _instruction_set = _instruction_set, name
    try:
        yield
    finally:
        _instruction_set = previous


def vector_bytes() -> int:
    return {"avx512": 64, "avx2": 32}.get(str(_instruction_set), 16)


def unavailable(device: torch.device) -> str | None:
    """Why this back end cannot serve `device`, or None if it can."""
    return _problem if device.type == "cpu" else "it serves only tensors on the CPU"


def recurrence(
    network: Network,
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None = None,
    drive: Tensor | None = None,
    jitter: Tensor | None = None,
    keep: str = "states",
) -> Trajectory:
    """Run `input` (B, T, K) from `state` (B, N). `keep` is "final", "states" or "all"."""
    (batch, steps, _), units = input.shape, network.units
    results = Trajectory(
        _new(state, batch, 0 if keep == "final" else steps, units),
        _new(state, batch, units),
        _new(state, batch, steps if keep == "all" else 0, units),
    )
    operands = _readable(input, state, lengths, drive, jitter)
    _native.recurrence(*_describe(network), batch, steps, *operands, *results)
    return results


def adjoint(
    network: Network,
    grad_states: Tensor,
    grad_final: Tensor,
    activated: Tensor,
    lengths: Tensor | None = None,
    keep_total: bool = False,
) -> Adjoint:
    """Carry gradients back through a run: the same kind of recurrence, on Wᵀ and in reverse."""
    batch, steps, units = activated.shape
    results = Adjoint(
        _new(activated, batch, steps, units),
        _new(activated, batch, units),
        _new(activated, batch, steps if keep_total else 0, units),
    )
    operands = _readable(grad_states, grad_final, activated, lengths)
    _native.adjoint(*_describe(network), batch, steps, *operands, *results)
    return results


def weight_gradient(network: Network, grad_drive: Tensor, states: Tensor, state: Tensor) -> Tensor:
    """See `reference.weight_gradient`."""
    batch, steps, units = states.shape
    gradient = _new(state, network.values.numel())
    # A well-filled matrix is quicker by one matrix product; an empty run still checks its indices.
    dense = units**2 <= 4 * gradient.numel()
    operands = _readable(grad_drive, states, state)
    _native.weight_gradient(*_describe(network), batch, 0 if dense else steps, *operands, gradient)
    return reference.weight_gradient(network, grad_drive, states, state) if dense else gradient


def generate(
    network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor
) -> tuple[Tensor, Tensor]:
    """Run a closed loop from `state` (B, N) and `output` (B, L); give outputs (B, T, L) and last state."""
    (batch, steps, _), size = input.shape, output.shape[1]
    results = _new(state, batch, steps, size), _new(state, batch, network.units)
    operands = _readable(*loop[:-1], input, state, output)
    activation = _ACTIVATION_NUMBERS[loop.activation]
    _native.generate(*_describe(network), batch, steps, size, activation, *operands, *results)
    return results


def run_circuit(
    circuit: Circuit, input: Tensor, values: Tensor, lesson: Lesson | None = None
) -> tuple[Tensor, ...]:
    """See `circuits.run_circuit`. The kernel works in place, on copies."""
    (batch, steps, channels), (size, features) = input.shape, circuit.weight.shape
    places = zip(circuit.stages, circuit.sources, circuit.places(), strict=True)
    stages = tuple((_describe(stage)[1], source, place.start) for stage, source, place in places)
    taps = tuple((tap.start, tap.stop) for tap in circuit.taps)
    targets, rates, root, mean = lesson or (None,) * 4
    changed = [
        None if one is None else one.clone(memory_format=torch.contiguous_format)
        for one in (values, circuit.weight, circuit.bias, root, mean)
    ]
    outputs, activation = _new(input, batch, steps, size), _ACTIVATION_NUMBERS[circuit.activation]
    sizes, operands = (
        (batch, steps, channels, features, size),
        _readable(circuit.wiring, input, targets, rates),
    )
    _native.circuit(_settings(input), stages, taps, *sizes, activation, *operands, *changed, outputs)
    return outputs, *(one for one in changed[: 5 if lesson else 1] if one is not None)


def pooled_sums(
    network: Network, input: Tensor, state: Tensor, lengths: Tensor | None, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """See `pooling.pooled_sums`."""
    batch, count, steps = weights.shape
    sums = state.new_zeros(batch, count, network.units, dtype=torch.float64)
    final, operands = _new(state, batch, network.units), _readable(input, state, lengths, weights)
    _native.pooled_sums(*_describe(network), batch, steps, count, *operands, sums, final)
    return sums.to(state.dtype), final


def pooled_bank(
    members: Members, input: Tensor, lengths: Tensor, thresholds: Tensor, probes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """See `pooling.pooled_bank`."""
    batch, units = len(input), len(thresholds)
    results = (
        _new(input, batch, len(STATISTICS), units),
        input.new_zeros(0 if probes is None else batch, units),
    )
    sizes = *input.shape, *members.channels.shape, members.max_dilation
    tables = [
        None if one is None else one.contiguous() for one in (*members[:-1], lengths, thresholds, probes)
    ]
    _native.pooled_bank(_settings(input), *sizes, *tables, *_readable(input), *results)
    return results


def step(
    tensors: tuple[Any, ...],
    activation: str,
    loop: tuple[Tensor, ...] = (),
    output_activation: str = "identity",
) -> tuple[Tensor, Tensor] | None:
    """See `functional.step`; the last tensors are the input and the state. This kernel checks them all."""
    input, state = tensors[-2:]
    *steps, _ = (loop[0] if loop else input).shape
    *batch, units = state.shape or (0,)
    kind = np.float64 if state.dtype is torch.float64 else np.float32  # NumPy allocates sooner than torch.
    output = np.empty((*steps, loop[-1].numel() if loop else units), kind)
    results = torch.from_numpy(output), torch.from_numpy(np.empty((*batch, units), kind))
    numbers = _ACTIVATION_NUMBERS[activation], _ACTIVATION_NUMBERS[output_activation]
    exchange, operands = compat.DLPACK_EXCHANGE, tensors + results
    if exchange is None:
        operands, loop = (tuple(map(compat.dlpack_capsule, group)) for group in (operands, loop))
    done = _native.steps(
        _instruction_set, torch.get_num_threads(), *numbers, Tensor, exchange, operands, loop
    )
    return results if done else None


def gram(
    lower: Tensor, x: Tensor, y: Tensor, weight: Tensor | None, origin: Tensor, pull: float
) -> tuple[Tensor, Tensor, Tensor]:
    """With d = [x y] − origin and s = Σ weight · d, take the weighted scatter of d about pull · s.

    That of x is added to the lower triangle of `lower`. Gives s, XᵀY and the diagonal of YᵀY. Everything
    but x and y is float64.
    """
    (rows, features), outputs = x.shape, y.shape[1]
    x, y = x.to(compute_dtype(x.dtype)).resolve_neg(), y.double().resolve_neg()
    expected = [(lower, (features, features)), (y, (rows, outputs)), (origin, (features + outputs,))]
    for tensor, shape in expected if weight is None else [*expected, (weight, (rows,))]:
        if tensor.shape != shape or tensor.dtype != torch.float64 or not tensor.is_cpu:
            raise ValueError(f"expected float64 {shape} on the CPU, got {tensor.dtype} {tuple(tensor.shape)}")
    if not (x.is_cpu and lower.is_contiguous()):
        raise ValueError("x must be on the CPU, and lower contiguous")
    sums, cross, squares = origin.new_zeros(len(origin)), y.new_zeros(features, outputs), y.new_zeros(outputs)
    operands = _readable(x, y, weight, origin)
    _native.gram(_settings(x), rows, features, outputs, pull, *operands, sums, lower, cross, squares)
    return sums, cross, squares


def _settings(like: Tensor) -> tuple:
    sees_signals = threading.get_ident() == threading.main_thread().ident
    return _instruction_set, like.dtype == torch.float64, torch.get_num_threads(), sees_signals


def _describe(network: Network) -> tuple[tuple, tuple]:
    """The settings and the network, as the extension takes them."""
    values = network.values
    units, channels = network.input_weight.shape
    arrays, activation = _readable(*network[:-1]), _ACTIVATION_NUMBERS[network.activation]
    return _settings(values), (units, values.numel(), channels, *arrays, activation, network.carries)


def _readable(*tensors: Tensor | None) -> list[Tensor | None]:
    """The kernels follow any strides but the last, which must be 1."""
    return [
        tensor if tensor is None or tensor.is_contiguous() else _with_contiguous_rows(tensor)
        for tensor in tensors
    ]


def _with_contiguous_rows(tensor: Tensor) -> Tensor:
    if tensor.stride(-1) == 1 or tensor.shape[-1] == 1:
        return tensor
    # What was expanded stays so: the gradient of a sum, for one, is a single number in memory.
    distinct = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride()[:-1])]
    return distinct.contiguous().expand(tensor.shape)


def _new(like: Tensor, *shape: int) -> Tensor:
    if memory.SMALLEST <= math.prod(shape) * like.element_size() <= memory.LARGEST:
        return memory.empty(shape, like.dtype)
    result = like.new_empty(*shape)
    if result.nbytes > _HUGE_PAGE:
        _native.advise_huge_pages(result, result.nbytes)
    return result
