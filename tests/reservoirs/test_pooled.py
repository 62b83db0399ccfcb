"""Banks, poolings, and the two as one module."""

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pack_sequence
from torch.testing import assert_close

import torch_esn
from tests.kernels.test_pooling import plain_member, plain_statistics
from torch_esn import (
    Bank,
    Bidirectional,
    LastPool,
    MeanPool,
    Pooled,
    Reservoir,
    SequenceClassifier,
    ThresholdPool,
)
from torch_esn_kernels import pooling_ops

EXACT = {"rtol": 1e-10, "atol": 1e-11}
LENGTHS = [40, 17, 0, 1, 33]
# Each pair, and whether a kernel does both.
PAIRS = {
    "bank": (lambda: (Bank(2, 256, max_dilation=9), ThresholdPool(256)), True),
    "mean": (lambda: (Reservoir(2, 21, leak_rate=0.4), MeanPool(3, emphasis=1.0)), True),
    "last": (lambda: (Reservoir(2, 21), LastPool(2)), True),
    "bank's mean": (lambda: (Bank(2, 32), MeanPool()), False),
    "thresholds": (lambda: (Reservoir(2, 21), ThresholdPool(21)), False),
    "own activation": (lambda: (Reservoir(2, 21, activation=torch.nn.Softsign()), MeanPool()), False),
    "bidirectional": (lambda: (Bidirectional(Reservoir(2, 7)), LastPool()), False),
}
each_pair = pytest.mark.parametrize("pair", PAIRS)


@pytest.fixture
def input(device):
    walks = torch.randn(5, 40, 2, dtype=torch.float64).cumsum(1) / 4
    return walks.masked_fill((torch.arange(40) >= torch.tensor(LENGTHS)[:, None])[..., None], torch.nan).to(
        device
    )


@pytest.fixture
def kernel_calls(monkeypatch):
    calls = []
    for name in ("pooled_sums", "pooled_bank"):
        op = getattr(pooling_ops, name)
        monkeypatch.setattr(pooling_ops, name, lambda *given, op=op: calls.append(op) or op(*given))
    return calls


def calibrated(pair, input):
    return Pooled(*PAIRS[pair][0]()).to(input).calibrate(input, lengths=LENGTHS)


def test_a_bank_follows_its_equation(input):
    bank = Bank(2, 256, max_dilation=9, seed=0).to(input).calibrate(input, lengths=LENGTHS)
    states, members = bank(input, lengths=LENGTHS)[0][1, :17].cpu(), bank.cpu().members()
    for index, backward in enumerate(members.timing[:, 3]):
        expected = plain_member(members, index, input[1, :17].cpu().numpy())[:: -1 if backward else 1]
        np.testing.assert_allclose(states[:, 16 * index : 16 * index + 16], expected, atol=1e-12)


def test_a_bank_spans_its_time_scales_and_reads_every_channel():
    bank = Bank(30, 1024, max_dilation=50, seed=0)
    dilations = bank.timing[:, 0]
    assert dilations.min() == 1 and 40 < dilations.max() <= 50 and dilations.median() < 10
    assert set(bank.channels[bank.input_weight.abs().sum(1) > 0].tolist()) == set(range(30))
    weight = torch.zeros(64, 16, 16).scatter_(2, bank.sources.long(), bank.weight)
    singular = torch.linalg.svdvals(weight)
    assert_close(singular[:, 0], singular[:, -1])
    assert singular.max() < 1


def test_calibration_undoes_units_and_offsets(input):
    other = input * input.new_tensor([1000, 0.001]) + input.new_tensor([50, -0.002])
    first, second = (
        Pooled(Bank(2, 128, seed=0), ThresholdPool(128, seed=0)).to(one).calibrate(one, lengths=LENGTHS)
        for one in (input, other)
    )
    assert_close(first(input, lengths=LENGTHS), second(other, lengths=LENGTHS), rtol=0, atol=1e-8)


def test_threshold_statistics_match_plain_ones(input):
    pool = ThresholdPool(2).to(input).calibrate(input, lengths=LENGTHS)
    for row, sequence, length in zip(pool(input, lengths=LENGTHS).cpu(), input.cpu(), LENGTHS, strict=True):
        expected = map(plain_statistics, sequence[:length].numpy().T, pool.thresholds.tolist())
        np.testing.assert_allclose(row.view(4, 2).T, list(expected), atol=1e-12)


def test_thresholds_are_spread_over_the_quantiles():
    noise = 5 + torch.randn(4, 200, 500)
    shares = ThresholdPool(500).calibrate(noise)(noise)[:, :500].mean(0)
    assert_close(
        shares.quantile(torch.tensor([0.2, 0.5, 0.8])), torch.tensor([0.2, 0.5, 0.8]), atol=0.08, rtol=0
    )


@each_pair
def test_equals_the_layer_and_then_the_pool(pair, input, kernel_calls):
    pooled = calibrated(pair, input)
    expected = pooled.pool(pooled.layer(input, lengths=LENGTHS)[0], lengths=LENGTHS)
    kernel_calls.clear()
    assert_close(pooled(input, lengths=LENGTHS), expected, **EXACT)
    assert len(kernel_calls) == PAIRS[pair][1]
    assert_close(pooled(input[0]), expected[0], **EXACT)
    assert_close(pooled(pack_sequence([input[1, :17], input[0]], False)), expected[[1, 0]], **EXACT)
    assert not expected[2].any()


@each_pair
def test_gradients_reach_the_input(pair, input):
    pooled, short = calibrated(pair, input), input[:2, :4].clone().requires_grad_()
    assert torch.autograd.gradcheck(pooled, short, fast_mode=True)


@pytest.mark.parametrize("pair", ["bank", "mean"])
@pytest.mark.parametrize("part", ["layer", "pool"])
def test_a_hook_is_never_skipped(pair, part, input):
    pooled, seen = calibrated(pair, input), []
    getattr(pooled, part).register_forward_hook(lambda *_: seen.append(1))
    pooled(input[0])
    assert seen == [1]


def test_time_may_come_first(input):
    first, second = (
        Pooled(Bank(2, 64, batch_first=flag, seed=0), ThresholdPool(64, seed=0)).to(input)
        for flag in (True, False)
    )
    turned = input.transpose(0, 1)
    expected = first.calibrate(input, lengths=LENGTHS)(input, lengths=LENGTHS)
    assert_close(second.calibrate(turned, lengths=LENGTHS)(turned, lengths=LENGTHS), expected, **EXACT)


@pytest.mark.parametrize("pair", ["bank", "mean", "thresholds"])
def test_a_file_keeps_the_calibration(pair, input, tmp_path):
    pooled = calibrated(pair, input)
    torch_esn.save(pooled, tmp_path / "pooled")
    assert torch.equal(torch_esn.load(tmp_path / "pooled").to(input.device)(input[0]), pooled(input[0]))


def test_a_damaged_bank_is_not_loaded():
    bank = Bank(2, 32)
    with pytest.raises(ValueError, match="a bank's sources"):
        bank.load_state_dict(bank.state_dict() | {"channels": bank.channels + 2})
    assert bank.channels.max() == 1


def test_misuse_is_named():
    with pytest.raises(ValueError, match="multiple of 16, got 100"):
        Bank(2, 100)
    with pytest.raises(ValueError, match="32 outputs, got 16"):
        Pooled(Bank(2, 32), ThresholdPool(16))
    with pytest.raises(TypeError, match="a Layer and a pooling"):
        Pooled(MeanPool(), Bank(2, 32))
    with pytest.raises(ValueError, match="must be finite"):
        Bank(1, 16).calibrate(torch.full((9, 1), torch.nan))


@pytest.mark.parametrize("include_input", [False, True])
def test_a_sequence_classifier_pools_in_the_kernel(include_input, kernel_calls):
    sequences, labels = torch.randn(12, 30, 2, dtype=torch.float64), torch.arange(12) % 3
    fused, plain = (
        SequenceClassifier(
            Reservoir(2, 20, seed=0, dtype=torch.float64),
            3,
            segments=2,
            alpha=0.1,
            include_input=include_input,
        )
        for _ in range(2)
    )
    plain.reservoir.register_forward_hook(lambda *_: None)
    expected = plain.fit(sequences, labels)(sequences)
    assert not kernel_calls
    assert_close(fused.fit(sequences, labels, chunk_size=7)(sequences), expected, rtol=1e-8, atol=1e-9)
    assert kernel_calls
