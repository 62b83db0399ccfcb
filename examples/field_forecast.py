"""Local reservoirs forecast a chaotic field: Kuramoto-Sivashinsky on a ring of length 100.

python -m examples.field_forecast [--quick]      # draws field_forecast.png
"""

import sys

import matplotlib.pyplot as plt
import torch

from torch_esn import LocalESN, Reservoir, datasets, forecast_pairs, metrics

LYAPUNOV_TIMES_A_STEP = 0.25 * 0.09
units, steps, noise = (300, 500, 1e-3) if "--quick" in sys.argv else (1500, 1000, 3e-5)
field = datasets.kuramoto_sivashinsky(steps + 600, seed=0, dtype=torch.float64)
past, truth = field[:steps], field[steps:]

reservoir = Reservoir(
    2 + 2 * 5,
    units,
    spectral_radius=0.2,
    input_scaling=0.03,
    bias_scaling=1,
    fan_in=3,
    seed=0,
    dtype=field.dtype,
)
model = LocalESN(reservoir, 128, patch=2, overlap=5, teacher_noise=noise)
model.fit(*forecast_pairs(past), washout=20)
forecast = model.forecast(past[-20:], len(truth))
lasted = metrics.valid_prediction_time(forecast, truth, threshold=0.3, dt=LYAPUNOV_TIMES_A_STEP)
print(f"valid for {lasted:.1f} Lyapunov times")

figure, axes = plt.subplots(3, sharex=True, figsize=(8, 5), layout="constrained")
panels = {"Truth": truth, "Forecast": forecast, "Error": forecast - truth}
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    extent = (0, len(truth) * LYAPUNOV_TIMES_A_STEP, 0, 100)
    image = ax.imshow(values.T, "RdBu_r", vmin=-3, vmax=3, origin="lower", aspect="auto", extent=extent)
    ax.set(title=title, ylabel="x")
axes[-1].axvline(lasted, color="black", linestyle=":")
axes[-1].set_xlabel("Lyapunov times")
figure.colorbar(image, ax=axes, label="u")
figure.savefig("field_forecast.png", dpi=80)
