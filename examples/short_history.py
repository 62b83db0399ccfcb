"""Does a learned start state help forecasts from a short history? Mackey-Glass, τ = 17.

python -m examples.short_history [--quick]
"""

import sys
import warnings

import numpy as np
import torch

from torch_esn import ESN, Reservoir, StartState, datasets, forecast_pairs, metrics

warnings.filterwarnings("ignore", "the closed loop may be unstable")  # The table shows where it is.
HORIZON, LENGTHS = 20, (5, 10, 20, 50, 100)
series = datasets.mackey_glass(8000, seed=0, dtype=torch.float64)
train, origins = series[:4000], range(4500, 7900, 34)
truth = torch.stack([series[origin : origin + HORIZON] for origin in origins])


def errors(seed: int) -> list[list[float]]:
    # Without noise, the loop blows up from any state that is off the attractor.
    reservoir = Reservoir(
        1, 200, leak_rate=0.4, input_scaling=0.5, noise=1e-4, seed=seed, dtype=torch.float64
    )
    model = ESN(reservoir, 1, normalize=True).fit(*forecast_pairs(train), washout=300)
    rows = []
    for steps in LENGTHS:
        histories = [series[origin - steps : origin] for origin in origins]
        learned = StartState(model.state_size, steps).fit(model, train, washout=300, windows=2000)
        forecasts = (model.forecast(histories, HORIZON, start=start) for start in (None, learned))
        rows.append([metrics.nrmse(forecast, truth) for forecast in forecasts])
    return rows


medians = np.median([errors(seed) for seed in range(1 if "--quick" in sys.argv else 5)], 0)
print("history  zero start  learned start")
for steps, (plain, helped) in zip(LENGTHS, medians, strict=True):
    print(f"{steps:7}  {plain:10.5f}  {helped:13.5f}")
