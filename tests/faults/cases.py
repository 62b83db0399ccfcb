"""Small problems for the tests of silent faults, in which any warning that is not expected is an error."""

import warnings

import numpy as np
import pytest
import torch

from torch_esn import ESN, Ensemble, Reservoir

QUIET = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

U = np.random.default_rng(0).uniform(-1, 1, (600, 2))
Y = np.roll(U[:, :1], 1, 0) + 0.5 * U[:, 1:]
T = np.arange(600)
WAVES = np.c_[np.sin(T / 5), 0.5 * np.cos(T / 11)]
REFUSALS = (ValueError, TypeError, RuntimeError)


def layer(inputs=2, kind=Reservoir, **options):
    return kind(inputs, 50, **{"input_scaling": 0.3, "seed": 0} | options)


def esn(reservoir=None, outputs=1, **options):
    return ESN(layer() if reservoir is None else reservoir, outputs, **{"alpha": 1e-4} | options)


def ensemble(input_scaling=0.3):
    return Ensemble(*(Reservoir(2, 20, input_scaling=input_scaling, seed=seed) for seed in range(3)))


def array(data):
    if isinstance(data, list):
        return np.stack([array(item) for item in data])
    return data.detach().double().numpy() if isinstance(data, torch.Tensor) else np.asarray(data, float)


def gap(got, want):
    got, want = array(got), array(want)
    assert got.shape == want.shape, f"shape {got.shape}, expected {want.shape}"
    return float(np.linalg.norm(got - want) / np.linalg.norm(want))


def nrmse(got, want):
    return float(np.sqrt(np.mean((array(got) - array(want)) ** 2) / array(want).var()))


def right_or_told(error, limit, *words, refusals=REFUSALS):
    """`error()` is below `limit`, or it warns or refuses with one of `words`."""

    def clear(message):
        return any(word in str(message).lower() for word in words)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            figure = error()
        except refusals as refusal:
            assert clear(refusal), f"the refusal names none of {words}: {refusal}"
            return
        except AssertionError:
            if any(clear(warning.message) for warning in caught):
                return
            raise
    if not any(clear(warning.message) for warning in caught):
        assert figure < limit, f"off by {figure:.3g}, limit {limit:.3g}, and no warning with any of {words}"
