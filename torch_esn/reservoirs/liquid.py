"""A liquid of spiking neurons."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn.reservoirs import weights
from torch_esn.reservoirs.cell import Cell
from torch_esn.reservoirs.reservoir import Reservoir


class Liquid(Cell):
    """Leaky integrate-and-fire neurons, after the liquid state machine of Maass et al. (2002).

        v[t] = exp(-1 / membrane_time) · v[t-1] + W s[t-1] + W_in u[t] + bias
        s[t] = (v[t] ≥ 1), and v is reset to 0 where it fires
        r[t] = r[t-1] + (1 - exp(-1 / trace_time)) · (s[t] - r[t-1])

    The output is the firing rate r; the state is [r; v; s]. Spikes have no slope, so no gradient reaches
    the input through the output.

    Args:
        input_size: Input channels.
        hidden_size: Neurons.
        membrane_time: Time constant of the potential, in steps.
        trace_time: Time constant of the rate, in steps.
        inhibitory: The share of neurons whose outgoing weights are negative. They are strong enough to
            balance the others.
        fan_in: Synapses onto each neuron.
        **options: Those of `Reservoir`, for the synapses: `spectral_radius`, `input_scaling`, `seed`, ...
    """

    _adopted = _reshaping = ("membrane_time", "trace_time")
    _rules: ClassVar[Rules] = Cell._rules | dict.fromkeys(_adopted, _checks.positive)

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        membrane_time: float = 10.0,
        trace_time: float = 5.0,
        inhibitory: float = 0.2,
        fan_in: int = 10,
        **options: Any,
    ) -> None:
        def topology(rng: np.random.Generator, units: int) -> sparse.csr_array:
            matrix = abs(weights.random_matrix(rng, units, fan_in, None, "uniform").tocsr())
            count = round(_checks.number("inhibitory", inhibitory, 0, 1) * units)
            matrix.data[matrix.indices < count] *= -max(1, units - count) / max(1, count)
            return matrix

        synapses = Reservoir(
            input_size, hidden_size, topology=topology, activation="identity", leak_rate=1.0, **options
        )
        super().__init__(
            input_size,
            hidden_size,
            3 * hidden_size,
            feedback_size=synapses.feedback_size,
            batch_first=synapses.batch_first,
        )
        self.membrane_time, self.trace_time = membrane_time, trace_time
        self.synapses = synapses

    def step(self, input: Tensor, state: Tensor) -> Tensor:
        rate, potential, spikes = state.chunk(3, dim=1)
        _, current = self.synapses._nested(input[:, None], spikes, None)
        potential = math.exp(-1 / self.membrane_time) * potential + current
        fired = potential >= 1
        spikes = torch.where(potential.isnan(), potential.detach(), fired.to(state.dtype))
        rate = torch.lerp(spikes, rate, math.exp(-1 / self.trace_time))
        return torch.cat([rate, potential.masked_fill(fired, 0), spikes], 1)

    def _config(self) -> dict[str, Any]:
        return self.synapses._config()
