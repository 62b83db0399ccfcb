"""The derivatives of the recurrence op.

A gradient is one adjoint run, and then sums over its result. Whatever differentiates that gradient, or
works in forward mode, goes through the reference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_esn_kernels import backends, compat, ops
from torch_esn_kernels.operands import Network
from torch_esn_kernels.precision import exact_linear

_WEIGHTS = Network._fields[:-1]
_TENSORS = (*_WEIGHTS, "input", "state", "lengths", "drive", "jitter")
_ARGUMENTS = (*Network._fields, *_TENSORS[len(_WEIGHTS) :], "keep", "backend", "split_time")


@dataclass(frozen=True)
class _Backward:
    """The gradients of the `wanted` among a run's `_TENSORS`, in two ways."""

    activation: str
    backend: str
    split_time: bool
    wanted: tuple[str, ...]

    def fused(
        self, states: Tensor, activated: Tensor, grad_states: Tensor, grad_final: Tensor, *tensors: Any
    ) -> tuple[Tensor, ...]:
        network, input, state, lengths, _, _ = self._operands(tensors)
        keep_total = self._wants("retain", "gain", "jitter") or (network.carries and self._wants("values"))
        drive, initial, total = ops.adjoint(
            *network, grad_states, grad_final, activated, lengths, keep_total, self.backend, self.split_time
        )
        rules = {
            "values": lambda: ops.weight_gradient(*network, drive, states, state, self.backend),
            "input_weight": lambda: exact_linear(drive.flatten(0, 1).T, input.flatten(0, 1).T),
            "bias": lambda: drive.sum((0, 1)),
            "retain": lambda: (total * torch.cat([state[:, None], states], dim=1)[:, :-1]).sum((0, 1)),
            "gain": lambda: (total * activated).sum((0, 1)),
            "input": lambda: exact_linear(drive, network.input_weight.T),
            "state": lambda: initial,
            "drive": lambda: drive,
            "jitter": lambda: total,
        }
        if network.carries and self._wants("values", "retain"):
            sums = ops.weight_gradient(*network, torch.cat([drive, total], 2), states, state, self.backend)
            rows, retain = network.rows().clamp(max=network.height - 1), network.retain
            zeros = retain.new_zeros(network.height)
            rules["values"] = lambda: sums * torch.cat([torch.ones_like(retain), retain])[rows]
            rules["retain"] = lambda: zeros.index_add(0, rows, sums * network.values)[network.units :]
        return tuple(rules[name]() for name in self.wanted)

    def plain(self, grad_states: Tensor, grad_final: Tensor, *tensors: Any) -> tuple[Tensor, ...]:
        """From a new run of the reference, which torch can differentiate in every way."""

        def run(*given: Any) -> tuple[Tensor, ...]:
            return reference.recurrence(*self._operands(given))[:2]

        reference = backends.select_derivatives(self.backend, "second")
        return _pulled_back(
            run, tensors, [name in self.wanted for name in _TENSORS], (grad_states, grad_final)
        )

    def _operands(self, tensors: Sequence[Any]) -> tuple:
        return Network._make([*tensors[: len(_WEIGHTS)], self.activation]), *tensors[len(_WEIGHTS) :]

    def _wants(self, *names: str) -> bool:
        return any(name in self.wanted for name in names)


class _Gradients(torch.autograd.Function):
    """The fused gradients, where a graph of them is kept. `torch.func.grad` keeps one and seldom uses it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(backward: _Backward, *tensors: Any) -> tuple[Tensor, ...]:
        return backward.fused(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        ctx.rule, _, _, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple:
        needed = ctx.needs_input_grad[3:]
        return (
            None,
            None,
            None,
            *_spread(_pulled_back(ctx.rule.plain, ctx.saved_tensors, needed, grads), needed),
        )


class Transformable(torch.autograd.Function):
    """The recurrence op in the form that `torch.func` asks for, which a registered formula does not have."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*arguments: Any) -> tuple[Tensor, ...]:
        return ops.recurrence(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Any) -> None:
        _remember(ctx, inputs, output, transformed=True)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple:
        return _backward(ctx, *grads)


def _remember(
    ctx: Any, inputs: tuple, output: tuple[Tensor, Tensor, Tensor], transformed: bool = False
) -> None:
    given, (states, _, activated) = dict(zip(_ARGUMENTS, inputs, strict=True)), output
    ctx.settings = given["activation"], given["backend"], given["split_time"]
    ctx.keep, ctx.transformed = given["keep"], transformed
    ctx.mark_non_differentiable(activated)
    ctx.set_materialize_grads(False)
    # Left out where no gradient needs them, so that the caller may change the states in place. Under
    # vmap a tensor does not show whether it needs one.
    needs_states = transformed or given["values"].requires_grad or given["retain"].requires_grad
    ctx.save_for_backward(states if needs_states else None, activated, *(given[name] for name in _TENSORS))


def _backward(ctx: Any, grad_states: Tensor | None, grad_final: Tensor | None, _: Any) -> tuple:
    if ctx.keep != "all":
        raise RuntimeError(f"the recurrence needs keep='all' for a backward pass, got {ctx.keep!r}")
    states, activated, *tensors = ctx.saved_tensors
    needed, (activation, backend, split_time) = ctx.needs_input_grad, ctx.settings
    wanted = tuple(name for name, is_needed in zip(_ARGUMENTS, needed, strict=True) if is_needed)
    backward, state = _Backward(activation, backend, split_time, wanted), tensors[_TENSORS.index("state")]
    if grad_states is None:
        grad_states = state.new_zeros(state.shape[1]).expand_as(activated)
    if grad_final is None:
        grad_final = torch.zeros_like(state)
    if compat.may_have_tangents((grad_states, grad_final)):
        return _spread(backward.plain(grad_states, grad_final, *tensors), needed)
    if not torch.is_grad_enabled():
        return _spread(backward.fused(states, activated, grad_states, grad_final, *tensors), needed)
    if not ctx.transformed:
        backends.require_derivatives(backend, "second")
    kept = None if states is None else states.detach()
    return _spread(_Gradients.apply(backward, kept, activated, grad_states, grad_final, *tensors), needed)


def _pulled_back(
    function: Callable[..., tuple], arguments: Sequence[Any], needed: Sequence[bool], grads: tuple
) -> tuple[Tensor, ...]:
    """The gradients of the `needed` among a function's arguments."""
    places = [place for place, is_needed in enumerate(needed) if is_needed]

    def of_the_needed(*tensors: Tensor) -> tuple:
        return function(*(dict(enumerate(arguments)) | dict(zip(places, tensors, strict=True))).values())

    # A view sheds the wrapper of a transform that has ended, which vjp would refuse.
    views = [arguments[place].view_as(arguments[place]) for place in places]
    return torch.func.vjp(of_the_needed, *views)[1](grads)


def _spread(gradients: Sequence[Tensor], needed: Sequence[bool]) -> tuple:
    remaining = iter(gradients)
    return tuple(next(remaining) if is_needed else None for is_needed in needed)


def register() -> None:
    ops.recurrence.register_autograd(_backward, setup_context=_remember)
