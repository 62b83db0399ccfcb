"""`Forecaster` on 67 chaotic systems, and on a long run of the Lorenz system."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from benchmarks import harness
from benchmarks.dynamics.seeds import SEEDS, summary
from torch_esn import datasets
from torch_esn.auto import Forecaster
from torch_esn.metrics import valid_prediction_time

FITTED, HORIZON = 1000, 199
LORENZ_FITTED, LORENZ_HORIZON, LORENZ_ORIGINS = 10_000, 2500, 20
LORENZ_STEP, LORENZ_EXPONENT = 0.02, 0.906


def systems() -> dict[str, np.ndarray]:
    return dict(np.load(harness.data_file("chaotic_systems.npz")))


def system_scores(seed: int) -> harness.Results:
    """For each system, the sMAPE and the share of values inside their 90 % intervals."""
    scores = {}
    for name, series in systems().items():
        model, truth = Forecaster(HORIZON, seed=seed).fit(series[:FITTED]), series[FITTED:][:HORIZON]
        forecast, (lower, upper) = model.predict(), model.predict_interval()
        scores[name] = {
            "smape": float(200 * np.mean(abs(forecast - truth) / (abs(forecast) + abs(truth)))),
            "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        }
    return scores


def lorenz_time(seed: int) -> float:
    """The median valid time of forecasts from origins after the fitted steps."""
    steps = LORENZ_FITTED + LORENZ_ORIGINS * LORENZ_HORIZON // 5 + LORENZ_HORIZON
    series = datasets.lorenz(steps, dt=LORENZ_STEP, seed=seed, dtype=torch.float64)
    model = Forecaster(LORENZ_HORIZON, seed=seed).fit(series[:LORENZ_FITTED])
    origins = range(LORENZ_FITTED, steps - LORENZ_HORIZON, LORENZ_HORIZON // 5)
    scale, options = series[:LORENZ_FITTED].std(0), {"threshold": 0.3, "variance": 1.0}
    valid_steps = [
        valid_prediction_time(forecast / scale, series[origin:][:LORENZ_HORIZON] / scale, **options)
        for origin, forecast in zip(origins, model.predict([series[:end] for end in origins]), strict=True)
    ]
    return float(np.median(valid_steps)) * LORENZ_STEP * LORENZ_EXPONENT


def lorenz() -> harness.Results:
    return {"lyapunov_times": [lorenz_time(seed) for seed in SEEDS]}


def fit_time() -> harness.Results:
    """That of the first fit in a new process."""
    return harness.measured(partial(Forecaster(HORIZON).fit, next(iter(systems().values()))[:FITTED]))


PARTS = {f"chaos-{seed}": partial(system_scores, seed) for seed in SEEDS}
PARTS |= {"lorenz": lorenz, "chaos-time": fit_time}
ALL_CORES = ("chaos-time",)


def rows(results: dict[str, harness.Results]) -> Iterator[list[str]]:
    if all(f"chaos-{seed}" in results for seed in SEEDS):
        seeds = [results[f"chaos-{seed}"].values() for seed in SEEDS]
        smapes = [np.median([one["smape"] for one in scores]) for scores in seeds]
        yield ["67 chaotic systems: median sMAPE", "65.9", summary(smapes)]
        coverages = [100 * np.mean([one["coverage"] for one in scores]) for scores in seeds]
        yield ["The same: values inside their 90 % intervals, in %", "", summary(coverages)]
    if "chaos-time" in results:
        yield ["Seconds to fit one of them, 1000 steps", "", f"{results['chaos-time']['seconds']:.1f}"]
    if "lorenz" in results:
        yield ["Lorenz: Lyapunov times", "over 30", summary(results["lorenz"]["lyapunov_times"])]
