"""The pooled runs, against loops in NumPy. test_sanitizer.py runs those of the extension too."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._pytree import tree_map_only

from tests.kernels.cases import (
    TOLERANCE,
    assert_close,
    dense_weight,
    make_network,
    make_operands,
    threads,
    uniform,
    widened,
)
from tests.kernels.test_cpu import PATHS, each_dtype, each_instruction_set
from tests.kernels.test_properties import LAYOUTS, draw_operands, near, with_gaps
from torch_esn_kernels import cpu, pooling, pooling_ops
from torch_esn_kernels.self_check import bank_example, moved


def plain_member(members, index, sequence):
    """One member's states, in its own direction."""
    sources, weight, input_weight, bias, channels, timing = (part[index].numpy() for part in members[:-1])
    dilation, *lags, backward, window = timing
    raw = sequence[:: -1 if backward else 1, channels]
    signal = np.array([raw[: step + 1][-window:].mean(0) for step in range(len(raw))])
    for lag in filter(None, lags):
        signal = signal - signal[np.maximum(np.arange(len(signal)) - lag, 0)]
    states = np.zeros((len(signal), 16))
    for step, row in enumerate(signal):
        earlier = states[step - dilation] if step >= dilation else np.zeros(16)
        states[step] = np.tanh((weight * earlier[sources]).sum(1) + input_weight @ row + bias)
    return states


def plain_statistics(values, threshold):
    if not len(values):
        return [0.0] * 4
    above = values > threshold
    runs = "".join("x" if flag else " " for flag in above).split()
    excess = (values[above] - threshold).mean() if runs else 0
    return [above.mean(), excess, len(runs) / len(values), values.max()]


@pytest.mark.parametrize("backend", [pooling, cpu])
def test_a_bank_matches_plain_loops(backend):
    members, input, lengths, thresholds, probes = bank_example(8, 5, 70)
    lengths[1:4] = torch.tensor([0, 1, 33])
    statistics, samples = backend.pooled_bank(members, input, lengths, thresholds, probes)
    for case, length in enumerate(lengths.tolist()):
        states = [plain_member(members, index, input[case, :length].numpy()) for index in range(8)]
        expected = map(plain_statistics, np.hstack(states).T, thresholds.numpy())
        np.testing.assert_allclose(statistics[case].T, list(expected), atol=1e-12, rtol=0)
        steps = probes[case].tolist()
        probed = [x[step] if 0 <= step < length else [0] * 16 for x, step in zip(states, steps, strict=True)]
        np.testing.assert_allclose(samples[case], np.hstack(probed), atol=1e-12, rtol=0)
    assert samples.any()


@pytest.mark.parametrize("backend", [pooling, cpu])
def test_sums_match_a_plain_loop(backend):
    network, input, state, *_ = make_operands("recurrence", make_network(21, 2), 1, 600, extras=False)
    weights, x, expected = uniform(1, 3, 600), state[0].numpy(), 0
    matrix, input_weight, bias, retain, gain = (
        part.numpy()
        for part in (dense_weight(network), network.input_weight, network.bias, network.retain, network.gain)
    )
    for row, factors in zip(input[0].numpy(), weights[0].mT.numpy(), strict=True):
        x = retain * x + gain * np.tanh(matrix @ x + input_weight @ row + bias)
        expected = expected + np.outer(factors, x)
    actual = backend.pooled_sums(network, input, state, None, weights)
    assert_close(actual, (torch.tensor(expected)[None], torch.tensor(x)[None]))


@each_dtype
@pytest.mark.parametrize("path", PATHS)
def test_sums_on_every_path(path, dtype):
    units, pattern, batch, steps, count = PATHS[path]
    network = make_network(units, 3, pattern=pattern, dtype=dtype)
    operands = *make_operands("recurrence", network, batch, steps)[:4], uniform(batch, 2, steps, dtype=dtype)
    expected = pooling.pooled_sums(*map(widened, operands))
    for _ in each_instruction_set():
        with threads(count):
            assert_close(cpu.pooled_sums(*operands), expected)


@pytest.mark.parametrize("batch", [1, 16])
def test_a_long_sum_keeps_its_digits(batch):
    network, steps = make_network(5, dtype=torch.float32, radius=0.3), 100_000
    input, weights = torch.ones(batch, steps, 1), torch.full((batch, 1, steps), 1 / steps)
    rest = cpu.recurrence(network, input[:, :200], torch.zeros(batch, 5)).final
    assert_close(cpu.pooled_sums(network, input, rest, None, weights)[0][:, 0], rest.double())


@given(data=st.data())
def test_the_extension_sums_any_shape_and_strides(data):
    network, input, state, lengths, *_ = draw_operands(data, "recurrence")
    weights = uniform(len(input), data.draw(st.integers(0, 3)), input.shape[1], dtype=input.dtype).relu()
    operands = tree_map_only(
        torch.Tensor,
        lambda tensor: data.draw(st.sampled_from(LAYOUTS))(tensor),
        (network, input.nan_to_num(), state, lengths, weights),
    )
    with threads(data.draw(st.integers(1, 3))):
        actual = pooling_ops.pooled_sums(*operands, backend="cpu")
    for result, exact in zip(actual, pooling.pooled_sums(*map(widened, operands)), strict=True):
        tolerance = TOLERANCE[input.dtype]
        torch.testing.assert_close(result.double(), exact, rtol=tolerance, atol=tolerance)


@given(data=st.data())
def test_the_extension_pools_a_bank_of_any_shape_and_strides(data):
    count, channels, reads = (data.draw(st.integers(1, most)) for most in (9, 4, 3))
    batch, steps = data.draw(st.integers(0, 3) | near(8, 16)), data.draw(st.integers(0, 3) | near(32, 41, 96))
    members, input, _, thresholds, probes = bank_example(count, batch, steps, channels, reads)
    lengths = torch.randint(steps + 1, (batch,))
    input = input.masked_fill((torch.arange(steps) >= lengths[:, None])[..., None], torch.nan)
    operands = members, input, lengths, thresholds, data.draw(st.sampled_from([probes, None]))
    laid_out = tree_map_only(torch.Tensor, data.draw(st.sampled_from([torch.clone, with_gaps])), operands)
    instruction_set = data.draw(st.sampled_from(cpu.instruction_sets()))
    with cpu.use_instruction_set(instruction_set), threads(data.draw(st.integers(1, 3))):
        actual = pooling_ops.pooled_bank(*laid_out, backend="cpu")
    assert_close(actual, pooling.pooled_bank(*operands))


def test_a_bank_in_float32(instruction_set):
    operands = bank_example(8, 19, 12)
    assert_close(cpu.pooled_bank(*moved(operands, "cpu", torch.float32)), pooling.pooled_bank(*operands))


def test_a_moving_average_forgets_a_spike():
    members, input, _, thresholds, probes = moved(bank_example(4, 1, 3000), "cpu", torch.float32)
    lengths, probes = torch.tensor([3000]), torch.full_like(probes, 2500)
    clean = cpu.pooled_bank(members, input, lengths, thresholds, probes)[1]
    input[0, 1500] = 1e6
    assert_close(cpu.pooled_bank(members, input, lengths, thresholds, probes)[1], clean.double())


def test_neither_threads_nor_neighbours_change_a_bit():
    members, input, lengths, thresholds, _ = moved(bank_example(24, 37, 150), "cpu", torch.float32)
    alone = torch.cat([cpu.pooled_bank(members, input[[i]], lengths[[i]], thresholds)[0] for i in range(37)])
    for count in (1, 2, 5):
        with threads(count):
            assert torch.equal(cpu.pooled_bank(members, input, lengths, thresholds)[0], alone)


@pytest.mark.parametrize("backend", [pooling, cpu])
def test_nan_shows_in_its_own_sequence(backend):
    members, input, lengths, thresholds, _ = bank_example(4, 3, 50, channels=1, reads=1)
    input[1, 20] = torch.nan
    spoilt = backend.pooled_bank(members, input, lengths, thresholds)[0].isnan()
    assert spoilt[1, [1, 3]].all() and not spoilt[[0, 2]].any()


BANK_DAMAGE = [
    *(("sources", (1, 15, 1), value) for value in (-1, 16, 2**31 - 1)),
    *(("channels", (1, 1), value) for value in (-1, 3)),
    *(("timing", (1, column), value) for column in (0, 4) for value in (0, 42, -(2**31))),
    *(("timing", (1, column), value) for column in (1, 2, 3) for value in (-1, 2**31 - 1)),
]


@pytest.mark.parametrize(("name", "place", "value"), BANK_DAMAGE)
def test_the_extension_refuses_a_damaged_bank(name, place, value):
    members, *operands = bank_example(2, 3, 5)
    getattr(members, name)[place] = value
    for backend in (cpu, pooling):
        with pytest.raises(ValueError, match="a bank's"):
            backend.pooled_bank(members, *operands)


@pytest.mark.parametrize("length", [-1, 6, 2**32 + 1])
def test_the_extension_refuses_lengths_out_of_range(length):
    (members, input, lengths, *rest), network = bank_example(2, 3, 5), make_network(7, 3)
    lengths[1] = length
    with pytest.raises(ValueError, match=r"lengths must lie in \[0, 5\]"):
        cpu.pooled_bank(members, input, lengths, *rest)
    with pytest.raises(ValueError, match=r"lengths must lie in \[0, 5\]"):
        cpu.pooled_sums(network, input, uniform(3, 7), lengths, uniform(3, 1, 5))


@pytest.mark.parametrize("spoil", [lambda tensor: tensor[1:], lambda tensor: tensor.half()])
def test_the_ops_refuse_any_operand_that_does_not_fit(spoil):
    members, *rest = bank_example(2, 3, 5)
    flat = [*members, *rest]
    for index in (index for index, operand in enumerate(flat) if torch.is_tensor(operand)):
        spoilt = [*flat[:index], spoil(flat[index]), *flat[index + 1 :]]
        with pytest.raises((ValueError, TypeError), match="must"):
            pooling_ops.pooled_bank(pooling.Members(*spoilt[: len(members)]), *spoilt[len(members) :])
    network, operands = make_network(7, 3), [rest[0], uniform(3, 7), rest[1], uniform(3, 1, 5)]
    for index, operand in enumerate(operands):
        with pytest.raises((ValueError, TypeError), match="must"):
            pooling_ops.pooled_sums(network, *operands[:index], spoil(operand), *operands[index + 1 :])
