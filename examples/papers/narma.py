"""System identification with squared states: NARMA-10, NARMA-30 and a long product (Jaeger 2003, §3, §5)."""

import math
from functools import partial

import numpy as np
import torch
from scipy.linalg import block_diag

from examples.papers.common import DOUBLE, Experiment, Figure, Linear, Log, least_squares, reservoir_of
from torch_esn import ESN, Reservoir, datasets
from torch_esn.auto.dead_times import find_dead_times
from torch_esn.metrics import nmse

WASHOUT, TEST_STEPS = 200, 2200


def product(steps, *, batch, seed, dtype):
    """y[t+1] = u[t-10] u[t-50], for u uniform in [0, 0.5]."""
    noise, delayed = datasets.delay_line(steps, (11, 51), batch=batch, seed=seed, dtype=dtype)
    return (noise + 0.5) / 2, ((delayed + 0.5) / 2).prod(-1, keepdim=True)


def dead_time(inputs, targets):
    """What `Simulator` finds in the training data."""
    rows = torch.cat([inputs, targets], 1)
    return max((steps for _, steps in find_dead_times((rows - rows.mean(0)) / rows.std(0), 1)), default=0)


def behind_delay_line(reservoir, steps, gain=1e-3):
    """One reservoir, whose first `steps` units delay the input for the second channel of `reservoir`."""
    weight, input_weight, bias = (one.numpy() for one in reservoir.to_dense())
    weight = block_diag(np.eye(steps, k=-1), weight)
    weight[steps:, steps - 1] = input_weight[:, 1] / gain
    input_weight = np.r_[gain * np.eye(steps, 1), input_weight[:, :1]]
    return Reservoir.from_weights(weight, input_weight, np.r_[np.zeros(steps), bias])


def identify(
    task,
    units,
    steps,
    seed,
    *,
    topology="random",
    spectral_radius=0.8,
    input_scaling=0.1,
    bias_scaling=0.0,
    noise=1e-4,
    alpha=0.0,
    intercept=False,
    output_activation="tanh",
    bridged=False,
):
    inputs, targets = task(max(steps, TEST_STEPS), batch=2, seed=seed, dtype=DOUBLE)
    delay = dead_time(inputs[0, :steps], targets[0, :steps]) if bridged else 0
    reservoir = reservoir_of(
        topology,
        2 if delay else 1,
        units - delay,
        fan_in=math.ceil(0.05 * units),
        spectral_radius=spectral_radius,
        input_scaling=input_scaling,
        bias_scaling=bias_scaling,
        noise=noise,
        seed=seed,
    )
    reservoir = behind_delay_line(reservoir, delay) if delay else reservoir
    readout = least_squares(alpha, intercept)
    model = ESN(reservoir, 1, squares=True, output_activation=output_activation, readout=readout)
    # On rare steps NARMA-10 passes 1, which a tanh output cannot reach.
    teacher = targets[0].clamp(max=0.99) if output_activation == "tanh" else targets[0]
    model.fit(inputs[0, :steps], teacher[:steps], washout=WASHOUT)
    return nmse(model.predict(inputs[1, :TEST_STEPS])[WASHOUT:], targets[1, WASHOUT:TEST_STEPS])


SPACE = {
    "topology": ["random", "orthogonal", "cycle"],
    "spectral_radius": Linear(0.5, 1.05),
    "input_scaling": Log(0.001, 0.5),
    "bias_scaling": Log(0.01, 1),
    "alpha": Log(1e-18, 1e-6),
    "noise": [0.0],
    "intercept": [True],
    "output_activation": ["identity"],
}

# A long memory needs a spectral radius near 1.
LONG_SPACE = SPACE | {
    "topology": ["random", "cycle"],
    "spectral_radius": Linear(0.92, 1.0),
    "input_scaling": Log(0.003, 0.1),
    "alpha": Log(1e-16, 1e-9),
}

# For the last two the paper gives the size alone, so the rest is as for NARMA-10 with 400 units.
EXPERIMENTS = [
    *(
        Experiment(
            f"narma10-{units}",
            "2003, §3",
            [Figure(f"NARMA-10, {units} units, {steps} steps: NMSE", str(published), published)],
            partial(identify, datasets.narma, units, steps),
            SPACE,
            trials,
        )
        for units, steps, published, trials in [
            (20, 500, 0.31, 60),
            (50, 1000, 0.084, 60),
            (100, 1200, 0.032, 60),
            (400, 4000, 0.0098, 14),
        ]
    ),
    Experiment(
        "narma30",
        "2003, §5",
        [Figure("Bounded NARMA-30, 400 units: NMSE", "0.0081", 0.0081)],
        partial(identify, partial(datasets.narma, order=30, bounded=True), 400, 4000),
        SPACE | {"topology": ["random", "cycle"], "bridged": [True]},
        trials=8,
        seeds=3,
    ),
    Experiment(
        "product",
        "2003, §5",
        [Figure("u(n−10) u(n−50), 400 units: NMSE", "0.213", 0.213)],
        partial(identify, product, 400, 4000),
        LONG_SPACE,
        trials=5,
        seeds=3,
    ),
]
