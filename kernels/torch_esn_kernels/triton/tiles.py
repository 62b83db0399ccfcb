# mypy: allow-untyped-defs
"""Device functions that the kernels share.

A tile is ROWS units by LANES sequences, held as one vector. Tensors of two dimensions would let the
compiler move values between threads, which costs barriers.
"""

import inspect

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels.operands import ACTIVATIONS, Network

_TANH, _SIGMOID, _RELU = (tl.constexpr(list(ACTIVATIONS).index(name)) for name in ("tanh", "sigmoid", "relu"))


def kernel(function):
    """`triton.jit` with one binary for each dtype and tile shape, whatever the sizes and addresses."""
    parameters = inspect.signature(function).parameters.values()
    names = [parameter.name for parameter in parameters if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)


@triton.jit
def activate(x, activation):
    if activation == _TANH:
        # Near zero 1 - exp(-2|x|) cancels, so Lambert's continued fraction takes over: seven terms
        # are exact to float64 below 1/2. Its coefficients are integers that float32 holds exactly.
        square, decay = x * x, tl.exp(-2 * tl.abs(x))
        small = square < 0.25
        above = tl.where(x < 0, decay - 1, 1 - decay)
        above = tl.where(small, x * (135135 + square * (17325 + square * (378 + square))), above)
        x = above / tl.where(small, 135135 + square * (62370 + square * (3150 + square * 28)), 1 + decay)
    elif activation == _SIGMOID:
        decay = tl.exp(-tl.abs(x))
        x = tl.where(x < 0, decay, 1.0) / (1 + decay)
    elif activation == _RELU:
        x = tl.where(x < 0, 0.0, x)  # keeps NaN, unlike maximum
    return x


@triton.jit
def times_slope(gradient, activated, activation):
    """gradient · f', with f' as a function of f."""
    if activation == _TANH:
        gradient *= 1 - activated * activated
    elif activation == _SIGMOID:
        gradient *= activated * (1 - activated)
    elif activation == _RELU:
        gradient *= (activated > 0).to(gradient.dtype)
    return gradient


@triton.jit
def places(ROWS: tl.constexpr, LANES: tl.constexpr):
    """The row within its tile and the lane of each element."""
    index = tl.arange(0, ROWS * LANES)
    return index // LANES, index % LANES


@triton.jit
def rows_of(tile, units, ROWS: tl.constexpr, LANES: tl.constexpr):
    """The unit of each element of a tile, and whether there is such a unit."""
    place, _ = places(ROWS, LANES)
    return tl.cast(tile, tl.int64) * ROWS + place, place < units - tile * ROWS


@triton.jit
def load_lengths(lengths, has_lengths, sequences, batch, steps):
    """Each lane's length, held to [0, steps]; zero for the lanes past the batch."""
    length = tl.load(lengths + sequences, sequences < batch * has_lengths, other=steps)
    return tl.where(sequences < batch, tl.minimum(tl.maximum(length, 0), steps), 0).to(tl.int32)


@triton.jit
def ticks_due(clock, has_clock, first_tick, ticks, end):
    """The range of this launch's ticks. A replayed launch cannot be told them, so it reads the clock."""
    first = first_tick + tl.load(clock, has_clock != 0, other=0)
    return first, tl.minimum(first + ticks, end)


def unit_table(network: Network, tile_rows: int) -> Tensor:
    """For each tile, a line each of retain, gain, bias and the weights of at least one channel.

    It is padded with zeros, so a kernel reads all that it needs of a unit from one address, with no mask.
    """
    table = torch.cat([torch.stack([network.retain, network.gain, network.bias]), network.input_weight.T])
    table = torch.nn.functional.pad(table, (0, -network.units % tile_rows, 0, int(network.channels == 0)))
    return table.unflatten(1, (-1, tile_rows)).transpose(0, 1).contiguous()


@triton.jit
def constants(table, channels, tile, ROWS: tl.constexpr, LANES: tl.constexpr):
    """A tile's retain, gain and bias from `unit_table`, and the address of its input weights."""
    place, _ = places(ROWS, LANES)
    lines = table + tl.cast(tile, tl.int64) * (3 + tl.maximum(channels, 1)) * ROWS + place
    return tl.load(lines), tl.load(lines + ROWS), tl.load(lines + 2 * ROWS), lines + 3 * ROWS


@triton.jit
def project(weights, signals, running, channels, ROWS: tl.constexpr):
    """A tile of W_in u. Most runs have one channel, and are spared setting up the loop."""
    signals = tl.broadcast_to(signals, weights.shape)
    total = tl.load(weights) * tl.load(signals, tl.where(running, channels, 0) > 0, other=0.0)
    for channel in range(1, channels):
        total += tl.load(weights + channel * ROWS) * tl.load(signals + channel, running, other=0.0)
    return total
