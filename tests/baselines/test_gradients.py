"""BPTT and RTRL against autograd on `forward`."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.baselines.cases import KINDS, assert_close, gradient, gradients_of_fit, noise, scrambled, weights
from torch_esn.baselines import LSTM, RNN
from torch_esn.baselines.windows import minibatches
from torch_esn.data.reader import Reader


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loop", ["open", "forced", "free"])
@pytest.mark.parametrize(("method", "window"), [("rtrl", 1), ("bptt", None)])
def test_summed_gradient_equals_autograd(kind, loop, method, window, device):
    model = scrambled(kind, 2, 3, 2, num_layers=2, feedback=loop != "open", include_input=True, device=device)
    input, target = noise(3, 12, 2).to(device), noise(3, 12, 2, seed=1).to(device)
    weight, lengths = noise(3, 12, 2, seed=2).abs().to(device), torch.tensor([12, 7, 9], device=device)
    steps = torch.arange(12, device=device)
    counted = ((steps >= 2) & (steps < lengths[:, None]))[..., None]
    output, _ = model(input, lengths=lengths, teacher=target if loop == "forced" else None)
    expected = gradient((counted * weight * (output - target) ** 2).sum() / (2 * counted.sum()), model)

    data = {"washout": 2, "lengths": lengths, "sample_weight": weight, "teacher_forcing": loop != "free"}
    updates = gradients_of_fit(model, input, target, method=method, window=window, **data)
    assert len(updates) == (10 if window else 1)
    assert_close(updates.mean(0), expected)


@pytest.mark.parametrize("activation", ["tanh", "relu", "identity"])
def test_rtrl_has_the_exact_gradient_of_every_step_in_the_tutorials_network(activation):
    form = {"feedback": True, "include_input": True, "bias": False, "output_activation": "tanh"}
    model = scrambled(RNN, 1, 4, 1, activation=activation, **form)
    input, target = noise(8, 1), noise(8, 1, seed=1).tanh()
    expected = [gradient((model(input)[0][step] - target[step]).square().sum(), model) for step in range(8)]
    actual = gradients_of_fit(model, input, target, method="rtrl", teacher_forcing=False)
    assert_close(actual, torch.stack(expected))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("steps", [40, 300])  # The second is long enough to be cut into pieces.
def test_a_full_window_is_full_bptt(kind, steps):
    data = noise(2, steps, 1), noise(2, steps, 1, seed=1)
    full, covering, shorter = (
        weights(scrambled(kind, 1, 4, 1).fit(*data, window=window, epochs=2))
        for window in (None, steps, steps - 1)
    )
    assert torch.equal(full, covering)
    assert not torch.allclose(full, shorter)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("chunk_size", [None, 7])
def test_truncated_bptt_carries_the_state_but_not_the_gradient(kind, chunk_size):
    model, input, target = scrambled(kind, 1, 4, 1), noise(15, 1), noise(15, 1, seed=1)
    expected, state = [], None
    for stretch, wanted in zip(input.split(5), target.split(5), strict=True):
        output, state = model(stretch, state)
        expected.append(gradient((output - wanted).square().mean(), model))
        state = state.detach()
    assert_close(
        gradients_of_fit(model, input, target, window=5, chunk_size=chunk_size), torch.stack(expected)
    )


def test_rtrl_stays_exact_across_the_ragged_items_of_a_stream():
    model, input, target = scrambled(LSTM, 1, 3, 1), noise(2, 8, 1), noise(2, 8, 1, seed=1)
    expected = gradient((model(input)[0] - target)[:, 4:].square().sum(), model)
    # The second sequence pauses for two steps in the first item, whose steps all have weight 0.
    first = [[tensor[0, :4], tensor[1, :2]] for tensor in (input, target, torch.zeros(2, 8, 1))]
    rest = [[tensor[0, 4:], tensor[1, 2:]] for tensor in (input, target, (torch.arange(8) >= 4).expand(2, 8))]
    loader = [(*first[:2], None, first[2]), (*rest[:2], None, rest[2])]
    actual = gradients_of_fit(model, loader, method="rtrl", window=None, continuous=True)
    assert_close(10 * actual[0], expected)


def test_pieces_of_a_long_sequence_give_the_gradient_of_the_whole():
    model, input, target = scrambled(RNN, 1, 3, 1), noise(500, 1), noise(500, 1, seed=1)
    expected = gradient((model(input)[0] - target)[50:].square().mean(), model)
    updates = gradients_of_fit(model, input, target, washout=50, method="rtrl", batch_size=3)
    assert len(updates) == 150
    assert_close(updates.mean(0), expected)


@given(
    sequences=st.lists(st.tuples(st.integers(0, 900), st.integers(0, 150)), min_size=1, max_size=5),
    size=st.integers(1, 9),
    shortest=st.integers(1, 400),
)
def test_minibatches_count_every_step_once(sequences, size, shortest):
    lengths, washout = map(np.array, zip(*sequences, strict=True))
    labels = np.arange(len(lengths) * 900).reshape(-1, 900, 1)
    batch = Reader(1, 1).pairs(labels, labels, lengths, washout=washout)
    counted = []
    for minibatch in minibatches(batch, size, np.random.default_rng(0), shortest):
        assert len(minibatch.input) <= size
        for piece, skipped in zip(minibatch.target.items, minibatch.washout, strict=True):
            counted += piece[skipped:, 0].tolist()
            assert piece[0, 0] % 900 == 0 or (size > 1 and skipped >= 32 and len(piece) - skipped >= shortest)
    expected = [labels[index, skipped:length, 0] for index, (length, skipped) in enumerate(sequences)]
    assert sorted(counted) == np.concatenate(expected).tolist()


def test_clip_and_schedule_set_the_size_of_a_step():
    model, data = scrambled(RNN, 1, 4, 1), (noise(20, 1), 100 * noise(20, 1, seed=1))
    before, asked = weights(model), []
    optimizer = torch.optim.SGD(model.parameters(), lr=0.5)
    options = {"optimizer": optimizer, "clip": 0.01, "warm_start": True}
    model.fit(*data, epochs=1, schedule=lambda done: 0.2, **options)
    assert (weights(model) - before).norm().item() == pytest.approx(0.5 * 0.01 * 0.2, rel=1e-5)
    model.fit(*data, epochs=4, schedule=lambda done: asked.append(done) or 1, **options)
    assert asked == [0, 0.25, 0.5, 0.75]
    assert optimizer.param_groups[0]["lr"] == 0.5
