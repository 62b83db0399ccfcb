"""The exact Gram matrix of rounded rows, from products of int8 slices (the Ozaki scheme).

Each column of a block is rounded to a grid that is finer than float32's, so that its values are integers
of four signed bytes. Products of bytes are exact in int32, and tensor cores form them quickly. Rows too large
for the grid, such as outliers, are not rounded, and are multiplied in float64.

This is plain torch for any device, and never waits for one. `sliced_update` is the reference of the Triton
kernel of that name.
"""

from typing import NamedTuple

import torch
from torch import Tensor

SLICES = 4
TILE, DEPTH = 32, 64  # The slices are padded to so many features and rows, which spares a kernel its masks.
_BITS = 30  # The integers are at most 2³⁰ in size, which leaves the top byte room for carries.
_HEADROOM = 32  # The grid spans at most so many typical values, so a step is at most 2⁻²⁴ of one.
_SAMPLE = 127  # The rows that tell what is typical.
_GOLDEN = (5**0.5 - 1) / 2
_PANEL = 1024


class Rounded(NamedTuple):
    """n rows of F features. In all but the outsized ones, √weight · (values − centre) = step · integers."""

    values: Tensor  # (n, F), float64
    weight: Tensor  # (n,)
    outsized: Tensor  # (n,), the rows whose values are as they came, and whose integers are zero
    centre: Tensor  # (F,)
    step: Tensor  # (F,), powers of two
    slices: Tensor  # (F, SLICES, n), int8, padded with zeros; the integers are Σ 256ᵏ · slices[:, k]
    sums: Tensor  # (F,), Σ weight · (values − centre) over the rows that are not outsized

    def recentring(self, mean: Tensor) -> tuple[Tensor, Tensor]:
        """u and d such that adding u dᵀ + d uᵀ moves the integers' scatter from `centre` to `mean`."""
        offset, total = self.centre - mean, self.weight.masked_fill(self.outsized, 0).sum()
        return self.sums + total / 2 * offset, offset


def rounded(x: Tensor, weight: Tensor | None) -> Rounded:
    """Round a block of one or more rows x (n, F), which have float64 weights (n,)."""
    weight = x.new_ones(len(x), dtype=torch.float64) if weight is None else weight
    root = weight.sqrt()[:, None]
    # Medians, since a single outlier would drag a mean and a spread as far as it liked.
    sample = _spread_among(weight > 0)
    typical = x[sample].double()
    centre = typical.sort(0).values[_SAMPLE // 2]
    limit = _HEADROOM * _median_above_zero((root[sample] * typical).abs())

    deviations = (x - centre).mul_(root)
    outsized = ~(deviations.abs() <= limit).all(1)  # NaN too, which so reaches the Gram matrix
    deviations.masked_fill_(outsized[:, None], 0)
    largest = torch.linalg.vector_norm(deviations, torch.inf, dim=0).clamp_min(2.0**-900)
    step = largest / largest.frexp().mantissa * 2.0**-_BITS
    integers = deviations.div_(step).round_()

    slices, kept = _sliced(integers), outsized | (weight == 0)
    sums = root[:, 0].masked_fill(kept, 0) @ integers * step
    values = torch.where(kept[:, None], x, torch.addcmul(centre, integers.div_(root), step))
    return Rounded(values, weight, outsized, centre, step, slices, sums)


def _spread_among(counted: Tensor) -> Tensor:
    """The numbers of some counted rows, at golden-ratio spacing, which falls in step with no period."""
    ranks = counted.cumsum(0)
    places = (torch.arange(_SAMPLE, dtype=torch.float64, device=ranks.device) * _GOLDEN).frac_()
    return torch.searchsorted(ranks, (places * ranks[-1]).long() + 1).clamp_max_(len(ranks) - 1)


def _median_above_zero(sizes: Tensor) -> Tensor:
    """Of each column; zero if it has only zeros. Zeros are exact on any grid, so they say nothing of it."""
    middle = len(sizes) - 1 - (sizes > 0).sum(0, keepdim=True) // 2
    return sizes.sort(0).values.gather(0, middle)[0]


def padded_shape(rows: int, features: int) -> tuple[int, int, int]:
    """Of the slices."""
    return features + -features % TILE, SLICES, rows + -rows % DEPTH


def _sliced(integers: Tensor) -> Tensor:
    rows, features = integers.shape
    height, _, width = padded_shape(rows, features)
    words = integers.new_zeros(height, width, dtype=torch.int32)
    words[:features, :rows] = integers.mT
    # Adding 128 to each low byte, and then taking it off without a borrow, leaves digits from −128 to 127.
    words.add_(0x808080).bitwise_xor_(0x808080)
    return words.view(torch.int8).view(height, width, SLICES).mT.contiguous()


def sliced_update(gram: Tensor, block: Rounded, mean: Tensor) -> None:
    """Add Σ weight[r] (values[r] − mean)(values[r] − mean)ᵀ to the lower triangle of `gram`, in place."""
    features = len(gram)
    digits = block.slices[:features].unbind(1)
    low, high = (digits[k].double().add_(digits[k + 1], alpha=256) for k in (0, 2))
    others = (block.values - mean) * (block.weight * block.outsized).sqrt()[:, None]
    lean, offset = block.recentring(mean)
    for start in range(0, features, _PANEL):
        down, across = slice(start, start + _PANEL), slice(start + _PANEL)
        panel = (
            _integer_products(low, high, down, across).mul_(block.step[down, None]).mul_(block.step[across])
        )
        panel.addr_(lean[down], offset[across]).addr_(offset[down], lean[across])
        gram[down, across] += panel.addmm_(others[:, down].mT, others[:, across]).tril_(start)


def _integer_products(low: Tensor, high: Tensor, down: slice, across: slice) -> Tensor:
    """Part of the Gram matrix of the integers low + 2¹⁶ · high, correctly rounded.

    Torch lacks integer products on many devices. Float64 holds all but the last sum here exactly.
    """
    mixed = (high[down] @ low[across].mT).addmm_(low[down], high[across].mT)
    carry = (mixed * 2.0**-16).floor_()
    lower_part = mixed.sub_(carry, alpha=2**16).addmm_(low[down], low[across].mT, beta=2**16)
    return lower_part.add_(carry.addmm_(high[down], high[across].mT), alpha=2**32)
