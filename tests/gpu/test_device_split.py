"""The time split that a GPU makes for itself: the same answer, for no more work than its run-ins."""

from typing import NamedTuple

import pytest
import torch

from tests.gpu.stand_in import StandIn
from tests.gpu.support import DEVICE
from tests.kernels.cases import assert_close, make_network, make_operands, uniform, widened
from torch_esn import Reservoir
from torch_esn_kernels import backends, cpu, device_split, reference, shapes
from torch_esn_kernels.router import SHAPE
from torch_esn_kernels.self_check import moved


class Work(NamedTuple):
    """The lengths of the windows in each pass of a split."""

    probe: int
    run_ins: list
    pieces: list
    retried: list
    in_order: list

    def depth(self):
        """The steps that follow each other."""
        return self.probe + sum(max(lengths) for lengths in self[1:])


@pytest.fixture
def split(monkeypatch):
    """Run a reservoir on the stand-in, check it against the run in order, and give the work."""
    stand_in = StandIn(monkeypatch, "cpu")

    def run(reservoir, input, exact=False):
        network, state = reservoir.network(), input.new_zeros(len(input), reservoir.hidden_size)
        expected = cpu.recurrence(network, input, state)[:2]
        assert_close(reservoir(input), expected, tolerance=1e-300 if exact else None)
        *probe, run_ins, pieces, _, retried, _, in_order = (lengths for _, lengths in stand_in.passes)
        return Work(sum(map(max, probe)), run_ins, pieces, retried, in_order)

    return run


@pytest.mark.parametrize(
    ("options", "batch", "steps", "speed_up"),
    [
        ({}, 1, 20_000, 50),
        ({"dtype": torch.float64}, 1, 20_000, 30),
        ({"leak_rate": 0.3}, 1, 20_000, 20),
        ({"leak_rate": 0.1}, 1, 20_000, 7),
        ({"leak_rate": 0.05}, 1, 20_000, 4),
        ({"leak_rate": 0.02}, 1, 40_000, 3),
        ({"spectral_radius": 1.25}, 1, 20_000, 15),
        ({}, 22, 2000, 5),
        ({"leak_rate": 0.3}, 64, 2000, 1.5),
        ({"fan_in": 370, "hidden_size": 370}, 1, 2000, 8),
    ],
    ids=str,
)
def test_the_run_in_follows_the_forgetting(split, options, batch, steps, speed_up):
    reservoir = Reservoir(1, **{"hidden_size": 100} | options, seed=0)
    work = split(reservoir, uniform(batch, steps, 1, dtype=reservoir.values.dtype))
    assert sum(work.pieces) == batch * steps
    assert sum(work.retried) == sum(work.in_order) == 0
    assert sum(work.run_ins) < batch * steps and work.probe <= steps / 8
    assert work.depth() < steps / speed_up


@pytest.mark.parametrize(
    "options", [{"spectral_radius": 2.5, "bias_scaling": 0}, {"leak_rate": 0.02}], ids=["chaotic", "too slow"]
)
def test_what_does_not_forget_in_time_runs_once_in_order(split, options):
    work = split(Reservoir(1, 100, **options, seed=0), 0.01 * uniform(1, 4000, 1).float(), exact=True)
    assert sum(work.run_ins) == sum(work.pieces) == sum(work.retried) == 0
    assert work.in_order == [4000]


def test_a_short_run_in_is_mended_in_parallel(split, monkeypatch):
    monkeypatch.setattr(device_split, "_steps_to_forget", lambda *_, origin: torch.tensor(5))
    work = split(Reservoir(1, 100, seed=0), uniform(1, 20_000, 1).float())
    assert sum(work.retried) > 0 == sum(work.in_order)


def test_latches_that_deceive_the_probe_keep_their_basins(split):
    input = 0.05 * uniform(1, 6000, 1).float()
    input[0, :200], input[0, [1500, 3100, 4000], 0] = 5, torch.tensor([-5.0, 5, -5])
    work = split(Reservoir.from_weights(2 * torch.eye(20), torch.ones(20, 1)), input)
    assert sum(work.pieces) == 6000 and 0 < work.in_order[0] < 6000


@pytest.mark.parametrize(
    ("batch", "steps"), [(1, 1500), (109, 2000), (0, 2000)], ids=["short", "wide", "empty"]
)
def test_no_split_where_it_cannot_pay(monkeypatch, batch, steps):
    stand_in = StandIn(monkeypatch, "meta")
    Reservoir(1, 100).to("meta")(torch.empty(batch, steps, 1, device="meta"))
    assert len(stand_in.passes) == 1


@pytest.mark.parametrize("shape", ["single", "spread_wide"])
def test_the_cuda_kernels_themselves_run_a_split(cuda_backend, monkeypatch, shape):
    monkeypatch.setattr(shapes, "most_pieces", lambda *_: 3)
    operands = make_operands("recurrence", make_network(9, 2, radius=0.1), batch=2, steps=400)
    with SHAPE.pinned(shape):
        actual = device_split.recurrence(
            backends.select("cuda", DEVICE), *moved(operands, DEVICE, torch.float64)
        )
    assert_close(moved(tuple(actual), "cpu", torch.float64), tuple(cpu.recurrence(*operands)))


def test_a_nan_reaches_every_later_step(monkeypatch):
    StandIn(monkeypatch, "cpu")
    input = uniform(3000, 1).float()
    input[2000] = torch.nan
    output, final = Reservoir(1, 20, seed=0)(input)
    assert output[:2000].isfinite().all() and output[2000:].isnan().all() and final.isnan().all()


@pytest.mark.parametrize("keep", ["final", "states", "all"])
@pytest.mark.parametrize("run_in", [1, 20, 60, 299])
def test_any_run_in_with_lengths_drive_and_jitter(monkeypatch, keep, run_in):
    StandIn(monkeypatch, "cpu")
    monkeypatch.setattr(device_split, "_steps_to_forget", lambda *_, origin: torch.tensor(run_in))
    monkeypatch.setattr(shapes, "most_pieces", lambda *_: 9)
    operands = make_operands("recurrence", make_network(23, 2, radius=0.3), batch=4, steps=299)[:-1]
    actual = device_split.recurrence(backends.select("auto", torch.device("cpu")), *operands, keep)
    assert_close(tuple(actual), tuple(reference.recurrence(*map(widened, operands), keep)))
