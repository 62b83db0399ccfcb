"""Other forms of leak, as settings of the one recurrence. Each takes the further options of `Reservoir`."""

from typing import Any

import numpy as np
from scipy import sparse

from torch_esn import _checks
from torch_esn.reservoirs import weights
from torch_esn.reservoirs.reservoir import Reservoir


def leaky_integrator(
    input_size: int,
    hidden_size: int,
    *,
    time_constant: float,
    decay: Any = 1.0,
    step: float = 1.0,
    **options: Any,
) -> Reservoir:
    """Continuous-time leaky units, sampled every `step` (Jaeger 2001, eq. 21).

    x[t] = (1 - δ C a) x[t-1] + δ C f(W x[t-1] + ...),   δ = step, C = time_constant, a = decay
    """
    rate = _checks.number("step", step, 0, above=True) * _checks.number(
        "time_constant", time_constant, 0, above=True
    )
    _checks.number("step × time_constant", rate, 0, 1)
    return Reservoir(input_size, hidden_size, leak_rate=rate, decay=decay, **options)


def retaining(
    input_size: int, hidden_size: int, *, retain: Any, renormalize: bool = False, **options: Any
) -> Reservoir:
    """Units that keep a share `retain` of their state and add their whole activation (Jaeger 2002).

        x[t] = R x[t-1] + f(W x[t-1] + ...)            eq. 8.5
        x[t] = R x[t-1] + f((I - R) W x[t-1] + ...)    eq. 8.6, with `renormalize`

    `retain` is in [0, 1), one or one per unit. `spectral_radius` is that of W.
    """
    decay = 1 - _checks.per_item("retain", retain, _checks.integer("hidden_size", hidden_size), 0, 1)
    if not decay.all():
        raise ValueError("retain must be less than 1, got 1")
    reservoir = Reservoir(input_size, hidden_size, leak_rate=1.0, decay=decay, **options)
    if not _checks.flag("renormalize", renormalize):
        return reservoir
    network = reservoir.network()
    return reservoir._with_network(network._replace(values=network.values * reservoir.decay[network.rows()]))


def euler(
    input_size: int,
    hidden_size: int,
    *,
    step: float = 0.01,
    diffusion: float = 0.01,
    recurrent_scaling: float = 1.0,
    fan_in: int = 5,
    **options: Any,
) -> Reservoir:
    """The Euler state network, which neither forgets nor blows up over long spans (Gallicchio 2024).

        x[t] = x[t-1] + step · f((A - Aᵀ - diffusion · I) x[t-1] + ...)

    A has `fan_in` weights in each row, uniform in ±`recurrent_scaling`. It suits the classification of
    long sequences; it has no echo state property to speak of, so a washout does not help it.
    """

    def topology(rng: np.random.Generator, units: int) -> sparse.csr_array:
        half = weights.random_matrix(rng, units, fan_in, None, "uniform").tocsr()
        damping = _checks.number("diffusion", diffusion, 0) * sparse.eye_array(units)
        return _checks.number("recurrent_scaling", recurrent_scaling, 0) * (half - half.T) - damping

    rate = _checks.number("step", step, 0, 1, above=True)
    return Reservoir(
        input_size, hidden_size, topology=topology, spectral_radius=None, leak_rate=rate, decay=0.0, **options
    )
