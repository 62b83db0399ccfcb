"""The scan that a GPU makes for a linear layer: two parallel passes, with no probe and no wait."""

import pytest
import torch

from tests.gpu.stand_in import StandIn
from tests.gpu.support import DEVICE
from tests.kernels.cases import assert_close, uniform
from tests.kernels.test_scan import LAYERS
from torch_esn.reservoirs import diagonal
from torch_esn_kernels import backends, cpu, ops, reference, scan, shapes
from torch_esn_kernels.self_check import example, moved


@pytest.mark.parametrize("name", LAYERS)
def test_two_short_passes_give_the_run_in_order(name, monkeypatch):
    stand_in, layer = StandIn(monkeypatch, "cpu"), LAYERS[name]()
    operands = uniform(2, 8001, 1), uniform(2, layer.hidden_size), torch.tensor([8001, 3000])
    expected = cpu.recurrence(layer.network(), *operands)[:2]
    assert_close(layer(*operands[:2], lengths=operands[2]), expected, 1e-10)
    assert [max(lengths) for _, lengths in stand_in.passes] == [75, 75, 0]


def test_blocks_that_were_guessed_wrongly_run_in_order(monkeypatch):
    stand_in, layer, input = (
        StandIn(monkeypatch, "cpu"),
        diagonal(1, 100, seed=0),
        uniform(1, 4000, 1).float(),
    )
    layer.carry.columns[0] = 50
    monkeypatch.setattr(scan, "block_size", lambda *_: 2)
    expected = cpu.recurrence(layer.network(), input, torch.zeros(1, 100))[:2]
    assert_close(layer(input), expected, 1e-300)
    assert [max(lengths) for _, lengths in stand_in.passes] == [0, 0, 4000]


def test_the_host_reads_nothing_forward_or_backward(monkeypatch):
    stand_in, network = (
        StandIn(monkeypatch, "meta"),
        moved(diagonal(1, 1000).network(), "meta", torch.float32),
    )
    input, state = torch.empty(1, 10**6, 1, device="meta"), torch.empty(1, 1000, device="meta")
    states, *_ = ops.run_recurrence(network, input, state, None, None, None, "all", "auto", True)
    forward = stand_in.launches
    ops.time_split.adjoint(backends.select("auto", state.device), network, states, state, states, None, True)
    assert (forward, stand_in.launches - forward) == (3, 2 * 3)  # Triton packs in a launch of its own.


def test_the_kernels_run_the_pieces(monkeypatch, memory_watch):
    monkeypatch.setattr(shapes, "most_pieces", lambda *_: 3)
    monkeypatch.setattr(backends, "_failure", lambda *_: None)
    operands = example([0] * 4, batch=1, steps=5)._replace(
        network=diagonal(2, 4, dtype=torch.float64).network()
    )
    router = backends.select("triton", DEVICE)
    for function in ("recurrence", "adjoint"):
        arguments = moved(operands.arguments(function), DEVICE, torch.float64)
        actual = getattr(ops.time_split, function)(router, *arguments)
        assert_close(
            moved(tuple(actual), "cpu", torch.float64),
            getattr(reference, function)(*operands.arguments(function)),
        )
