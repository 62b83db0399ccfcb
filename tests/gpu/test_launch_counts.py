"""What Python launches grows with the chunks and not with the steps, and nothing waits for the device."""

import math
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.gpu.remote import REMOTE, RemoteConstants, RemoteDevice
from tests.gpu.stand_in import StandIn
from torch_esn import ESN, Reservoir
from torch_esn_kernels import Network, backends, recurrence

# Units and fan-in. A dense matrix of 50 000 units would have more than 2³¹ weights.
NETWORKS = [
    *((100, 10), (100, 100), (520, 520), (1000, 10), (2000, 200), (2000, 2000)),
    *((10_000, 10), (20_000, 20_000), (50_000, 10), (50_000, 5000)),
]


class Operations(TorchDispatchMode):
    """Counts torch's own operations, each of which is at most a few launches."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def launches(stand_in, units, fan_in, batch, steps):
    """Of kernels and of torch. Meta tensors hold no values, so a wait would raise, and no leak can matter."""
    with torch.device("meta"):
        indices = (torch.empty(size, dtype=torch.int32) for size in (units + 1, units * fan_in))
        floats = map(torch.empty, [(units * fan_in,), (units, 1), *[(units,)] * 3])
        operands = Network(*indices, *floats, "tanh"), torch.empty(batch, steps, 1), torch.empty(batch, units)
    stand_in.launches = 0
    with Operations() as operations:
        recurrence(*operands)
    return stand_in.launches, operations.count


@pytest.mark.parametrize(("units", "fan_in"), NETWORKS)
def test_a_longer_chunk_launches_no_more(monkeypatch, units, fan_in):
    stand_in = StandIn(monkeypatch, "meta")
    for batch in (1, 22, 100, 1000):
        short, long = (launches(stand_in, units, fan_in, batch, steps) for steps in (2**14, 2**20))
        assert short == long
        assert long[0] <= 2 * 11  # eleven passes of a split, each of which may pack W first


@pytest.mark.parametrize(("units", "fan_in"), NETWORKS[1:5] + NETWORKS[-2:])
def test_triton_alone_replays_the_steps_that_it_must_launch(monkeypatch, units, fan_in):
    stand_in, steps = StandIn(monkeypatch, "meta", ["triton"]), 1600
    for batch in (1, 1000):
        stand_in.passes.clear()
        kernels, _ = launches(stand_in, units, fan_in, batch, steps)
        if any(shape.spread for shape, _ in stand_in.passes):
            assert len(stand_in.passes) == 1, "a split would multiply the launches"
            assert kernels <= 2 * math.sqrt(steps) + 4
        else:
            assert kernels <= 2 * 11


@pytest.mark.parametrize(
    ("units", "fan_in", "leak_rate", "batch"),
    [(100, 10, 1, 1), (100, 10, 0.02, 1), (100, 100, 0.3, 22), (20, 10, 0.1, 1000), (370, 370, 1, 1)],
)
def test_a_fit_launches_by_the_chunk_and_waits_no_more_for_more(monkeypatch, units, fan_in, leak_rate, batch):
    stand_in = StandIn(monkeypatch, REMOTE.type)
    monkeypatch.setattr(backends, "select_gram", lambda backend, device: None)
    reservoir = Reservoir(1, units, fan_in=fan_in, leak_rate=leak_rate, seed=0)
    span = 4 if batch == 1000 else 2000

    def fit(chunks, span):
        series = torch.rand(batch, chunks * span, 1)
        stand_in.launches = 0
        remote.waits.clear()
        model.fit(series, series, chunk_size=batch * span)
        return stand_in.launches / chunks, Counter(remote.waits)

    with RemoteConstants(), RemoteDevice() as remote:
        model = ESN(reservoir, 1, alpha=1e-3).to(REMOTE)
        (each, waits), (each_longer, waits_longer) = fit(1, span), fit(2, span * 3 // 2)
    assert each_longer == each > 0
    assert waits_longer <= waits  # the solve of a short fit may read more
