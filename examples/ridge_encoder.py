"""An encoder that is trained through a frozen reservoir and the closed-form ridge solve.

The task: two signals are mixed into 40 channels with 38 others. Give the product of their recent values.
The reservoir's random input weights drown the two, so an encoder has to find them. The readout is never
trained by gradients: each step solves for it on half of a batch, and scores it on the other half.

    python -m examples.ridge_encoder [--quick]
"""

import sys

import torch
from torch import Tensor, nn

from torch_esn import ESN, Stack, metrics
from torch_esn.readouts import ridge_solve
from torch_esn.reservoirs import residual

CHANNELS, WASHOUT = 40, 20

torch.manual_seed(0)
MIXING = torch.linalg.qr(torch.randn(CHANNELS, CHANNELS))[0]


def signals(count: int) -> tuple[Tensor, Tensor]:
    sources = torch.randn(count, 100, CHANNELS)
    first, second = sources[..., :1], sources[..., 1:2]
    return sources @ MIXING, first.roll(5, 1) + second.roll(1, 1) * (1 + first / 2)


def error(layer: Stack) -> float:
    """Of an ordinary fit, on new data."""
    model, (input, target) = ESN(layer, 1).fit(*signals(100), washout=WASHOUT), signals(100)
    return float(metrics.nrmse(model.predict(input)[:, WASHOUT:], target[:, WASHOUT:]))


layer = Stack(nn.Linear(CHANNELS, 2), residual(2, 100, alpha=0.6, beta=0.5, input_scaling=0.3))
print(f"NRMSE with a random encoder:  {error(layer):.3f}")

optimiser = torch.optim.Adam(layer.parameters(), 0.02)
for _ in range(100 if "--quick" in sys.argv else 300):
    input, target = signals(16)
    states, target = layer(input)[0][:, WASHOUT:], target[:, WASHOUT:]
    weight, bias = ridge_solve(states[:8], target[:8], alpha=0.01)
    optimiser.zero_grad()
    nn.functional.mse_loss(nn.functional.linear(states[8:], weight, bias), target[8:]).backward()
    optimiser.step()

print(f"NRMSE with a trained encoder: {error(layer):.3f}")
