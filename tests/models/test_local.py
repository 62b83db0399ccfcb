import numpy as np
import pytest
import torch
from sklearn import linear_model
from torch.testing import assert_close

import torch_esn
from torch_esn import LocalESN, Reservoir, datasets, forecast_pairs, metrics

DOUBLE = {"dtype": torch.float64}


def small(**options):
    return LocalESN(Reservoir(4, 7, seed=0, **DOUBLE), 6, patch=2, overlap=1, **{"alpha": 0.1} | options)


@pytest.fixture
def data():
    return torch.randn(2, 80, 6, **DOUBLE).unbind()


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("include_input", [True, False])
def test_equals_patches_fitted_by_hand(data, shared, periodic, include_input):
    input, target = data
    weight = torch.rand(80, **DOUBLE)
    model = small(shared=shared, periodic=periodic, include_input=include_input, squares=True)
    model.fit(input, target, washout=5, sample_weight=weight, chunk_size=17)
    windows = [[5 * periodic, 0, 1, 2], [1, 2, 3, 4], [3, 4, 5, 5 * (not periodic)]]
    features = []
    for window in windows:
        seen = [input[:, window]] * include_input + [model.reservoir.layer(input[:, window])[0]]
        features.append(torch.cat([*seen, *(block**2 for block in seen)], 1).numpy())
    expected = []
    for patch in range(3):
        teachers = range(3) if shared else [patch]
        ridge = linear_model.Ridge(alpha=0.1).fit(
            np.vstack([features[each][5:] for each in teachers]),
            np.vstack([target[5:, 2 * each : 2 * each + 2] for each in teachers]),
            np.tile(weight[5:], len(teachers)),
        )
        expected.append(ridge.predict(features[patch]))
    np.testing.assert_allclose(model.predict(input), np.hstack(expected), atol=1e-9)


@pytest.mark.filterwarnings("ignore:(out|in)put channel")
def test_a_shared_model_moves_with_a_field_of_two_axes_whatever_its_units():
    input = 50 + torch.randn(300, 4, 6, **DOUBLE) * torch.rand(4, 6, **DOUBLE)
    target = input.roll((1, -1), (1, 2))
    reservoir = Reservoir(4 * 5, 5, seed=0, **DOUBLE)
    model = LocalESN(reservoir, (4, 6), patch=(2, 3), overlap=1, normalize=True, alpha=1e-9)
    model.fit(input.flatten(1), target.flatten(1))
    assert_close(model.predict(input.roll((2, 3), (1, 2)).flatten(1)), target.roll((2, 3), (1, 2)).flatten(1))


@pytest.mark.filterwarnings("error")
def test_a_shared_model_knows_the_range_of_every_patch(data):
    field = data[0] * torch.tensor([1, 1, 1e-3, 1e-3, 1, 1])
    small(normalize=True).fit(field, field).predict(data[1])
    with pytest.warns(UserWarning, match="channel 2"):
        small(normalize=True, shared=False).fit(field, field).predict(data[1])


@pytest.mark.parametrize("shared", [True, False])
def test_is_saved_and_loaded(data, shared, tmp_path):
    model = small(shared=shared, squares=True, normalize=True, periodic=False, teacher_noise=0.01)
    model.fit(*forecast_pairs(data[0]))
    torch_esn.save(model, tmp_path / "model")
    loaded = torch_esn.load(tmp_path / "model")
    assert (type(loaded), loaded.shared, loaded.alpha, loaded.teacher_noise) == (LocalESN, shared, 0.1, 0.01)
    assert torch.equal(loaded.forecast(data[0], 5), model.forecast(data[0], 5))
    with pytest.raises(ValueError, match="shared"):
        small(shared=not shared, squares=True).load_state_dict(model.state_dict())


def test_a_broken_fit_changes_nothing_and_resumes(data, tmp_path):
    items = list(zip(*(part.split(20) for part in data), strict=True))

    def broken():
        yield from items[:3]
        raise KeyboardInterrupt

    options = {"continuous": True, "checkpoint": tmp_path / "fit", "checkpoint_every": 0}
    model = small(shared=False).fit(*data[::-1])
    before = model.predict(data[0])
    with pytest.raises(KeyboardInterrupt):
        model.fit(broken(), **options)
    assert torch.equal(model.solve().predict(data[0]), before) and options["checkpoint"].exists()
    model.fit(iter(items), **options)
    assert_close(model.predict(data[0]), small(shared=False).fit(*data).predict(data[0]))


def test_alpha_reaches_every_readout(data):
    model = small(shared=False)
    model.alpha = 3.0
    assert [member.alpha_ for member in model.fit(*data).readout.members] == [3.0] * 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patch": 4}, "patch must divide"),
        ({"overlap": 2}, "input_size=6"),
        ({"overlap": -1}, "overlap"),
        ({"patch": (2, 2)}, "patch must be an integer or one for each of 1"),
        ({"grid": ()}, "grid"),
        ({"shared": "no"}, "shared"),
    ],
)
def test_bad_geometry_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LocalESN(Reservoir(4, 7), **{"grid": 6, "patch": 2, "overlap": 1} | options)


def test_forecasts_a_chaotic_field():
    field = datasets.kuramoto_sivashinsky(1800, length=50, points=64, seed=0)
    reservoir = Reservoir(16, 300, spectral_radius=0.1, input_scaling=0.1, bias_scaling=1, seed=0)
    model = LocalESN(reservoir, 64, patch=4, overlap=6, squares=True, teacher_noise=1e-3)
    model.fit(*forecast_pairs(field[:1500]), washout=20)
    assert metrics.nrmse(model.forecast(field[:1500], 45), field[1500:1545]) < 0.2  # one Lyapunov time
