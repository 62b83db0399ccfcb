"""The exact starts of the pieces of a linear run, however long its memory.

With no activation a step is x ↦ A x + d[t], for A = retain ⊙ R + gain ⊙ W. So a piece of `size` steps ends
at A^size · start + e, where e is its end when it starts from zero. The kernels give every e at once, and a
scan over the pieces then gives their starts. A is held as dense blocks on its diagonal, in float64.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_esn_kernels.operands import Adjoint, Network

# Squaring the blocks may take this many multiply-adds for each one of a run in order: they are far quicker.
_SQUARING_ALLOWANCE = 2


def block_size(network: Network, steps: int) -> int | None:
    """The size of A's blocks; None if a network is not linear, or its powers would cost more than `steps`.

    It comes from the number of entries, which is all that the host knows of a matrix on a GPU. Only on a
    CPU is it sure to be right.
    """
    if network.activation != "identity":
        return None
    units, entries = network.units, network.values.numel()
    block = max(1, -(-entries // units))
    filled = network.carries and entries == units // block * block**2 + (units % block) ** 2
    if entries and not (filled and (not network.values.is_cpu or _lies_in_blocks(network, block))):
        block = units
    squaring = units * block**2 * steps.bit_length()
    return block if squaring <= _SQUARING_ALLOWANCE * steps * (entries + 8 * units) else None


class Scan(NamedTuple):
    """`powers` are the blocks of A^size, A^(2 · size), A^(4 · size) and so on."""

    powers: list[Tensor]
    sound: Tensor  # whether the blocks hold all of A, and no power overflows

    @staticmethod
    def of(network: Network, block: int, size: int, count: int) -> "Scan":
        """For `count` pieces of `size` steps."""
        powers = [torch.linalg.matrix_power(_blocks(network, block), size)]
        while 2 ** len(powers) < count:
            powers.append(powers[-1] @ powers[-1])
        return Scan(powers, _lies_in_blocks(network, block) & powers[-1].isfinite().all())

    def transposed(self) -> "Scan":
        return self._replace(powers=[power.mT for power in self.powers])

    def starts(self, first: Tensor, ends: Tensor) -> Tensor:
        """Where each piece starts, from the `first` state (B, N) and the `ends` (B, count, N) from zero."""
        units, (blocks, block, _) = first.shape[1], self.powers[0].shape
        sums = torch.cat([first[:, None], ends[:, :-1]], 1).double()
        sums = pad(sums, (0, blocks * block - units)).unflatten(2, (blocks, block))
        for level, power in enumerate(self.powers):
            sums[:, 2**level :] += torch.einsum("kij,bpkj->bpki", power, sums[:, : -(2**level)])
        return sums.flatten(2)[..., :units].to(first.dtype).contiguous()


def adjoint(
    backend: Any,
    network: Network,
    block: int,
    count: int,
    grad_states: Tensor,
    grad_final: Tensor,
    lengths: Tensor | None,
    keep_total: bool,
) -> Adjoint:
    """`backend.adjoint` of a linear network, in `count` pieces: the same scan, on Aᵀ and from the end."""

    def run(grads: Tensor, finals: Tensor, spans: Tensor, keep: bool) -> Adjoint:
        return backend.adjoint(network, grads, finals, grads, spans, keep)  # No slope depends on a value.

    (batch, steps, _), places = grad_states.shape, torch.arange(count, device=grad_states.device)
    size = -(-steps // count)
    lengths = places.new_full((batch,), steps) if lengths is None else lengths.clamp(0, steps)
    scan, spans = Scan.of(network, block, size, count), (lengths[:, None] - size * places).clamp(0, size)
    padded = pad(grad_states, (0, 0, 0, count * size - steps)) if steps % count else grad_states
    pieces = padded.unflatten(1, (count, size)).flatten(0, 1)
    is_last = places == (lengths[:, None] - 1).clamp(min=0) // size
    finals = torch.where(is_last[..., None], grad_final[:, None], 0)
    own = run(pieces, finals.flatten(0, 1), spans.flatten(), False).state.unflatten(0, (batch, count))
    finals = finals + scan.transposed().starts(torch.zeros_like(grad_final), own.flip(1)).flip(1)
    joined = run(pieces, finals.flatten(0, 1), spans.flatten(), keep_total)
    drive, total = (part.unflatten(0, (batch, count)).flatten(1, 2)[:, :steps] for part in joined[::2])
    result = Adjoint(drive, joined.state[::count], total)
    if scan.sound.is_cpu and scan.sound:
        return result
    in_order = run(grad_states, grad_final, lengths * ~scan.sound, keep_total)  # no steps, after a sound scan
    return Adjoint(*(torch.where(scan.sound, *pair) for pair in zip(result, in_order, strict=True)))


def _lies_in_blocks(network: Network, block: int) -> Tensor:
    return (network.rows() % network.units // block == network.columns // block).all()


def _blocks(network: Network, block: int) -> Tensor:
    """A as (blocks, block, block). No index, however damaged, leads outside it."""
    units, rows = network.units, network.rows().clamp(max=network.height - 1)
    factors = torch.cat([network.gain, network.retain]).double()
    cells = factors.new_zeros(-(-units // block) * block, block)
    cells.index_put_((rows % units, network.columns.long() % block), factors[rows] * network.values, True)
    blocks = cells.unflatten(0, (-1, block))
    if not network.carries:
        blocks.diagonal(dim1=1, dim2=2).add_(pad(factors[units:], (0, -units % block)).view(-1, block))
    return blocks
