"""The gradient of the recurrence op: one adjoint run, then sums over its result."""

from typing import Any

import torch
from torch import Tensor

from torch_esn_kernels import ops
from torch_esn_kernels.operands import Network
from torch_esn_kernels.precision import exact_linear

_ARGUMENTS = (
    *Network._fields,
    "input",
    "state",
    "lengths",
    "drive",
    "jitter",
    "keep",
    "backend",
    "split_time",
)


def _remember(ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor, Tensor]) -> None:
    *weights, ctx.activation, input, state, lengths, _, _, ctx.keep, ctx.backend, _ = inputs
    network = Network(*weights, ctx.activation)  # type: ignore[call-arg]
    states, _, activated = output
    ctx.mark_non_differentiable(activated)
    ctx.set_materialize_grads(False)
    # Left out where no gradient needs them, so that the caller may change the states in place.
    needs_states = network.values.requires_grad or network.retain.requires_grad
    ctx.save_for_backward(*weights, input, state, lengths, states if needs_states else None, activated)


def _backward(ctx: Any, grad_states: Tensor | None, grad_final: Tensor | None, _: None) -> tuple:
    if torch.is_grad_enabled():
        raise RuntimeError(
            "the fused kernels have no second derivatives (create_graph=True); use backend='reference'"
        )
    if ctx.keep != "all":
        raise RuntimeError(f"the recurrence needs keep='all' for a backward pass, got {ctx.keep!r}")
    *weights, input, state, lengths, states, activated = ctx.saved_tensors
    network = Network(*weights, ctx.activation)  # type: ignore[call-arg]
    wanted = [name for name, needed in zip(_ARGUMENTS, ctx.needs_input_grad, strict=True) if needed]
    if grad_states is None:
        grad_states = state.new_zeros(network.units).expand_as(activated)
    if grad_final is None:
        grad_final = torch.zeros_like(state)
    keep_total = network.carries or any(name in wanted for name in ("retain", "gain", "jitter"))
    drive, initial, total = ops.adjoint(
        *network, grad_states, grad_final, activated, lengths, keep_total, ctx.backend
    )
    rules = {
        "values": lambda: ops.weight_gradient(*network, drive, states, state, ctx.backend),
        "input_weight": lambda: exact_linear(drive.flatten(0, 1).T, input.flatten(0, 1).T),
        "bias": lambda: drive.sum((0, 1)),
        "retain": lambda: (total * torch.cat([state[:, None], states], dim=1)[:, :-1]).sum((0, 1)),
        "gain": lambda: (total * activated).sum((0, 1)),
        "input": lambda: exact_linear(drive, network.input_weight.T),
        "state": lambda: initial,
        "drive": lambda: drive,
        "jitter": lambda: total,
    }
    if network.carries and {"values", "retain"} & {*wanted}:
        sums = ops.weight_gradient(*network, torch.cat([drive, total], 2), states, state, ctx.backend)
        rows, zeros = network.rows().clamp(max=network.height - 1), network.retain.new_zeros(network.height)
        rules["values"] = lambda: sums * torch.cat([torch.ones_like(network.retain), network.retain])[rows]
        rules["retain"] = lambda: zeros.index_add(0, rows, sums * network.values)[network.units :]
    return tuple(rules[name]() if name in wanted else None for name in _ARGUMENTS)


def register() -> None:
    ops.recurrence.register_autograd(_backward, setup_context=_remember)
