"""The alpha of greatest evidence for a large Gram matrix G, without its eigenvalues.

One Cholesky factor of G + a·I tells the evidence for all alphas near a. With M = a (G + a·I)⁻¹, the
weights w at a, and r = alpha / a:

    misfit(alpha) = misfit(a) + (r − 1) a · wᵀ (I + (r − 1) M)⁻¹ w
    log det(I + G / alpha) = trace log((I + (r − 1) M) / r) + constant

A few Lanczos steps on M give both by Gauss quadrature, the trace from vectors of random signs.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_esn.readouts.spectrum import deviance
from torch_esn_kernels import cholesky

REACH = 100.0  # The quadrature holds for alphas within this factor of the factorised one.
_STEPS = 8
_PROBES = 15


def nearby_deviance(
    factor: Tensor, alpha: float, weights: Tensor, misfit: Tensor, freedom: float, alphas: Tensor
) -> Tensor:
    """`deviance` at `alphas`, from the factor, weights and misfit at `alpha`."""
    features, outputs = weights.shape
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (features, _PROBES))
    nodes, masses = _quadrature(factor, alpha, np.hstack([weights.cpu().numpy(), signs]))
    ratios = alphas.cpu().numpy()[:, None] / alpha
    shifted = 1 + (ratios[:, :, None] - 1) * nodes
    change = (ratios - 1) * alpha * (masses[:outputs] / shifted[:, :outputs]).sum(2)
    log_determinant = (masses[outputs:] * np.log(shifted[:, outputs:] / ratios[:, :, None])).sum(2)
    # With fewer rows than features the evidence levels off towards alpha 0, and chance would lead there.
    doubt = 2.5 * log_determinant.std(1, ddof=1) / math.sqrt(_PROBES) * (ratios[:, 0] < 1)
    misfits = (misfit + misfit.new_tensor(change)).maximum(misfit / (2 * REACH))
    return deviance(misfits, misfit.new_tensor(log_determinant.mean(1) + doubt), freedom)


def _quadrature(factor: Tensor, alpha: float, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and masses, (columns, steps), with vᵀ f(M) v ≈ Σ mass · f(node) for each column v."""
    current, lengths = _normalised(vectors, 0.0)
    previous, coupling = np.zeros_like(current), np.zeros_like(lengths)
    tridiagonal = np.zeros((len(lengths), _STEPS, _STEPS))
    for step in range(_STEPS):
        image = alpha * cholesky.solve(factor, torch.from_numpy(current).to(factor.device)).cpu().numpy()
        tridiagonal[:, step, step] = diagonal = (image * current).sum(0)
        if step:
            tridiagonal[:, step, step - 1] = coupling
        remainder = image - diagonal * current - coupling * previous
        previous, (current, coupling) = current, _normalised(remainder, 1e-12)
    nodes, rotation = np.linalg.eigh(tridiagonal)
    return nodes.clip(0, 1), (lengths[:, None] * rotation[:, 0]) ** 2


def _normalised(vectors: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.sqrt((vectors**2).sum(0))
    return vectors / np.where(lengths > negligible, lengths, math.inf), lengths
