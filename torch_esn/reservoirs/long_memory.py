"""Reservoirs with a long memory, as settings of the carry matrix."""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from torch_esn import _checks
from torch_esn.reservoirs import weights
from torch_esn.reservoirs.carry import SLOWEST, RotationCarry
from torch_esn.reservoirs.reservoir import Reservoir, split_trainable

Range = float | tuple[float, float]

_SKIPS: dict[str, weights.Topology] = {
    "cycle": lambda _, units: sparse.eye_array(units, format="csr")[np.roll(np.arange(units), 1)],
    "rotation": weights.sparse_rotation,
    "orthogonal": weights.orthogonal_matrix,
    "identity": lambda _, units: sparse.eye_array(units),
}
_OF_THE_LEAK = ("leak_rate", "decay")
_OF_THE_WEIGHTS = ("spectral_radius", "fan_in", "density", "distribution", "topology")
_ROTATION_TENSORS = {"modulus": "log_rate", "frequency": "frequency"}


def residual(
    input_size: int,
    hidden_size: int,
    *,
    alpha: float = 0.9,
    beta: float = 0.2,
    skip: str = "cycle",
    seed: int | None = None,
    **options: Any,
) -> Reservoir:
    """A residual echo state network, whose state also skips the activation (Ceni and Gallicchio 2024).

        x[t] = alpha · O x[t-1] + beta · f(W x[t-1] + W_in u[t] + bias)

    Args:
        input_size: Input channels.
        hidden_size: Units.
        alpha: In [0, 1]. The memory lasts about 1 / (1 − alpha) steps.
        beta: The size of the nonlinear part. It becomes the layer's `leak_rate`.
        skip: The orthogonal matrix O: a "cycle", the "identity", a dense random "orthogonal" one, or a
            random "rotation" with two entries in a row.
        seed: As for `Reservoir`.
        **options: Those of `Reservoir`. `trainable` also takes "carry", for the entries of alpha · O.

    Examples:
        >>> residual(1, 100, alpha=0.98, beta=0.05, seed=0)(torch.rand(500, 1))[0].shape
        torch.Size([500, 100])
    """
    _refuse(options, _OF_THE_LEAK, "residual", "use alpha and beta")
    alpha, beta = _checks.number("alpha", alpha, 0, 1), _checks.positive("beta", beta)
    draw, seed = _SKIPS[_checks.choice("skip", skip, _SKIPS)], _checks.seed(seed)
    matrix = alpha * draw(np.random.default_rng(seed), _checks.integer("hidden_size", hidden_size))
    return Reservoir._carrying(input_size, hidden_size, matrix, leak_rate=beta, seed=seed, **options)


def oscillators(
    input_size: int,
    hidden_size: int,
    *,
    step: float = 0.2,
    stiffness: Range = (0.5, 8.0),
    damping: Range = (0.5, 2.0),
    seed: int | None = None,
    **options: Any,
) -> Reservoir:
    """A random oscillators network: damped springs that drive each other (Ceni et al. 2024).

        z[t] = z[t-1] + step · (f(W y[t-1] + W_in u[t] + bias) − stiffness ⊙ y[t-1] − damping ⊙ z[t-1])
        y[t] = y[t-1] + step · z[t]

    The state is the positions y and then the velocities z. A spring has a period of about
    2π / (step · √stiffness) steps, and rings for about 2 / (step · damping) steps. Position and velocity
    each hold a copy of their oscillator's weights, and training those lets the copies part.

    Args:
        input_size: Input channels.
        hidden_size: Features, of which each oscillator has two. With an odd number, the last has no inertia.
        step: The time step.
        stiffness: A number, or the `(low, high)` between which each oscillator draws its own.
        damping: The same.
        seed: As for `Reservoir`.
        **options: Those of `Reservoir`, for a reservoir with a unit for each oscillator.

    Examples:
        >>> oscillators(1, 100, step=0.1, seed=0)(torch.rand(500, 1))[0].shape
        torch.Size([500, 100])
    """
    _refuse(options, _OF_THE_LEAK, "oscillators", "use step, stiffness and damping")
    step, units = _checks.positive("step", step), _checks.integer("hidden_size", hidden_size)
    stiffness, damping = _range("stiffness", stiffness), _range("damping", damping)
    count, moving = (units + 1) // 2, units // 2
    if (excess := step**2 * stiffness[1] + 2 * step * damping[1]) >= 4:
        raise ValueError(
            f"step² × stiffness + 2 × step × damping must be below 4 to be stable, got {excess:g}"
        )
    rng = np.random.default_rng(seed := _checks.seed(seed))
    pull, inertia = step * rng.uniform(*stiffness, count), 1 - step * rng.uniform(*damping, count)
    pull[moving:] = pull[moving:].clip(max=1 / step)
    blocks = [[1 - step * pull, step * inertia], [-pull, inertia]]
    matrix = sparse.bmat([[sparse.diags_array(block) for block in row] for row in blocks], format="csr")
    drawn = {name: options.pop(name) for name in _OF_THE_WEIGHTS[1:] if name in options}
    coupling = Reservoir(0, count, spectral_radius=None, seed=seed, **drawn, **weights.WIDE).to_scipy()
    coupling = sparse.vstack([coupling, coupling[:moving]], format="csr")
    coupling.resize(units, units)
    gain = np.r_[np.full(count, step**2), np.full(moving, step)]
    reservoir = Reservoir._carrying(
        input_size,
        units,
        matrix[:units, :units],
        leak_rate=gain,
        topology=lambda *_: coupling,
        seed=seed,
        **options,
    )
    for tensor in (reservoir.input_weight, reservoir.bias):  # One force moves position and velocity.
        tensor.data[count:] = tensor.data[:moving]
    return reservoir


def diagonal(
    input_size: int,
    hidden_size: int,
    *,
    modulus: Range = (0.9, 0.999),
    frequency: Range = (0.0, math.pi),
    seed: int | None = None,
    **options: Any,
) -> Reservoir:
    """Linear complex units that do not mix, as in the LRU (Orvieto et al. 2023) and ParalESN.

        h[t] = λ ⊙ h[t-1] + √(1 − |λ|²) ⊙ W_in u[t],   λ = modulus · exp(i · frequency)

    The features are the real and the imaginary part of each unit in turn. The layer is linear, so a
    nonlinear module usually follows it. A long sequence runs in parallel over time, whatever the memory.
    The factor √(1 − |λ|²) is the layer's `leak_rate`. Like the LRU's γ, it keeps its first value while λ
    is trained, unless "leak_rate" is trained too.

    Args:
        input_size: Input channels.
        hidden_size: Features, of which each complex unit has two. With an odd number, the last is real.
        modulus: In [0, 1]: a number, or the `(low, high)` between which each unit draws its own. A unit
            remembers about 1 / (1 − modulus) steps, and at most a million.
        frequency: In radians a step: a number, or the `(low, high)` over which the units are spread.
        seed: As for `Reservoir`.
        **options: Those of `Reservoir`, but for W and the leak. `trainable` also takes "modulus", which
            stays below 1 however it is trained, and "frequency".

    Examples:
        >>> layer = diagonal(1, 100, modulus=(0.99, 0.9999), trainable=("modulus", "frequency"), seed=0)
        >>> [name for name, _ in layer.named_parameters()]
        ['carry.log_rate', 'carry.frequency']
    """
    options = _linear(options, "diagonal", "use modulus and frequency")
    if "carry" in split_trainable(options.get("trainable", ()), ["carry", *_ROTATION_TENSORS])[0]:
        raise ValueError(
            "trainable must name the carry of diagonal as 'modulus' and 'frequency', got 'carry'"
        )
    own, options["trainable"] = split_trainable(options.get("trainable", ()), _ROTATION_TENSORS)
    units = _checks.integer("hidden_size", hidden_size)
    rng, pairs = np.random.default_rng(seed := _checks.seed(seed)), (units + 1) // 2
    moduli = rng.uniform(*_range("modulus", modulus, high=1), pairs).clip(max=math.exp(-SLOWEST))
    # One to each equal share of the range: two units of nearly one frequency would remember the same.
    low, high = _range("frequency", frequency)
    angles = low + (high - low) * (np.arange(pairs) + rng.uniform(0.25, 0.75, pairs)) / pairs
    if units % 2:
        angles = np.r_[angles[1:], 0]
    carry = RotationCarry(units, moduli, angles, [_ROTATION_TENSORS[name] for name in own])
    gain = np.sqrt(1 - moduli**2).repeat(2)[:units]
    return Reservoir._carrying(input_size, units, carry, leak_rate=gain, seed=seed, **options)


def legendre(
    input_size: int, hidden_size: int, *, window: float | None = None, seed: int | None = None, **options: Any
) -> Reservoir:
    """The linear memory of a Legendre memory unit (Voelker, Kajić and Eliasmith 2019).

        window · dm/dt = A m + B u
        A[i, j] = (2i + 1) · (−1 if i < j else (−1)^(i−j+1)),   B[i] = (2i + 1) · (−1)^i

    The input is held through each step. The state is then a polynomial fit to the last `window` steps:
    u[t − d] ≈ Σ m[i] · P_i(2d / window − 1), for the Legendre polynomials P_i. The channels share the units
    equally, and each has its own dense block, so a step costs hidden_size² / channels.

    Args:
        input_size: Input channels.
        hidden_size: Units, at least one for each channel.
        window: The steps that are remembered. By default, four for each of a channel's units.
        seed: Fixes only the noise, since no weight is random.
        **options: Those of `Reservoir`, but for W, the leak and `input_distribution`.

    Examples:
        >>> _, fit = legendre(1, 4, window=100)(torch.full((1000, 1), 3.0))
        >>> round(fit[0].item(), 2)  # The first unit is the window's mean.
        3.0
    """
    _refuse(options, ("input_distribution",), "legendre", "its input weights are not random")
    options, units = _linear(options, "legendre", "use window"), _checks.integer("hidden_size", hidden_size)
    feedback = _checks.whole("feedback_size", options.get("feedback_size", 0))
    channels = _checks.whole("input_size", input_size) + feedback
    if not 0 < channels <= units:
        raise ValueError(f"legendre needs from 1 to hidden_size={units} channels, got {channels}")
    window = 4 * units / channels if window is None else _checks.number("window", window, 1)
    orders = [len(share) for share in np.array_split(np.arange(units), channels)]
    systems = {order: _legendre_step(order, window) for order in set(orders)}
    matrix = sparse.block_diag([sparse.coo_array(systems[order][:, :-1]) for order in orders])
    blocks = np.hsplit(linalg.block_diag(*(systems[order][:, -1:] for order in orders)), [input_size])
    return Reservoir._carrying(
        input_size, units, matrix, input_distribution=lambda *_: blocks.pop(0), seed=seed, **options
    )


def _legendre_step(order: int, window: float) -> np.ndarray:
    """The discrete [A B], for an input that is held through the step."""
    i, j = np.ogrid[:order, :order]
    system = np.zeros((order + 1, order + 1))
    system[:-1] = (2 * i + 1) * np.c_[np.where(i < j, -1, (-1.0) ** (i - j + 1)), (-1.0) ** i]
    return linalg.expm(system / window)[:-1]


def _linear(options: dict[str, Any], kind: str, remedy: str) -> dict[str, Any]:
    """`options` for a reservoir with no W, and by default no activation and no bias."""
    _refuse(options, (*_OF_THE_LEAK, *_OF_THE_WEIGHTS), kind, remedy)
    trainable = split_trainable(options.get("trainable", ()), ["carry", *_ROTATION_TENSORS])[1]
    for name in {"spectral_radius", "weight"}.intersection(trainable):
        raise ValueError(f"trainable must not hold {name!r}, since {kind} has no W")
    empty = {"spectral_radius": None, "topology": lambda _, units: sparse.csr_array((units, units))}
    return {"activation": "identity", "bias_scaling": 0.0} | options | empty


def _refuse(options: dict[str, Any], names: tuple[str, ...], kind: str, remedy: str) -> None:
    for name in names:
        if name in options:
            raise TypeError(f"{name} is no option of {kind}, got {options[name]!r}: {remedy}")


def _range(name: str, value: Any, high: float = math.inf) -> tuple[float, float]:
    low, top = _checks.per_item(name, value, 2, 0, high)
    if low > top:
        raise ValueError(f"{name} must be a number or (low, high), got {value!r}")
    return low, top
