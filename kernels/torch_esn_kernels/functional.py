"""The calls that layers make: they settle precision and autograd, then run an op."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_esn_kernels import autograd, backends, batching, compat, ops, time_split
from torch_esn_kernels.operands import Activation, Loop, Network
from torch_esn_kernels.precision import compute_dtype

autograd.register()
batching.register()

_STEP_BUFFERS = (
    *("row_starts", "columns", "values", "weight_scale", "input_weight", "input_scaling"),
    *("bias", "bias_scaling", "leak_rate", "decay"),
)
_FEW_STEPS_WORK = 2**23  # in multiply-adds, of which a unit costs about 16
_PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter})
_PLAIN_DTYPES = frozenset({torch.float32, torch.float64, torch.int32, torch.int64})


def recurrence(
    network: Network,
    input: Tensor,
    state: Tensor,
    *,
    lengths: Tensor | None = None,
    drive: Tensor | None = None,
    jitter: Tensor | None = None,
    backend: str = "auto",
    split_time: bool = True,
) -> tuple[Tensor, Tensor]:
    """Run `input` (B, T, K) from `state` (B, N); give all states (B, T, N) and the final ones (B, N).

    Results have the dtype of `state`. Padding must be finite where `input_weight` needs a gradient.
    """
    if isinstance(network.activation, str) and _is_plain_call(
        *network[:-1], input, state, lengths, drive, jitter
    ):
        # The dispatcher would cost more than a short run, and imports the compiler on first use.
        results = ops.run_recurrence(
            network,
            input,
            state,
            lengths,
            drive,
            jitter,
            "states",
            backend,
            split_time and backend != "reference",
        )
        return results[0], results[1]
    dtype = state.dtype
    network = Network(*_widened(*network))
    operands = _widened(input, state, lengths, drive, jitter)
    # Eager autograd follows the reference itself, which gives it higher and forward derivatives.
    if callable(network.activation) or (backend == "reference" and not torch.compiler.is_compiling()):
        states, final, _ = backends.select("reference", input.device).recurrence(network, *operands)
    elif compat.may_have_tangents((*network, *operands)):  # an op would drop the tangents in silence
        states, final, _ = backends.select_derivatives(backend, "forward-mode").recurrence(network, *operands)
    else:
        keep = "all" if _needs_gradient(*network, *operands) else "states"
        run: Any = autograd.Transformable.apply if compat.may_be_transformed() else ops.recurrence
        states, final, _ = run(*network, *operands, keep, backend, split_time)
    return states.to(dtype), final.to(dtype)


def step(
    buffers: Mapping[str, Any],
    activation: Activation,
    input: Any,
    state: Any,
    backend: str,
    loop: tuple[Tensor, ...] = (),
    output_activation: str = "identity",
) -> tuple[Tensor, Tensor] | None:
    """A step or a few, with the least overhead; None for any call that it cannot serve, sound or not.

    `input` and `state` are (T, K) and (N,), or (B, T, K) and (B, N). `buffers` are a reservoir's, unscaled.

    With a `loop`, the steps lead into `generate`, from an output of zero, and the results are those of that.
    It holds the further input, and a `Loop`'s wiring, its weight stacked on any square weight, and its bias.
    """
    if compat.is_watched() or type(input) is not Tensor or type(state) is not Tensor or callable(activation):
        return None
    if input.ndim < 2 or not state.is_cpu or input.is_neg() or state.is_neg():
        return None
    if input.size(-2) != 1 and not _are_few(buffers.get("values"), input, state):
        return None
    if loop and not _are_few(buffers.get("values"), loop[0], state):
        return None
    tensors = (*map(buffers.get, _STEP_BUFFERS), input, state)
    if torch.is_grad_enabled() and compat.any_requires_grad(*tensors):
        return None
    module = backends.select_step(backend)
    return module and module.step(tensors, activation, loop, output_activation)


def _are_few(values: Tensor | None, input: Tensor, state: Tensor) -> bool:
    """Whether a run is too short to be split or interrupted, and its input too narrow to be projected."""
    *batch, steps, channels = input.shape
    if values is None or not 0 < steps < time_split.FEWEST_STEPS or channels > ops.WIDE_INPUT:
        return False
    return steps * (math.prod(batch) * values.numel() + 16 * state.numel()) <= _FEW_STEPS_WORK


@torch.no_grad()
def generate(
    network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor, *, backend: str = "auto"
) -> tuple[Tensor, Tensor]:
    """Run a closed loop from `state` (B, N) and `output` (B, L), without gradients.

    Gives the outputs (B, T, L) and the final state, in the dtype of `state`.
    """
    if _is_plain_call(*network[:-1], *loop[:-1], input, state, output):
        outputs, final = ops.run_generate(network, *loop, input, state, output, backend)
    elif compat.may_have_tangents((*network, *loop, input, state, output)):
        operands = Network(*_widened(*network)), Loop(*_widened(*loop)), *_widened(input, state, output)
        outputs, final = backends.select_derivatives(backend, "forward-mode").generate(*operands)
    else:
        outputs, final = ops.generate(*_widened(*network, *loop, input, state, output), backend)
    return outputs.to(state.dtype), final.to(state.dtype)


def _is_plain_call(*tensors: Tensor | None) -> bool:
    """Whether these are ordinary CPU tensors at full precision, whose use nothing records."""
    if compat.is_watched():
        return False
    records = torch.is_grad_enabled()
    for tensor in tensors:
        if tensor is not None and (
            type(tensor) not in _PLAIN_TYPES
            or tensor.dtype not in _PLAIN_DTYPES
            or not tensor.is_cpu
            or tensor.is_neg()
            or compat.is_zero_tensor(tensor)
            or (records and tensor.requires_grad)
        ):
            return False
    return True


def _widened(*operands: Any) -> list[Any]:
    return [
        operand.to(compute_dtype(operand.dtype))
        if isinstance(operand, Tensor) and operand.is_floating_point()
        else operand
        for operand in operands
    ]


def _needs_gradient(*operands: Any) -> bool:
    # An exported graph may be differentiated later, whatever its example inputs were.
    return (torch.is_grad_enabled() and compat.is_exporting()) or compat.may_need_gradient(*operands)
