"""A small reservoir corrects a model of the Lorenz system whose ρ is a tenth too large.

python -m examples.imperfect_model [--quick]      # draws imperfect_model.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import Tensor

from torch_esn import ESN, HybridESN, Reservoir, datasets, forecast_pairs, metrics

DT, HISTORY, HORIZON = 0.02, 50, 950
LYAPUNOV_TIMES_A_STEP = DT * 0.906


def velocity(points: Tensor) -> Tensor:
    x, y, z = points.unbind(1)
    return torch.stack([10 * (y - x), x * (1.1 * 28 - z) - y, x * y - 8 / 3 * z], 1)


def rough_step(points: Tensor) -> Tensor:
    """The midpoint rule, on the wrong equations."""
    return points + DT * velocity(points + DT / 2 * velocity(points))


seeds, origins = (1, 3) if "--quick" in sys.argv else (5, 20)
series = datasets.lorenz(3000 + origins * (HISTORY + HORIZON), seed=0, dtype=torch.float64)
history, truth = series[3000:].view(origins, -1, 3).split([HISTORY, HORIZON], 1)

alone = [history[:, -1]]
for _ in range(HORIZON):
    alone.append(rough_step(alone[-1]))
forecasts = {"Equations alone": [torch.stack(alone[1:], 1)], "Reservoir alone": [], "Hybrid": []}
for seed in range(seeds):
    options = {"spectral_radius": 0.3, "input_scaling": 0.2, "bias_scaling": 1, "dtype": torch.float64}
    models = {
        "Reservoir alone": ESN(Reservoir(3, 30, seed=seed, **options), 3, normalize=True),
        "Hybrid": HybridESN(
            Reservoir(3 + 3, 30, seed=seed, **options), 3, knowledge=rough_step, normalize=True
        ),
    }
    for name, model in models.items():
        model.fit(*forecast_pairs(series[:3000]), washout=HISTORY)
        forecasts[name].append(model.forecast(history, HORIZON))

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 5), layout="constrained")
time = np.arange(1, HORIZON + 1) * LYAPUNOV_TIMES_A_STEP
for ax, (name, runs) in zip(axes, forecasts.items(), strict=True):
    lasted = [metrics.valid_prediction_time(run, truth, dt=LYAPUNOV_TIMES_A_STEP) for run in runs]
    print(f"{name}: {np.median(lasted):.1f} Lyapunov times")
    ax.plot(time, truth[0, :, 0], color="0.6", label="truth")
    ax.plot(time, runs[0][0, :, 0], label="forecast")
    ax.set(title=name, ylabel="x", ylim=(-22, 22))
axes[-1].set_xlabel("Lyapunov times")
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper right", ncols=2)
figure.savefig("imperfect_model.png", dpi=80)
