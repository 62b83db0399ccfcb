"""Other forms of a network's matrix. They are made on the device for each call, so none goes stale."""

import torch
from torch import Tensor

from torch_esn_kernels.operands import Network


def check_on_host(network: Network, lengths: Tensor | None = None, steps: int = 0) -> None:
    """Raise for bad indices or lengths if they are on the CPU, where reading them costs no wait."""
    if network.values.device.type != "cpu":
        return
    if not _is_intact(network):
        raise ValueError(
            f"row_starts must rise from 0 to {network.values.numel()} and columns must lie in "
            f"[0, {network.units}), got indices that do not"
        )
    if lengths is not None and bool(((lengths < 0) | (lengths > steps)).any()):
        raise ValueError(
            f"lengths must lie in [0, {steps}], got {int(lengths.min())} to {int(lengths.max())}"
        )


def coordinates(network: Network) -> tuple[Tensor, Tensor]:
    """The row and column of each entry, held in range so that they are safe to follow."""
    network = network._replace(row_starts=network.row_starts.contiguous())
    return network.rows().clamp(0, network.height - 1), network.columns.clamp(0, network.units - 1)


def nan_if_damaged(network: Network, tensor: Tensor) -> Tensor:
    """Whatever was derived from `coordinates` passes through this, as clamping hides damage."""
    return torch.where(_is_intact(network), tensor, torch.nan)


def transposed(network: Network) -> Network:
    """The same network with Wᵀ for W, and Rᵀ for R."""
    rows, columns = coordinates(network)
    if network.carries:
        below = (rows >= network.units) * network.units
        rows, columns = rows - below, columns + below
    return network.with_entries(columns, rows, nan_if_damaged(network, network.values), network.height)


def dense(network: Network) -> Tensor:
    """W and any R, as a (1 or 2, N, N) tensor."""
    rows, columns = coordinates(network)
    flat = network.values.new_zeros(network.height * network.units)
    flat.index_add_(0, rows * network.units + columns, nan_if_damaged(network, network.values))
    return flat.view(1 + network.carries, network.units, network.units)


def _is_intact(network: Network) -> Tensor:
    starts, columns = network.row_starts, network.columns
    rising = (starts[0] == 0) & (starts[-1] == columns.numel()) & (starts[:-1] <= starts[1:]).all()
    return rising & ((columns >= 0) & (columns < network.units)).all()
