"""What the kernels take, and the shape checks that every back end relies on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

Activation = str | Callable[[Tensor], Tensor]

# Native kernels number the activations in this order.
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda x: x,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "relu": torch.relu,
}


def activation_number(activation: Activation) -> int:
    return list(ACTIVATIONS).index(activation)  # type: ignore[arg-type]


class Network(NamedTuple):
    """The constants of one recurrence, for N units and K input channels (K may be 0).

        x[t] = retain ⊙ R x[t-1] + gain ⊙ f(W x[t-1] + input_weight u[t] + bias + drive[t]) + jitter[t]

    W is in compressed sparse rows. Rows may be empty or uneven, and repeated entries add up. The carry
    matrix R is the identity, unless its N rows follow those of W.
    """

    row_starts: Tensor  # (N + 1,) int32; (2N + 1,) with a carry
    columns: Tensor  # (nnz,) int32
    values: Tensor  # (nnz,)
    input_weight: Tensor  # (N, K)
    bias: Tensor  # (N,)
    retain: Tensor  # (N,)
    gain: Tensor  # (N,)
    activation: Activation

    @property
    def units(self) -> int:
        return self.bias.numel()

    @property
    def channels(self) -> int:
        return self.input_weight.shape[-1] if self.input_weight.dim() else 0

    @property
    def carries(self) -> bool:
        return self.units > 0 and self.row_starts.numel() == 2 * self.units + 1

    @property
    def height(self) -> int:
        """The rows of W and R together."""
        return 2 * self.units if self.carries else self.units

    def rows(self) -> Tensor:
        """The row of each stored value, found without waiting for the device. R's count from N."""
        entries = torch.arange(self.columns.shape[0], dtype=torch.int32, device=self.columns.device)
        return torch.searchsorted(self.row_starts[1:], entries, right=True)

    def with_carry(self, row_starts: Tensor, columns: Tensor, values: Tensor) -> "Network":
        """This network, which has no carry, with the R of these compressed rows."""
        return self._replace(
            row_starts=torch.cat([self.row_starts, row_starts[1:] + self.columns.shape[0]]),
            columns=torch.cat([self.columns, columns]),
            values=torch.cat([self.values, values]),
        )

    def with_entries(self, rows: Tensor, columns: Tensor, values: Tensor, height: int) -> "Network":
        """This network with other entries, in any order, in so many rows. The host does not wait."""
        rows, order = rows.sort(stable=True)
        bounds = torch.arange(height + 1, dtype=rows.dtype, device=rows.device)
        row_starts = torch.searchsorted(rows, bounds, out_int32=True)
        return self._replace(row_starts=row_starts, columns=columns[order].int(), values=values[order])


def block_diagonal(networks: Sequence[Network], *, carries: bool = False) -> Network:
    """One network whose units and channels are those of `networks`, in order. They share an activation.

    It has a carry if any of them has, or if `carries` asks for one.
    """
    carries, units = carries or any(one.carries for one in networks), sum(one.units for one in networks)
    entries, first = [], 0
    for network in networks:
        if carries and not network.carries:
            diagonal = torch.arange(network.units + 1, dtype=torch.int32, device=network.columns.device)
            network = network.with_carry(diagonal, diagonal[:-1], torch.ones_like(network.retain))
        rows = network.rows()
        rows = first + rows + (rows >= network.units) * (units - network.units)
        entries.append((rows, first + network.columns, network.values))
        first += network.units
    joined = networks[0]._replace(
        input_weight=torch.block_diag(*(network.input_weight for network in networks)),
        bias=torch.cat([network.bias for network in networks]),
        retain=torch.cat([network.retain for network in networks]),
        gain=torch.cat([network.gain for network in networks]),
    )
    rows, columns, values = map(torch.cat, zip(*entries, strict=True))
    return joined.with_entries(rows, columns, values, 2 * units if carries else units)


class Loop(NamedTuple):
    """A readout of L outputs that is wired back into a network's input.

    u[t] = input[t] + wiring y[t-1]
    y[t] = g(weight [u[t]; x[t]] + square_weight [u[t]; x[t]]² + bias)
    """

    wiring: Tensor  # (K, L)
    weight: Tensor  # (L, K + N)
    square_weight: Tensor | None  # (L, K + N)
    bias: Tensor  # (L,)
    activation: Activation


class Trajectory(NamedTuple):
    """A run of B sequences for T steps. Steps past a sequence's length hold zeros."""

    states: Tensor  # (B, T, N); (B, 0, N) when only the final state is kept
    final: Tensor  # (B, N): each sequence's state after its own last step
    activated: Tensor  # (B, T, N): f(...) of each step, for the adjoint; (B, 0, N) unless kept


class Adjoint(NamedTuple):
    """Gradients of a run. Steps past a sequence's length hold zeros."""

    drive: Tensor  # (B, T, N): with respect to the argument of f
    state: Tensor  # (B, N): with respect to the initial state
    total: Tensor  # (B, T, N): with respect to x[t], later steps included; (B, 0, N) unless kept


def check_operands(network: Network, **operands: tuple[Tensor | None, tuple]) -> None:
    """Check a network and further `name=(tensor, shape)` operands for shape, dtype and device.

    The values of indices and lengths are left to the back ends, which alone can read them cheaply.
    """
    if network.activation not in ACTIVATIONS:
        raise ValueError(f"activation must be one of {list(ACTIVATIONS)}, got {network.activation!r}")
    dtype, device = network.values.dtype, network.values.device
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"values must be float32 or float64, got {dtype}")
    units, entries = network.bias.numel(), network.values.numel()
    expected = {
        "row_starts": (network.row_starts, (network.height + 1,)),
        "columns": (network.columns, (entries,)),
        "values": (network.values, (entries,)),
        "input_weight": (network.input_weight, (units, network.channels)),
        "bias": (network.bias, (units,)),
        "retain": (network.retain, (units,)),
        "gain": (network.gain, (units,)),
        **operands,
    }
    integers = {"row_starts": torch.int32, "columns": torch.int32, "lengths": torch.int64}
    for name, (tensor, shape) in expected.items():
        if tensor is None:
            continue
        if tensor.shape != shape:
            raise ValueError(f"{name} must have shape {tuple(shape)}, got {tuple(tensor.shape)}")
        if tensor.dtype != integers.get(name, dtype):
            raise TypeError(f"{name} must be {integers.get(name, dtype)}, got {tensor.dtype}")
        if tensor.device != device:
            raise ValueError(f"{name} must be on {device}, with the weights, got {tensor.device}")
