"""Short-term memory: the timer, the delay line and memory capacity (Jaeger 2002, §1.4, §7)."""

from functools import partial

from examples.papers.common import DOUBLE, Experiment, Figure, Linear, Log, least_squares, reservoir_of
from torch_esn import ESN, Reservoir, datasets
from torch_esn.analysis import memory_capacity
from torch_esn.metrics import mse, nmse


def timer(seed, *, start_scaling=1.0, duration_scaling=1.0, **options):
    """The tutorial gives no set-up, so this is a default reservoir of 100 units on 3000 steps."""
    inputs, targets = datasets.timer(3000, batch=2, seed=seed, dtype=DOUBLE)
    scaling = [start_scaling, duration_scaling]
    model = ESN(Reservoir(2, 100, input_scaling=scaling, **options, seed=seed, dtype=DOUBLE), 1)
    model.fit(inputs[0], targets[0], washout=100)
    return nmse(model.predict(inputs[1])[100:], targets[1, 100:])


def delay_line(
    seed, *, topology="random", spectral_radius=0.8, input_scaling=0.001, input_distribution="binary"
):
    """One reservoir of 20 units recalls its input after 4, 8, 16 and 20 steps."""
    inputs, targets = datasets.delay_line(2100, (4, 8, 16, 20), batch=2, seed=seed, dtype=DOUBLE)
    reservoir = reservoir_of(
        topology,
        1,
        20,
        fan_in=3,
        spectral_radius=spectral_radius,
        input_scaling=input_scaling,
        input_distribution=input_distribution,
        bias_scaling=0,
        seed=seed,
    )
    model = ESN(reservoir, 4, readout=least_squares()).fit(inputs[0, :300], targets[0, :300], washout=100)
    return mse(model.predict(inputs[1])[100:], targets[1, 100:], per_channel=True).tolist()


def capacity(topology, seed):
    """400 linear units. The tutorial gives no spectral radius for these two curves."""
    options = {"spectral_radius": 0.98, "activation": "identity", "bias_scaling": 0, "seed": seed}
    return memory_capacity(reservoir_of(topology, 1, 400, fan_in=10, **options), seed=seed).capacity


EXPERIMENTS = [
    Experiment(
        "timer",
        "2002, §1.4",
        [Figure("Timer: NMSE", "a plot")],
        timer,
        {
            "spectral_radius": Linear(0.3, 1.5),
            "leak_rate": Linear(0.1, 1),
            "start_scaling": Log(0.1, 100),
            "duration_scaling": Log(0.03, 10),
            "bias_scaling": Log(0.01, 2),
        },
    ),
    Experiment(
        "delay-line",
        "2002, §7.1",
        [
            Figure("Delay line, 4 steps: MSE", "3.5e-5", 3.5e-5),
            Figure("Delay line, 8 steps: MSE", "3.8e-5", 3.8e-5),
            Figure("Delay line, 16 steps: MSE", "3.4e-5", 3.4e-5),
            Figure("Delay line, 20 steps: MSE", "0.0063", 0.0063),
        ],
        delay_line,
        {
            "topology": ["random", "orthogonal", "cycle"],
            "spectral_radius": Linear(0.6, 1),  # Lower, an input 20 steps old can be lost in rounding.
            "input_scaling": Log(1e-7, 0.1),
            # On a cycle, weights of one size often cancel at some frequency, which is then forgotten.
            "input_distribution": ["uniform"],
        },
        trials=60,
    ),
    Experiment(
        "capacity-random",
        "2002, §7.2",
        [Figure("Memory capacity, 400 linear units, random", "about 120", higher_is_better=True)],
        partial(capacity, "random"),
        seeds=3,
    ),
    Experiment(
        "capacity-unitary",
        "2002, §7.2",
        [Figure("The same, almost unitary", "near 400", higher_is_better=True)],
        partial(capacity, "orthogonal"),
        seeds=3,
    ),
]
