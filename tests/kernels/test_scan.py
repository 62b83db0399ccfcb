"""A linear layer splits over time by a scan, forward and backward, on a CPU and on the stand-in for a GPU."""

import numpy as np
import pytest
import torch
from scipy import signal

from tests.kernels.cases import (
    assert_close,
    make_network,
    make_operands,
    threads,
    uniform,
    widened,
    with_carry,
)
from torch_esn import Reservoir
from torch_esn.reservoirs import cycle, diagonal, legendre, residual
from torch_esn_kernels import cpu, reference, scan, time_split

F64 = {"dtype": torch.float64, "seed": 0}
STEPS = 20_001
# None of them forgets within a piece.
LAYERS = {
    "diagonal": lambda **options: diagonal(1, 201, modulus=(0.9999, 1), **F64, **options),
    "legendre": lambda **options: legendre(1, 48, window=30_000, **F64, **options),
    "no carry": lambda **options: cycle(
        1, 100, spectral_radius=0.9999, activation="identity", **F64, **options
    ),
    "both matrices": lambda **options: residual(
        1, 60, alpha=0.9999, beta=1e-5, activation="identity", **F64, **options
    ),
}


@pytest.fixture
def scans(monkeypatch):
    """Whether each scan that was prepared was sound."""
    made, of = [], scan.Scan.of

    def counting(*arguments):
        result = of(*arguments)
        made.append(bool(result.sound))
        return result

    monkeypatch.setattr(scan.Scan, "of", counting)
    monkeypatch.setattr(cpu, "vector_bytes", lambda: 64)
    with threads(2):
        yield made


def outputs_and_gradients(layer, input, state, lengths):
    leaves = [tensor.clone().requires_grad_() for tensor in (input, state)]
    results = layer(*leaves, lengths=lengths)
    loss = results[0].sin().sum() + 100 * results[1].sum()
    return *results, *torch.autograd.grad(loss, [*leaves, *layer.parameters()])


@pytest.mark.parametrize("name", LAYERS)
def test_it_gives_the_run_in_order(name, scans, monkeypatch):
    monkeypatch.setattr(time_split, "_best_count", lambda *_, **__: 23)  # as if there were many threads
    split, plain = (LAYERS[name](split_time=flag, trainable="leak_rate") for flag in (True, False))
    operands = 0.01 * uniform(1, STEPS, 1), uniform(1, split.hidden_size), None
    # The errors of the run in order add up over its whole memory.
    assert_close(outputs_and_gradients(split, *operands), outputs_and_gradients(plain, *operands), 1e-10)
    assert scans == [True, True]


def test_float32_is_as_near_to_the_truth_as_in_order(scans):
    layer, input = diagonal(1, 200, modulus=(0.9999, 1), seed=0), uniform(100_000, 1).float()
    network = widened(layer.network())
    drive = (network.gain * network.input_weight[:, 0]).numpy().view(complex)[7] * input[
        :, 0
    ].double().numpy()
    pole = complex(network.values[28], network.values[30])
    truth = torch.from_numpy(signal.lfilter([1], [1, -pole], drive)[:, None].view(float))
    scanned = (layer(input)[0][:, 14:16] - truth).abs().max()
    layer.split_time = False
    assert scans == [True] and scanned < 2 * (layer(input)[0][:, 14:16] - truth).abs().max() < 1e-4


@pytest.mark.parametrize("count", [2, 7, 8, 9])
@pytest.mark.parametrize("carries", [False, True])
def test_pieces_with_lengths_drive_and_jitter_match_the_reference(count, carries):
    network = make_network(11, 2, activation="identity")
    network = with_carry(network, "uneven") if carries else network
    operands = make_operands("recurrence", network, batch=4, steps=24)[1:-1]
    exact = scan.Scan.of(network, 11, -(-24 // count), count)
    pieces = time_split._Pieces(cpu, network, time_split._Run(*operands), count, "all", exact)
    assert_close(tuple(pieces.joined()), tuple(reference.recurrence(network, *operands, "all")))

    _, grad_states, grad_final, activated, lengths, _ = make_operands("adjoint", network, batch=4, steps=24)
    expected = reference.adjoint(network, grad_states, grad_final, activated, lengths, True)
    for block in (11, 3):  # The second is wrong, so that the pass in order must take over.
        actual = scan.adjoint(cpu, network, block, count, grad_states, grad_final, lengths, True)
        assert_close(tuple(actual), tuple(expected))


def test_a_layer_that_explodes_runs_in_order(scans):
    growing = Reservoir.from_weights(
        np.zeros((200, 200)), np.ones((200, 1)), carry=2 * np.eye(200), activation="identity"
    )
    input = torch.zeros(STEPS, 1, dtype=torch.float64)
    input[-2] = 1
    assert growing(input)[0][-3:, 0].tolist() == [0, 1, 2] and scans == [False]


def test_nan_spreads_forward_alone(scans):
    input = uniform(STEPS, 1)
    input[12_345] = torch.nan
    output = LAYERS["diagonal"]()(input)[0]
    assert scans and output[:12_345].isfinite().all() and output[12_345:].isnan().all()


def test_a_damaged_index_is_still_refused(scans):
    layer = LAYERS["diagonal"]()
    layer.carry.columns[5] = 2**31 - 1
    with pytest.raises(ValueError, match="columns must"):
        layer(uniform(STEPS, 1))
