"""What a carry costs beside a plain reservoir, and a scan beside a batch."""

import functools
import random
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import torch

from benchmarks import harness
from torch_esn import Reservoir
from torch_esn.reservoirs import diagonal, oscillators, residual

UNITS, SCAN_UNITS, SCAN_STEPS = 1000, 256, 1_000_000
SHAPES = {"32 sequences of 1000 steps": (32, 1000, 1), "one sequence of 50 000 steps": (1, 50_000, 1)}


def seconds(calls: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median time of each call. They take turns in a shuffled order, and the first round is left out."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for turn in range(1 + rounds):
        for name in random.Random(turn).sample(list(calls), len(calls)):
            start = time.perf_counter()
            calls[name]()
            times[name].append(time.perf_counter() - start)
    return {name: median(each[1:]) for name, each in times.items()}


def measure() -> harness.Results:
    torch.manual_seed(0)
    layers = {kind.__name__: kind(1, UNITS) for kind in (Reservoir, residual, oscillators, diagonal)}
    results = {}
    for name, shape in SHAPES.items():
        input = torch.randn(shape)
        results[name] = seconds({kind: functools.partial(layer, input) for kind, layer in layers.items()}, 21)
    layer, series = diagonal(1, SCAN_UNITS, modulus=(0.9999, 1)), torch.randn(SCAN_STEPS, 1)
    in_order = diagonal(1, SCAN_UNITS, modulus=(0.9999, 1), split_time=False)
    calls = {
        "batch": lambda: layer(series.view(100, -1, 1)),
        "scan": lambda: layer(series),
        "in order": lambda: in_order(series),
    }
    return results | {"scan": seconds(calls, 7)}
