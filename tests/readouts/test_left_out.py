import numpy as np
import pytest
import torch

from torch_esn.readouts.left_out import maps_without_each


@pytest.mark.parametrize(("precise", "alphas"), [(False, [1e-4, 3.0]), (True, [1e-20, 1e-12, 3.0])])
@pytest.mark.parametrize("sizes", [(40, 25, 31), (4, 3, 2)])
def test_each_map_is_the_ridge_of_the_other_blocks(precise, alphas, sizes):
    """Powers are so nearly collinear that the smallest alpha is far below their Gram matrix's rounding."""
    rng = np.random.default_rng(0)
    times = [rng.uniform(0.5, 1, (size, 1)) for size in sizes]
    x, y = [t ** np.arange(1, 13) for t in times], [np.c_[np.sin(9 * t), 5 + np.exp(t)] for t in times]
    alphas = alphas if sum(sizes) > 12 else alphas[-1:]
    maps = maps_without_each(
        *([torch.tensor(one) for one in part] for part in (x, y)), alphas, precise=precise
    )
    for block, (weights, biases) in enumerate(zip(*maps, strict=True)):
        rows, targets = (np.concatenate(part[:block] + part[block + 1 :]) for part in (x, y))
        for alpha, weight, bias in zip(alphas, weights.numpy(), biases.numpy(), strict=True):
            padded = np.r_[rows - rows.mean(0), alpha**0.5 * np.eye(12)]
            solution = np.linalg.lstsq(padded, np.r_[targets - targets.mean(0), np.zeros((12, 2))], 1e-16)[0]
            expected = (x[block] - rows.mean(0)) @ solution + targets.mean(0)
            np.testing.assert_allclose(x[block] @ weight.T + bias, expected, atol=1e-8)
