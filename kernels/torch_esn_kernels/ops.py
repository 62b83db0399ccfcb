"""The `torch.library` ops: they check their operands, pick a back end, and are opaque to the compiler."""

from typing import Any

import torch
from torch import Tensor

from torch_esn_kernels import backends, time_split
from torch_esn_kernels.operands import ACTIVATIONS, Loop, Network, check_operands
from torch_esn_kernels.precision import exact_linear

# The extension must be loaded before any fork, to know that a child has lost PyTorch's threads.
backends.load("cpu", torch.device("cpu"))

# Past this many channels, one matrix product for all steps beats projecting inside the time loop.
WIDE_INPUT = 32

_NETWORK = (
    "Tensor row_starts, Tensor columns, Tensor values, Tensor input_weight, Tensor bias, "
    "Tensor retain, Tensor gain, str activation"
)
_NETWORK_FIELDS = len(Network._fields)


def _define(name: str, arguments: str, results: str) -> Any:
    """Register `function(network, ...)` as an op whose leading arguments are the network's fields."""

    def register(function: Any) -> Any:
        schema = f"({_NETWORK}, {arguments}) -> {results}"
        return torch.library.custom_op(
            f"torch_esn::{name}", _packed(function), mutates_args=(), schema=schema
        )

    return register


def _packed(function: Any) -> Any:
    return lambda *flat: function(Network(*flat[:_NETWORK_FIELDS]), *flat[_NETWORK_FIELDS:])


def _batch_and_steps(name: str, sequences: Tensor) -> tuple[int, int]:
    if sequences.dim() != 3:
        raise ValueError(f"{name} must have shape (batch, time, features), got {tuple(sequences.shape)}")
    batch, steps, _ = sequences.shape
    return batch, steps


def run_recurrence(
    network: Network,
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    drive: Tensor | None,
    jitter: Tensor | None,
    keep: str,
    backend: str,
    split_time: bool,
) -> tuple[Tensor, ...]:
    """The body of the `recurrence` op, for callers that have no need of the dispatcher."""
    (batch, steps), units = _batch_and_steps("input", input), network.units
    check_operands(
        network,
        input=(input, (batch, steps, network.channels)),
        state=(state, (batch, units)),
        lengths=(lengths, (batch,)),
        drive=(drive, (batch, steps, units)),
        jitter=(jitter, (batch, steps, units)),
    )
    if keep not in ("final", "states", "all"):
        raise ValueError(f"keep must be 'final', 'states' or 'all', got {keep!r}")
    if input.shape[2] > WIDE_INPUT:
        projected = exact_linear(input, network.input_weight)
        drive = projected if drive is None else projected.add_(drive)
        input, network = input[:, :, :0], network._replace(input_weight=network.input_weight[:, :0])
    module = backends.select(backend, input.device)
    if split_time:
        results = time_split.recurrence(module, network, input, state, lengths, drive, jitter, keep)
    else:
        results = module.recurrence(network, input, state, lengths, drive, jitter, keep)
    states, final, activated = results
    return states.contiguous(), final.contiguous(), activated.contiguous()


recurrence = _define(
    "recurrence",
    "Tensor input, Tensor state, Tensor? lengths, Tensor? drive, Tensor? jitter, "
    "str keep, str backend, bool split_time",
    "(Tensor, Tensor, Tensor)",
)(run_recurrence)


@recurrence.register_fake
@_packed
def _recurrence_shapes(network: Network, input: Tensor, state: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    (batch, steps, _), keep = input.shape, rest[3]
    states = state.new_empty(batch, 0 if keep == "final" else steps, network.units)
    activated = state.new_empty(batch, steps if keep == "all" else 0, network.units)
    return states, state.new_empty(state.shape), activated


@_define(
    "adjoint",
    "Tensor grad_states, Tensor grad_final, Tensor activated, Tensor? lengths, bool keep_total, "
    "str backend, bool split_time=False",
    "(Tensor, Tensor, Tensor)",
)
def adjoint(
    network: Network,
    grad_states: Tensor,
    grad_final: Tensor,
    activated: Tensor,
    lengths: Tensor | None,
    keep_total: bool,
    backend: str,
    split_time: bool = False,
) -> tuple[Tensor, ...]:
    batch, steps = _batch_and_steps("activated", activated)
    check_operands(
        network,
        grad_states=(grad_states, (batch, steps, network.units)),
        grad_final=(grad_final, (batch, network.units)),
        activated=(activated, (batch, steps, network.units)),
        lengths=(lengths, (batch,)),
    )
    module = backends.select(backend, activated.device)
    operands = network, grad_states, grad_final, activated, lengths, keep_total
    results = time_split.adjoint(module, *operands) if split_time else module.adjoint(*operands)
    return tuple(result.contiguous() for result in results)


@adjoint.register_fake
@_packed
def _adjoint_shapes(
    network: Network, grad_states: Tensor, grad_final: Tensor, *rest: Any
) -> tuple[Tensor, ...]:
    (batch, steps, units), keep_total = grad_states.shape, rest[2]
    new = grad_final.new_empty
    return new(batch, steps, units), new(batch, units), new(batch, steps if keep_total else 0, units)


@_define("weight_gradient", "Tensor grad_drive, Tensor states, Tensor state, str backend", "Tensor")
def weight_gradient(
    network: Network, grad_drive: Tensor, states: Tensor, state: Tensor, backend: str
) -> Tensor:
    batch, steps = _batch_and_steps("states", states)
    check_operands(
        network,
        grad_drive=(grad_drive, (batch, steps, network.height)),
        states=(states, (batch, steps, network.units)),
        state=(state, (batch, network.units)),
    )
    module = backends.select(backend, states.device)
    return module.weight_gradient(network, grad_drive, states, state).contiguous()


@weight_gradient.register_fake
@_packed
def _weight_gradient_shape(network: Network, *rest: Any) -> Tensor:
    return network.values.new_empty(network.values.shape)


def run_generate(network: Network, *rest: Any) -> tuple[Tensor, ...]:
    """The body of the `generate` op."""
    *loop_fields, input, state, output, backend = rest
    loop = Loop(*loop_fields)
    batch, steps = _batch_and_steps("input", input)
    channels, outputs = network.channels, loop.bias.numel()
    check_operands(
        network,
        wiring=(loop.wiring, (channels, outputs)),
        weight=(loop.weight, (outputs, channels + network.units)),
        square_weight=(loop.square_weight, (outputs, channels + network.units)),
        output_bias=(loop.bias, (outputs,)),
        input=(input, (batch, steps, channels)),
        state=(state, (batch, network.units)),
        output=(output, (batch, outputs)),
    )
    if loop.activation not in ACTIVATIONS:
        raise ValueError(f"output_activation must be one of {list(ACTIVATIONS)}, got {loop.activation!r}")
    results = backends.select(backend, input.device).generate(network, loop, input, state, output)
    return tuple(result.contiguous() for result in results)


generate = _define(
    "generate",
    "Tensor wiring, Tensor weight, Tensor? square_weight, Tensor output_bias, str output_activation, "
    "Tensor input, Tensor state, Tensor output, str backend",
    "(Tensor, Tensor)",
)(run_generate)


@generate.register_fake
def _generate_shapes(*flat: Any) -> tuple[Tensor, ...]:
    input, state, output, _ = flat[-4:]
    return output.new_empty(*input.shape[:2], output.shape[1]), state.new_empty(state.shape)
