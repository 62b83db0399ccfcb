"""How a run is spread over a GPU, chosen from sizes alone. docs/gpu-kernels.md gives the reasons."""

import functools
import math
from typing import NamedTuple

import torch

from torch_esn_kernels.operands import Loop, Network

# The multiply-adds that one multiprocessor is taken to finish while the whole device synchronises once.
_SYNC_WORK = 2**17
# In the same measure: what any step takes, however small, and what the host takes to queue a time split.
_STEP_LATENCY, _SPLIT_WORK = 2**13, 2**24
_FEWEST_SPLIT_STEPS, _SHORTEST_PIECE = 384, 32
# Eight float32 states fill a 32-byte memory sector, so each gather uses all that it fetches.
WIDE_LANES = 8
# A closed loop's step has three parts, and each must see the whole result of the one before.
LOOP_PHASES = 3


class Shape(NamedTuple):
    name: str
    lanes: int = 1  # the sequences that share each read of W
    spread: bool = False  # the rows are shared among the multiprocessors, which must meet after each step
    dense: bool = False  # W x comes from a matrix product before each step


SINGLE = Shape("single")
WIDE = Shape("wide", WIDE_LANES)
SPREAD = Shape("spread", spread=True)
SPREAD_WIDE = Shape("spread_wide", WIDE_LANES, spread=True)
DENSE = Shape("dense", spread=True, dense=True)
SHAPES = {shape.name: shape for shape in (SINGLE, WIDE, SPREAD, SPREAD_WIDE, DENSE)}


@functools.cache
def multiprocessors(device: torch.device) -> int:
    """Triton's interpreter runs one program at a time, like a device with one multiprocessor."""
    return torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1


def is_dense(network: Network) -> bool:
    """Whether a matrix product should beat gathering the entries."""
    return network.units**2 <= 16 * network.values.numel()


def work(network: Network, loop: Loop | None = None) -> int:
    """The multiply-adds of one step of one sequence."""
    readout = 0 if loop is None else loop.weight.numel()
    return network.values.numel() + network.input_weight.numel() + network.units + readout


def by_rule(
    network: Network, batch: int, loop: Loop | None = None, *, cooperative: bool = False, scale: float = 1
) -> Shape:
    """The shape that should be quickest.

    Args:
        cooperative: Whether a kernel can keep a spread run's time loop on the device. That takes the
            place of the dense shape, whose matrix products cannot.
        scale: Multiplies the thresholds, to find the shapes that come close.
    """
    count = multiprocessors(network.values.device)
    limit = scale * _SYNC_WORK * (1 if loop is None else LOOP_PHASES)
    dense = is_dense(network) and network.values.numel() * math.ceil(batch / count) > limit
    if dense and not cooperative:
        return DENSE
    if dense or (work(network, loop) > limit and 2 * batch * scale <= count):
        return SPREAD_WIDE if loop is None and batch > 2 else SPREAD
    return WIDE if loop is None and batch > 4 * count * scale else SINGLE


def most_pieces(network: Network, batch: int, steps: int) -> int:
    """Into how many pieces the time split may cut each sequence: as many as the device can run abreast."""
    count, each = multiprocessors(network.values.device), work(network)
    if steps < _FEWEST_SPLIT_STEPS or steps * (each + _STEP_LATENCY) < _SPLIT_WORK:
        return 1
    if each <= _SYNC_WORK:
        abreast = count * min(2, _SYNC_WORK // each)
    else:
        abreast = max(WIDE_LANES, count * _SYNC_WORK // each)
    return min(abreast // batch, steps // _SHORTEST_PIECE)


def packed_depth(network: Network) -> int:
    """The longest row that one thread sums alone. A random matrix all but never has a longer one."""
    mean = network.values.numel() / max(1, network.units)
    return math.ceil(min(mean + 6 * math.sqrt(mean) + 4, max(mean, network.units)))


def of_circuit(work: int, phases: int, batch: int, device: torch.device) -> Shape:
    """The shape for a circuit whose step has so many multiply-adds and phases."""
    return SPREAD if work > _SYNC_WORK * phases and 2 * batch <= multiprocessors(device) else SINGLE
