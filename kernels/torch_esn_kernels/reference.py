"""The kernels in plain torch: the definition that every other back end must match."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_esn_kernels.operands import ACTIVATIONS, Activation, Adjoint, Loop, Network, Trajectory
from torch_esn_kernels.precision import exact_linear

# f' as a function of f, since the adjoint is given the activations rather than their arguments.
_SLOPES: dict[Activation, Callable[[Tensor], Tensor]] = {
    "identity": torch.ones_like,
    "tanh": lambda a: 1 - a * a,
    "sigmoid": lambda a: a * (1 - a),
    "relu": lambda a: (a > 0).to(a.dtype),
}


def unavailable(device: torch.device) -> str | None:
    """Why this back end cannot serve `device`, or None if it can."""
    return None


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
    recurrent, activate = _products(network), _function(network.activation)
    projected = exact_linear(input, network.input_weight, network.bias)
    if drive is not None:
        projected = projected + drive
    states, activations = [], []
    for step, external in enumerate(projected.unbind(1)):
        inside, carried = recurrent(state)
        activated = activate(inside + external)
        updated = network.retain * carried + network.gain * activated
        if jitter is not None:
            updated = updated + jitter[:, step]
        state = _where_running(lengths, step, updated, state)
        if keep != "final":
            states.append(_where_running(lengths, step, updated, 0.0))
        if keep == "all":
            activations.append(_where_running(lengths, step, activated, 0.0))
    return Trajectory(_stack(states, state), state.clone(), _stack(activations, state))


def adjoint(
    network: Network,
    grad_states: Tensor,
    grad_final: Tensor,
    activated: Tensor,
    lengths: Tensor | None = None,
    keep_total: bool = False,
) -> Adjoint:
    """Carry gradients back through a run: the same kind of recurrence, on Wᵀ and in reverse."""
    transposed, slope = _multiplier(network, transpose=True), _SLOPES[network.activation]
    carried = grad_final
    drives, totals = [], []
    for step in reversed(range(activated.shape[1])):
        total = _where_running(lengths, step, carried + grad_states[:, step], 0.0)
        drives.append(total * network.gain * slope(activated[:, step]))
        if network.carries:
            earlier = transposed(torch.cat([drives[-1], network.retain * total], dim=1))
        else:
            earlier = network.retain * total + transposed(drives[-1])
        carried = _where_running(lengths, step, earlier, carried)
        if keep_total:
            totals.append(total)
    return Adjoint(_stack(drives[::-1], carried), carried.clone(), _stack(totals[::-1], carried))


def weight_gradient(network: Network, grad_drive: Tensor, states: Tensor, state: Tensor) -> Tensor:
    """For each stored value, the sum of grad_drive[t, row] · x[t-1, column]. A carry's rows count too."""
    rows, columns = network.rows(), network.columns
    previous = torch.cat([state[:, None], states], dim=1)[:, :-1].flatten(0, 1)
    grad_drive = grad_drive.flatten(0, 1)
    if _is_dense(network):
        return exact_linear(grad_drive.T, previous.T)[rows, columns]
    gradient = torch.zeros_like(network.values)
    block = max(1, 2**22 // max(1, len(columns)))  # bounds the gathered copies
    for left, right in zip(grad_drive.split(block), previous.split(block), strict=True):
        gradient += (left[:, rows] * right[:, columns]).sum(0)
    return gradient


def generate(
    network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor
) -> tuple[Tensor, Tensor]:
    """Run a closed loop from `state` (B, N) and `output` (B, L); give outputs (B, T, L) and last state."""
    recurrent, activate, emit = (
        _products(network),
        _function(network.activation),
        _function(loop.activation),
    )
    outputs = []
    for supplied in input.unbind(1):
        signal = supplied + exact_linear(output, loop.wiring)
        inside, carried = recurrent(state)
        activated = activate(inside + exact_linear(signal, network.input_weight, network.bias))
        state = network.retain * carried + network.gain * activated
        features = torch.cat([signal, state], dim=1)
        output = exact_linear(features, loop.weight, loop.bias)
        if loop.square_weight is not None:
            output = output + exact_linear(features.square(), loop.square_weight)
        output = emit(output)
        outputs.append(output)
    return _stack(outputs, output), state.clone()


def _is_dense(network: Network) -> bool:
    """Whether a back end may treat W as dense, in which case a NaN or infinity also meets its zeros."""
    return network.units**2 <= 16 * network.values.numel()


def _products(network: Network) -> Callable[[Tensor], Sequence[Tensor]]:
    """x ↦ (W x, R x), for a batch of states."""
    multiply = _multiplier(network)
    return (lambda x: multiply(x).chunk(2, dim=1)) if network.carries else lambda x: (multiply(x), x)


def _multiplier(network: Network, transpose: bool = False) -> Callable[[Tensor], Tensor]:
    """The product with the stored rows, or with their transpose, for a batch of vectors."""
    targets, sources, shape = network.rows(), network.columns.long(), (network.height, network.units)
    if transpose:
        targets, sources, shape = sources, targets, shape[::-1]
    if _is_dense(network):
        dense = network.values.new_zeros(shape)
        dense = dense.index_put((targets, sources), network.values, accumulate=True)
        return lambda x: exact_linear(x, dense)
    return lambda x: x.new_zeros(x.shape[0], shape[0]).index_add(
        1, targets, x.index_select(1, sources) * network.values
    )


def _function(activation: Activation) -> Callable[[Tensor], Tensor]:
    return ACTIVATIONS[activation] if isinstance(activation, str) else activation


def _where_running(lengths: Tensor | None, step: int, running: Tensor, ended: Tensor | float) -> Tensor:
    return running if lengths is None else torch.where(step < lengths[:, None], running, ended)


def _stack(steps: list[Tensor], like: Tensor) -> Tensor:
    return torch.stack(steps, dim=1) if steps else like.new_empty(like.shape[0], 0, like.shape[1])
