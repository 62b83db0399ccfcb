"""Small fitted models with two inputs and two outputs, unless their names say otherwise."""

import warnings

import numpy as np
import torch
from scipy import sparse
from torch import nn

from tests.reservoirs.catalogue import LAYERS
from torch_esn import (
    ES2N,
    ESN,
    LMS,
    NVAR,
    RLS,
    Ensemble,
    HybridESN,
    Layer,
    Liquid,
    LocalESN,
    Parallel,
    Reservoir,
    Stack,
)
from torch_esn.readouts import Harvested

DOCUMENTED = (ESN, Reservoir, Ensemble, Stack, Parallel, NVAR, ES2N, Liquid)
CAUSAL = {name: layer for name, build in LAYERS.items() if (layer := build()).causal}


def is_translated(layer):
    """Whether the manual promises an export and a fused stream."""
    parts = [part for part in layer.modules() if isinstance(part, Layer)]
    return all(type(part) in DOCUMENTED and not callable(getattr(part, "activation", "")) for part in parts)


def data(steps=200, batch=(), seed=0):
    input = np.random.default_rng(seed).normal(size=(*batch, steps, 2)) * [1, 0.5] + [0.5, -0.2]
    return input, 0.5 + 0.2 * np.tanh(input + np.roll(input[..., ::-1], 1, -2))


def fitted(model):
    input, target = data()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if not model.batch_first:
            input, target = input[:, None], target[:, None]
        return model.fit(input if model.input_size else None, target, washout=10)


def esn(reservoir=None, **options):
    options = options if "readout" in options else {"alpha": 0.1} | options
    return fitted(ESN(Reservoir(2, 37, leak_rate=0.6) if reservoir is None else reservoir, 2, **options))


def local():
    return fitted(LocalESN(Reservoir(3, 9), 2, patch=1, overlap=1, alpha=0.1))


def hybrid():
    return fitted(HybridESN(Reservoir(4, 9), 2, knowledge=torch.sin, alpha=0.1))


def with_a_hub():
    """Rows of every length from none to all."""
    weight = sparse.random_array((150, 150), density=0.01, random_state=0).tolil()
    weight[7] = np.linspace(-0.1, 0.1, 150)
    return Reservoir.from_weights(weight, np.ones((150, 2)) / 3, dtype=torch.float32)


def plain_modules():
    norm = nn.BatchNorm1d(6)
    norm(torch.randn(20, 6) * 3 + 1)
    between = nn.Sequential(nn.Linear(9, 6), norm, nn.LeakyReLU(0.2), nn.Dropout(), nn.SiLU(), nn.ReLU())
    return Stack(Reservoir(2, 9), between, nn.Sigmoid(), Reservoir(6, 5), nn.Tanh(), output="all")


def network_readout(inputs, outputs):
    network = nn.Sequential(nn.Linear(inputs, 5), nn.Tanh(), nn.Linear(5, outputs, bias=False))
    return Harvested(network, inputs, outputs, epochs=1)


MODELS = {
    "plain": esn,
    "normalized": lambda: esn(normalize=True, squares=True, include_input=False),
    "sparse": lambda: esn(Reservoir(2, 333, fan_in=3, input_scaling=[0.3, 0.6], activation="sigmoid")),
    "hub": lambda: esn(with_a_hub()),
    "dense": lambda: esn(Reservoir(2, 45, density=1.0, decay=0.5, leak_rate=0.5)),
    "noisy": lambda: esn(Reservoir(2, 20, noise=0.1), teacher_noise=0.1),
    "time first": lambda: esn(Reservoir(2, 20, batch_first=False)),
    "feedback": lambda: esn(
        Reservoir(2, 30, feedback_size=2, feedback_scaling=0.1), normalize=True, output_activation="tanh"
    ),
    "previous output": lambda: esn(include_output=True, squares=True, output_activation="sigmoid"),
    "generator": lambda: esn(Reservoir(0, 20, feedback_size=2), normalize=True),
    "ensemble with feedback": lambda: esn(
        Ensemble(*(Reservoir(2, units, feedback_size=2, feedback_scaling=0.2) for units in (7, 12, 9)))
    ),
    "stack with feedback": lambda: esn(
        Stack(Reservoir(2, 9, feedback_size=2, feedback_scaling=0.2), Reservoir(9, 8), output="all"),
        normalize=True,
    ),
    "plain modules": lambda: esn(plain_modules()),
    "rls": lambda: esn(readout=lambda *sizes: RLS(*sizes, alpha=0.1), include_output=True, normalize=True),
    "lms": lambda: esn(readout=LMS),
    "network readout": lambda: esn(readout=network_readout),
} | {f"on {name}": lambda name=name: esn(LAYERS[name]()) for name in CAUSAL}

UNTRANSLATED = {f"on {name}" for name, layer in CAUSAL.items() if not is_translated(layer)}


def called(model, input, state=None):
    """The output and state of an ordinary call on batch-first data, in float64."""
    input = torch.as_tensor(input).to(model.standardizer.mean.dtype)
    with torch.no_grad():
        return tuple(part.double().numpy() for part in model.eval()._nested(input, state, None))
