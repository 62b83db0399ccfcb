"""`products`: int8 slices fit as well as float64 does, and the setting is kept."""

import functools
import json
import pickle

import numpy as np
import pytest
import torch

import torch_esn
from tests.readouts.problems import assert_near, problem
from torch_esn import ESN, GramAccumulator, Reservoir, Ridge, SequenceClassifier, datasets
from torch_esn.readouts import moments
from torch_esn.reservoirs import Ensemble
from torch_esn_kernels import sliced

TRAIN = 2000


@functools.cache
def task(name):
    """Float32 features and targets without noise, so that rounding is what limits a fit."""
    if name == "mackey-glass":
        series = (datasets.mackey_glass(2801, seed=0) - 1).tanh().float().view(-1, 1)
        input, target, options = series[:-1], series[1:], {}
    else:
        input = torch.rand(2800, 1, generator=torch.Generator().manual_seed(0)) - 0.5
        target, options = input.roll(10), {"input_scaling": 0.01, "bias_scaling": 0}
    return torch.cat([input, Reservoir(1, 100, seed=0, **options)(input)[0]], 1)[200:], target[200:]


def training(values):
    """One value for each training row, and ones for the rest."""
    return torch.cat([values, torch.ones(600)])[:, None]


SPIKES = training(torch.where(torch.arange(TRAIN) % 331 == 7, 1e3, 1.0))
FADE = training(torch.logspace(2, 0, TRAIN))
HARDSHIPS = {
    "none": lambda x, y: (x, y, None),
    "outlying rows": lambda x, y: (x * SPIKES, y * SPIKES, None),
    "outliers in one column": lambda x, y: (torch.cat([x[:, :1] * SPIKES**2, x[:, 1:]], 1), y, None),
    "heavy weights": lambda x, y: (x, y, SPIKES**2),
    "fading weights": lambda x, y: (x, y, training(torch.logspace(-8, 0, TRAIN))),
    "scattered weights": lambda x, y: (x, y, (3 * torch.randn_like(y)).exp() * (torch.rand_like(y) < 0.8)),
    "a drifting level": lambda x, y: (x + torch.linspace(0, 3, len(x))[:, None], y, None),
    "a drifting scale": lambda x, y: (x * FADE, y * FADE, None),
}


@pytest.mark.parametrize("hardship", HARDSHIPS)
@pytest.mark.parametrize("name", ["mackey-glass", "delay"])
def test_sliced_products_predict_as_well_as_float64(name, hardship, device, monkeypatch):
    monkeypatch.setattr(moments, "_REFINING_WORK", 0)  # as in a fit that is too large to keep its rows
    x, y, weight = HARDSHIPS[hardship](*task(name))

    def errors(products):
        ridge = Ridge(x.shape[1], 1, products=products, device=device, dtype=torch.float64)
        for rows in torch.arange(TRAIN).split(1000):
            ridge.accumulate(x[rows], y[rows], None if weight is None else weight[rows])
        outputs = [ridge.solve(alpha)(x[TRAIN:].to(device)).detach().cpu() for alpha in ("auto", 1e-6, 1e-9)]
        return np.array([(output - y[TRAIN:]).norm() for output in outputs])

    assert (errors("sliced") <= 1.25 * errors("float64")).all()


def test_all_statistics_are_those_of_the_rounded_rows(device):
    x, y = problem()
    x, weight = torch.tensor(x, dtype=torch.float32, device=device), torch.rand(300).double().to(device)
    actual = GramAccumulator(7, 2, products="sliced").update(x, y, weight)
    expected = GramAccumulator(7, 2).update(sliced.rounded(x, weight).values, y, weight)
    for name in ("gram", "cross", "feature_mean"):
        assert_near(getattr(actual, name), getattr(expected, name), 1e-14)
    assert not torch.equal(actual.gram, GramAccumulator(7, 2).update(x, y, weight).gram)


def test_short_updates_are_sliced_too_and_float64_rows_never(monkeypatch):
    seen, rounded = [], sliced.rounded
    monkeypatch.setattr(sliced, "rounded", lambda x, weight: seen.append(len(x)) or rounded(x, weight))
    x, y = problem()
    for rows, expected in [(x, []), (x[:9].astype(np.float32), [9])]:
        assert GramAccumulator(7, 2, products="sliced").update(rows, y[: len(rows)]).count == len(rows)
        assert seen == expected


@pytest.mark.parametrize("products", ["auto", "float64", "sliced", "float32"])
def test_the_setting_reaches_the_statistics_and_is_saved(products, tmp_path):
    input = torch.randn(40, 1)
    model = ESN(Reservoir(1, 9), 1, products=products).fit(input, input)
    torch_esn.save(model, tmp_path / "model")
    other = ESN(Reservoir(1, 9), 1, products="float32" if products == "sliced" else "sliced")
    other.load_state_dict(model.state_dict())
    for twin in (model, other, torch_esn.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.readout.products == twin.readout.statistics.products == products
        assert twin.readout.float32_products == (products == "float32")
    assert SequenceClassifier(Reservoir(1, 9), 2, products=products).readout.products == products
    ensemble = ESN(Ensemble(Reservoir(1, 9), Reservoir(1, 9)), 1, products=products)
    assert ensemble.products == ensemble.readout.members[1].products == products


@pytest.mark.parametrize("kind", [Ridge, GramAccumulator])
def test_float32_products_is_another_name(kind):
    module = kind(7, 2, float32_products=True)
    assert module.products == "float32"
    released = {name: value for name, value in module.__getstate__().items() if name != "products"}
    module.float32_products = False
    assert module.products == "auto"
    module.__setstate__(released | {"float32_products": True})
    assert module.products == "float32"


@pytest.mark.parametrize("own", ["auto", "sliced", "float32"])
def test_a_released_state_dict_has_the_flag_alone(own):
    state = Ridge(7, 2, float32_products=True).state_dict()
    settings = json.loads(bytes(state["_extra_state"].tolist())) | {"format": 1}
    del settings["products"]
    ridge = Ridge(7, 2, products=own)
    ridge.load_state_dict(state | {"_extra_state": torch.tensor(list(json.dumps(settings).encode()))})
    assert ridge.products == ridge.statistics.products == "float32"


@pytest.mark.parametrize(
    "options",
    [
        {"products": "int8"},
        {"products": "sliced", "float32_products": True},
        {"products": "sliced", "solver": "qr"},
    ],
)
def test_bad_settings(options):
    with pytest.raises(ValueError, match="products"):
        Ridge(7, 2, **options)


@pytest.mark.filterwarnings("error")
def test_a_fit_that_float32_products_limit_is_reported():
    x, y = task("mackey-glass")
    merged = Ridge(101, 1).fit(x, y)
    merged.statistics.merge(GramAccumulator(101, 1, products="float32").update(x, y))
    tiny = Ridge(3, 1, products="float32")
    for solve in (merged.solve, lambda: tiny.fit(1e-25 * x[:, :3].double(), y)):
        with pytest.warns(UserWarning, match="within the rounding error of products='float32'"):
            solve()
    merged.solve(1.0)
