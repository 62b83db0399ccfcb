"""The C++ kernels, on every instruction set of this CPU, against the reference and `torch.nn.RNN`."""

import platform
from pathlib import Path

import numpy as np
import pytest
import scipy.special
import torch

from tests.kernels.cases import (
    KERNELS,
    TOLERANCE,
    assert_close,
    assert_matches_reference,
    dense_weight,
    make_network,
    make_operands,
    threads,
    uniform,
    widened,
)
from torch_esn_kernels import ACTIVATIONS, cpu, recurrence, reference

# The kernels choose a product from the sizes: (units, pattern, batch, steps, threads) that lead to each.
PATHS = {
    "one unit": (1, "even", 2, 5, 1),
    "no weights": (19, "empty", 3, 4, 1),
    "one step": (203, "uneven", 2, 1, 1),
    "one dense step": (67, "full", 1, 1, 1),
    "gathers": (203, "even", 1, 41, 1),
    "uneven gathers": (333, "uneven", 1, 41, 1),
    "gathers with a hub": (131, "hub", 1, 41, 1),
    "three sequences": (203, "even", 3, 19, 1),
    "few lanes": (203, "even", 4, 19, 1),
    "narrow lanes": (203, "uneven", 7, 19, 1),
    "lanes with a hub": (131, "hub", 15, 11, 1),
    "wide lanes": (203, "even", 31, 7, 1),
    "many groups": (173, "uneven", 101, 5, 1),
    "dense": (131, "full", 1, 41, 1),
    "dense batch": (131, "full", 53, 5, 1),
    "half filled": (77, "half", 5, 13, 1),
    "threads share sequences": (203, "even", 67, 23, 3),
    "threads share dense sequences": (131, "full", 101, 7, 2),
    "threads share a step": (5003, "even", 1, 7, 2),
    "threads share a step of gathers": (2003, "even", 1, 41, 3),
    "threads share a step of lanes": (2003, "even", 5, 13, 2),
    "threads share a dense step": (515, "full", 2, 23, 2),
}

each_dtype = pytest.mark.parametrize("dtype", TOLERANCE, ids=str)


def each_instruction_set():
    """For tests whose expected values cost more than the kernels do."""
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name):
            yield name


def test_the_extension_offers_what_this_cpu_has():
    assert cpu.unavailable(torch.device("cpu")) is None
    assert cpu.instruction_sets()[-1] == "portable"
    if (platform.system(), platform.machine()) == ("Linux", "x86_64"):
        flags = set(Path("/proc/cpuinfo").read_text().split())
        assert ("avx2" in cpu.instruction_sets()) == ({"avx2", "fma"} <= flags)
        assert ("avx512" in cpu.instruction_sets()) == ("avx512f" in flags)


@each_dtype
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("path", PATHS)
def test_every_path_matches_the_reference(path, kernel, dtype):
    units, pattern, batch, steps, count = PATHS[path]
    for extras in (False, True):
        network = make_network(units, 3 if extras else 1, pattern=pattern, dtype=dtype)
        operands = make_operands(kernel, network, batch, steps, extras=extras)
        expected = getattr(reference, kernel)(*map(widened, operands))
        for _ in each_instruction_set():
            with threads(count):
                assert_close(getattr(cpu, kernel)(*operands), expected)


@each_dtype
@pytest.mark.parametrize("size", [1, 1e-4])
@pytest.mark.parametrize("path", [path for path, (units, *_) in PATHS.items() if units < 1000])
def test_states_and_gradients_match_nn_rnn(path, size, dtype):
    units, pattern, batch, steps, count = PATHS[path]
    network = make_network(units, 2, pattern=pattern, dtype=dtype)
    network = network._replace(bias=size * network.bias, retain=0 * network.gain, gain=network.gain**0)
    input, state = size * uniform(batch, steps, 2, dtype=dtype), size * uniform(batch, units, dtype=dtype)
    probes = uniform(batch, steps, units, dtype=dtype), uniform(batch, units, dtype=dtype)

    rnn, wide = torch.nn.RNN(2, units, batch_first=True, dtype=torch.float64), widened(network)
    weights = wide.input_weight, dense_weight(wide), wide.bias, 0 * wide.bias
    rnn.load_state_dict(dict(zip(rnn.state_dict(), weights, strict=True)))
    leaves = [tensor.requires_grad_() for tensor in (input, state, *network[2:5])]
    states, last = rnn(input.double(), state.double()[None])
    sources = input, state, rnn.weight_hh_l0, rnn.weight_ih_l0, rnn.bias_ih_l0
    expected = list(torch.autograd.grad((states, last[0]), sources, tuple(map(widened, probes))))
    expected[2] = expected[2][network.rows(), network.columns]

    for _ in each_instruction_set():
        with threads(count):
            results = recurrence(network, input, state, backend="cpu")
            assert_close(results, (states, last[0]))
            assert_close(torch.autograd.grad(results, leaves, probes), tuple(expected))


@each_dtype
@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("kernel", ["recurrence", "adjoint", "generate"])
def test_activations(instruction_set, kernel, activation, dtype):
    network, *operands = make_operands(kernel, make_network(71, activation=activation, dtype=dtype), 5, 7)
    if kernel == "generate":
        operands[0] = operands[0]._replace(activation=activation)
    assert_matches_reference(cpu, kernel, network, *operands)


def activated(points, activation):
    network = make_network(len(points), 0, pattern="empty", activation=activation, dtype=points.dtype)
    input, state = points.new_zeros(1, 1, 0), points.new_zeros(1, len(points))
    return cpu.recurrence(network._replace(bias=points), input, state, keep="all").activated[0, 0].numpy()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 5e-7), (torch.float64, 1e-15)], ids=str)
@pytest.mark.parametrize(("activation", "exact"), [("tanh", np.tanh), ("sigmoid", scipy.special.expit)])
def test_activations_are_accurate_relative_to_their_value(
    instruction_set, activation, exact, dtype, tolerance
):
    sizes = torch.cat([torch.logspace(-30, 1.9, 20_001), 12 * torch.rand(50_000, dtype=torch.float64)])
    points = torch.cat([sizes, -sizes]).to(dtype)
    values = activated(points, activation)
    np.testing.assert_allclose(values, exact(points.double().numpy()), rtol=tolerance, atol=0)
    assert np.abs(values).max() <= 1


@each_dtype
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_activations_at_the_extremes(instruction_set, activation, dtype):
    sizes = torch.tensor(
        [0, 800, 1e10, 1e20, 1e38, torch.finfo(dtype).max, torch.inf, torch.nan], dtype=dtype
    )
    points = torch.cat([sizes, -sizes])
    np.testing.assert_array_equal(activated(points, activation), ACTIVATIONS[activation](points))


@pytest.mark.parametrize("path", PATHS)
def test_nan_stays_in_its_own_sequence(instruction_set, path):
    units, pattern, batch, steps, count = PATHS[path]
    network = make_network(units, pattern=pattern, dtype=torch.float32)
    _, input, state, *_ = make_operands("recurrence", network, batch, steps, extras=False)
    with threads(count):
        clean = cpu.recurrence(network, input, state).states
        input[-1, steps // 2] = torch.nan
        states = cpu.recurrence(network, input, state).states
    clean[-1, steps // 2 :] = torch.nan
    torch.testing.assert_close(states, clean, rtol=0, atol=0, equal_nan=True)


def test_keeping_the_final_state_alone(instruction_set):
    *operands, _ = make_operands("recurrence", make_network(37), batch=5, steps=9)
    assert assert_matches_reference(cpu, "recurrence", *operands, "final").states.shape == (5, 0, 37)


def test_a_long_weight_gradient_keeps_its_digits(instruction_set):
    network = make_network(50, pattern="uneven", dtype=torch.float32)
    grad_drive, states = 0.5 + 0.1 * torch.rand(2, 1, 1, 50)
    steps = (1, 200_000, 50)
    actual = cpu.weight_gradient(network, grad_drive.expand(steps), states.expand(steps), states[0])
    assert_close(actual, 200_000 * grad_drive[0, 0, network.rows()].double() * states[0, 0, network.columns])


def test_the_floating_point_mode_is_restored(instruction_set):
    cpu.recurrence(*make_operands("recurrence", make_network(37), batch=1, steps=3))
    assert (torch.tensor(1e-30) * 1e-10).item() > 0
