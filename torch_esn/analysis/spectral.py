"""What the recurrent weights alone say about echo states."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from torch_esn.analysis import probe
from torch_esn.reservoirs import Reservoir, spectrum

_STEEPEST = {"tanh": 1.0, "sigmoid": 0.25, "relu": 1.0, "identity": 1.0}
_DENSE_UNITS = 256


class EchoStateConditions(NamedTuple):
    """What `echo_state_conditions` found. Most good reservoirs meet the necessary condition alone."""

    sufficient: bool
    """If True, the reservoir has echo states for every input."""
    necessary: bool
    """If False, a tanh reservoir without bias has none for input that can rest at zero."""
    spectral_radius: float
    effective_radius: float
    largest_singular_value: float


def spectral_radius(model: Any) -> float:
    """The largest modulus of an eigenvalue of W.

    Args:
        model: A `Reservoir`, a composition of them, or a model on either. Of several, the largest counts.
    """
    return max(spectrum.spectral_radius(part.to_scipy()) for part in probe.reservoirs_of(model))


def effective_radius(model: Any) -> float:
    """The spectral radius of a whole step, leak included, where the activation is steepest.

        (1 - leak_rate · decay) R + leak_rate · slope · W

    R is the carry, or the identity. The slope is 1, or 1/4 for a sigmoid. Near rest, a past input fades by
    this factor in each step.

    Args:
        model: As for `spectral_radius`.
    """
    return max(spectrum.spectral_radius(step_matrix(part)) for part in probe.reservoirs_of(model))


def largest_singular_value(model: Any) -> float:
    """The most by which W can stretch a vector.

    Args:
        model: As for `spectral_radius`.
    """
    return max(_norm(part.to_scipy()) for part in probe.reservoirs_of(model))


def echo_state_conditions(model: Any) -> EchoStateConditions:
    """The two conditions of Jaeger (2001, propositions 3 and 4).

        sufficient:  slope · largest_singular_value < decay
        necessary:   effective_radius ≤ 1

    With a carry R, the first is ‖retain ⊙ R‖ + slope · ‖leak_rate ⊙ W‖ < 1.
    A bias or a strong input can give echo states where the second fails: `contraction` tests yours.

    Args:
        model: As for `spectral_radius`.
    """
    radius = effective_radius(model)
    return EchoStateConditions(
        all(map(_always_contracts, probe.reservoirs_of(model))),
        radius <= 1 + 1e-6,  # a radius set to 1 is that only to rounding
        spectral_radius(model),
        radius,
        largest_singular_value(model),
    )


def step_matrix(reservoir: Reservoir) -> sparse.csr_array:
    retain, gain = _retain_and_gain(reservoir)
    return sparse.csr_array(_carried(reservoir, retain) + sparse.diags_array(gain) @ reservoir.to_scipy())


def _carried(reservoir: Reservoir, retain: np.ndarray) -> sparse.sparray:
    kept = sparse.diags_array(retain)
    return kept if reservoir.carry is None else kept @ reservoir.carry.to_scipy()


def _retain_and_gain(reservoir: Reservoir) -> tuple[np.ndarray, np.ndarray]:
    """Those of the recurrence, with the activation's steepest slope in the gain."""
    if callable(reservoir.activation):
        raise ValueError(
            "activation must be one of known slope, not a function: use contraction or lyapunov_exponent"
        )
    network = reservoir.network()
    retain, gain = (part.detach().cpu().double().numpy() for part in (network.retain, network.gain))
    return retain, gain * _STEEPEST[reservoir.activation]


def _always_contracts(reservoir: Reservoir) -> bool:
    """Proposition 4a for any leak of each unit: by convexity, Σ gap² / loss then falls at every step."""
    retain, gain = _retain_and_gain(reservoir)
    if reservoir.carry is not None:
        carried = _carried(reservoir, retain)
        stretch = np.sqrt(abs(carried.T @ carried).sum(1).max())  # a bound, and exact for scaled rotations
        return bool(stretch + _norm(sparse.diags_array(gain) @ reservoir.to_scipy()) < 1 - 1e-6)
    loss = 1 - np.abs(retain)
    return bool(loss.min() > 0) and _norm(sparse.diags_array(gain / loss) @ reservoir.to_scipy()) < 1 - 1e-6


def _norm(matrix: sparse.csr_array) -> float:
    if not matrix.count_nonzero():
        return 0.0
    if matrix.shape[0] <= _DENSE_UNITS:
        return float(np.linalg.norm(matrix.toarray(), 2))
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return float(svds(matrix, 1, v0=start, tol=1e-4, return_singular_vectors=False)[0])
