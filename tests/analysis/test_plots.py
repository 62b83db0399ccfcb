import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from torch_esn import ESN, NotFittedError, Reservoir, analysis, plots

SINE = np.sin(2 * np.pi * np.arange(400) / 42)
THREE = np.c_[SINE, SINE**2, SINE**3]


@pytest.fixture(autouse=True)
def closed():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return ESN(Reservoir(1, 11, leak_rate=0.5, seed=0), 3, normalize=True).fit(SINE, THREE, washout=50)


@pytest.fixture(scope="module")
def tuning():
    def build(seed, activation):
        return ESN(Reservoir(1, 10, activation=activation, seed=seed), 1)

    space = {"spectral_radius": [0.1, 0.9, 5], "activation": ["identity", "tanh"]}
    noise = np.random.default_rng(0).uniform(-1, 1, 300)
    return analysis.tune(
        noise, np.roll(noise, 5), build=build, space=space, method="grid", seeds=1, alphas=[1e-3]
    )


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"outlook"}))
def test_each_draws_on_the_given_axes_or_new_ones(name, model, tuning):
    arguments = {"states": (model, SINE), "forecast": (SINE, SINE), "attractor": (THREE, THREE)}
    arguments = (arguments | {"tuning_landscape": (tuning,)}).get(name, (model,))
    plot, ax = getattr(plots, name), Figure().add_subplot()
    assert plot(*arguments, ax=ax) is ax and ax.has_data() and not pyplot.get_fignums()
    new = plot(*arguments)
    new.figure.canvas.draw()
    assert new.has_data() and new.get_xlabel() and new.get_ylabel()
    with pytest.raises(TypeError, match="ax must be"):
        plot(*arguments, ax=ax.figure)


def test_states(model):
    expected = model.features(torch.tensor(SINE[:50, None]).float())[0][:, 1:]
    for ax in (plots.states(model, SINE, units=3, steps=50), plots.states(expected, units=3)):
        drawn = np.array([line.get_ydata() for line in ax.lines]).T
        np.testing.assert_allclose(drawn, expected[:, [0, 5, 10]], atol=1e-5)


def test_forecast_follows_its_history():
    frame = pd.DataFrame(THREE, columns=["a", "b", "c"])
    prediction = torch.tensor(THREE[10:15] + 1, requires_grad=True)
    ax = plots.forecast(prediction, frame[10:20], history=frame[:10], channel=-1)
    history, truth, forecast = (line.get_xydata() for line in ax.lines)
    np.testing.assert_array_equal(np.r_[history[:-1], truth], np.c_[np.arange(-9, 11), THREE[:20, 2]])
    np.testing.assert_array_equal(forecast, truth[:5] + np.array([0, 1]))
    assert ax.get_ylabel() == "c"


def test_attractor():
    circle = plots.attractor(SINE).lines[0].get_xydata()  # a quarter of the period is 10.5 steps
    np.testing.assert_array_equal(circle, np.c_[SINE[11:], SINE[:-11]])
    np.testing.assert_array_equal(plots.attractor(THREE).lines[0].get_data_3d(), THREE.T)
    np.testing.assert_array_equal(
        plots.attractor(THREE, channels=(2, 0)).lines[0].get_xydata(), THREE[:, [2, 0]]
    )


def test_forgetting_curve():
    ax = plots.forgetting_curve(analysis.Memory(1.5, torch.tensor([1, 0.5, 0]), 4), label="ring")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 1], [2, 0.5], [3, 0]])
    assert ax.lines[0].get_label() == "ring: capacity 1.5 of 4"


def test_spectrum_of_a_ring():
    ring = Reservoir.from_weights(0.8 * np.roll(np.eye(4), 1, 0), np.ones((4, 1)), leak_rate=0.5)
    plain, leaky = (
        np.sort_complex(dots.get_offsets().data.round(9) @ [1, 1j])
        for dots in plots.spectrum(ring).collections
    )
    np.testing.assert_allclose(plain, [-0.8, -0.8j, 0.8j, 0.8], atol=1e-8)
    np.testing.assert_allclose(leaky, 0.5 + 0.5 * plain, atol=1e-8)


def test_readout_weights(model):
    drawn = [dots.get_offsets()[:, 1] for dots in plots.readout_weights(model).collections]
    np.testing.assert_array_equal(drawn, model.readout.weight.detach())


def test_landscape(tuning):
    scores = sorted(trial.score for trial in tuning.trials)
    ax = plots.tuning_landscape(tuning)
    dots, diverged, best = ax.collections
    assert sorted(dots.get_array()) == scores[:-1] and diverged.get_offsets().tolist() == [[5, 0]]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["identity", "tanh"]
    assert best.get_offsets().tolist() == [[0.9, 0]] and ax.get_xscale() == "log"
    star = plots.tuning_landscape(tuning, "spectral_radius").collections[-1]
    assert star.get_offsets().tolist() == [[0.9, scores[0]]]


def test_bad_input_is_refused_before_a_figure_opens(model, tuning):
    for call, error, message in [
        (lambda: plots.forecast(np.ones((2, 5, 1))), ValueError, "one sequence"),
        (lambda: plots.forecast(SINE, THREE), ValueError, "truth must have 1 feature"),
        (lambda: plots.forecast(SINE, channel=1), ValueError, "channel"),
        (lambda: plots.attractor(SINE, delay=400), ValueError, "delay"),
        (lambda: plots.attractor(THREE, channels=(0, 1, 2), ax=Figure().add_subplot()), ValueError, "3d"),
        (lambda: plots.spectrum(Reservoir(1, 4001, spectral_radius=None)), ValueError, "at most 4000"),
        (lambda: plots.readout_weights(ESN(model.reservoir, 1)), NotFittedError, "not fitted"),
        (lambda: plots.readout_weights(model.reservoir), TypeError, "linear readout"),
        (lambda: plots.tuning_landscape(tuning, "leak_rate"), ValueError, "spectral_radius"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not pyplot.get_fignums()
