"""Each kind of reservoir, with its defaults, on four small tasks that ask for different memories."""

import warnings
from statistics import median

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from benchmarks import harness
from torch_esn import ES2N, ESN, Layer, Reservoir, analysis, datasets, metrics
from torch_esn.reservoirs import diagonal, legendre, oscillators, residual

KINDS = {
    kind.__qualname__: kind for kind in (Reservoir, residual, ES2N.sparse, oscillators, diagonal, legendre)
}
UNITS, STEPS, WASHOUT, SEEDS = 200, 12_000, 2000, 3


def problems(seed: int) -> dict[str, tuple[Tensor, Tensor]]:
    chaos, rng = datasets.mackey_glass(STEPS + 84, seed=seed), np.random.default_rng(seed)
    slow = torch.tensor(gaussian_filter1d(rng.standard_normal((STEPS + 700, 1)), 10, axis=0)).float()
    noisy = slow + slow.std() * torch.tensor(rng.standard_normal(slow.shape)).float()
    return {
        "NARMA-30": datasets.narma(STEPS, 30, seed=seed),
        "Mackey-Glass, 84 ahead": (chaos[:-84], chaos[84:]),
        "Slow signal, 700 back": (noisy[700:], slow[:-700]),
    }


def error(layer: Layer, input: Tensor, target: Tensor) -> float:
    """The NRMSE on the last sixth, of a fit to the rest."""
    split = STEPS * 5 // 6
    model = ESN(layer, 1, normalize=True).fit(input[:split], target[:split], washout=WASHOUT)
    return float(metrics.nrmse(model.predict(input)[split:], target[split:]))


def measure() -> harness.Results:
    """The median over the seeds, for each kind and task."""
    warnings.simplefilter("ignore")  # Most kinds fail some task, and are told so.
    data, results = [problems(seed) for seed in range(SEEDS)], {}
    for name, kind in KINDS.items():
        layers = [kind(1, UNITS, seed=seed) for seed in range(SEEDS)]
        results[name] = {"Memory capacity": median(float(analysis.memory_capacity(one)) for one in layers)}
        for task in data[0]:
            results[name][task] = median(
                error(one, *own[task]) for one, own in zip(layers, data, strict=True)
            )
    return results
