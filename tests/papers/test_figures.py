"""The main rows of docs/results.md on its first seeds, with the settings that the search stored."""

import numpy as np
import pytest

from examples.papers import real_data, search
from examples.papers.__main__ import EXPERIMENTS
from examples.papers.common import TEST_SEEDS
from torch_esn import ESN, Reservoir, datasets, forecast_pairs, last_backend
from torch_esn.metrics import horizon_error, nmse


def figures(name, seeds=5, tuned=False):
    """(seeds, figures), all from the C++ kernel."""
    values = search.measure(EXPERIMENTS[name], TEST_SEEDS[:seeds], search.stored()[name] if tuned else {})
    assert last_backend() == "cpu"
    return values


@pytest.mark.parametrize(
    ("name", "published"),
    [("sine", 5.6e-12), ("sin7", 3.7e-15), ("sin7-generator", 2.6e-8), ("slow-sine", 3.0e-7)],
)
def test_sines_need_no_tuning(name, published):
    assert np.median(figures(name, 10)) <= published


@pytest.mark.parametrize(
    ("name", "seeds", "published"),
    [
        ("narma10-20", 10, [0.31]),
        ("narma10-50", 10, [0.084]),
        ("narma10-100", 10, [0.032]),
        ("narma10-400", 3, [0.0098]),
        ("mackey-glass17-3000", 5, [0.00028]),
        ("mackey-glass30-3000", 5, [0.11]),
        ("tunable-sine", 10, [0.0006]),
        ("switch", 3, [5e-5, 6e-6]),
        ("delay-line", 10, [3.5e-5, 3.8e-5, 3.4e-5, 0.0063]),
        ("narma30", 1, [0.0081]),
    ],
)
def test_the_tuned_median_reaches_the_published_figure(name, seeds, published):
    medians = np.median(figures(name, seeds, tuned=True), axis=0)[: len(published)]
    assert (medians <= published).all(), medians


def test_noise_makes_a_period_48_sequence_stable():
    """The tune's variance is about 0.03, so a network that has lost it is far above 1e-3."""
    with_noise = figures("melody")
    assert with_noise.max() < 1e-6
    assert np.median(with_noise) < 1e-7
    assert np.median(figures("melody-noiseless")) > 1e-3


def test_an_esn_tracks_a_switching_narma_system():
    """The old system's share of the weights fades in 200 steps, and its square, the error, in 100."""
    error, time_constant = np.median(figures("tracking"), axis=0)
    assert error < 0.048
    assert 100 < time_constant < 200


def test_mackey_glass_in_float32_with_the_default_readout():
    """The reservoir of Jaeger (2001, §6.2), on next-step pairs instead of output feedback."""
    paper = {"spectral_radius": 0.79, "leak_rate": 0.44, "decay": 0.9, "input_scaling": 0.56}
    errors = []
    for seed in range(5):
        train, test = datasets.mackey_glass(20 * 1084, batch=2, seed=seed)
        history, future = test.view(20, 1084, 1).split(1000, dim=1)
        model = ESN(Reservoir(1, 400, **paper, bias_scaling=0.034, seed=seed), 1)
        model.fit(*forecast_pairs((train[:3000] - 1).tanh()), washout=1000)
        forecast = model.forecast((history - 1).tanh(), 84).atanh() + 1
        assert last_backend() == "cpu"
        errors.append(horizon_error(forecast, future, 84, variance=test.var()))
    assert np.median(errors) < 0.001


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize(
    ("name", "persistence", "limit"), [("etth1", 0.231, 0.18), ("sunspots", 0.116, 0.10)]
)
def test_one_step_on_real_series(name, persistence, limit):
    input, target, split = getattr(real_data, name)()
    assert nmse(input[split:], target[split:]) == pytest.approx(persistence, abs=5e-4)
    assert np.median(figures(name, tuned=True)) <= limit
