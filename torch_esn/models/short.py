"""An ESN's calls on so little data that the general way would take longer than all their arithmetic.

Each declines any other call, and any bad one, before it changes anything. The general way then answers it.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

import torch_esn_kernels as kernels
from torch_esn._component import NUMPY_DTYPES, may_fuse
from torch_esn.models import closed_loop, plausibility
from torch_esn.models.experience import Experience
from torch_esn.models.leads import SAMPLE_STEPS, leads_in
from torch_esn.models.standardizer import Standardizer
from torch_esn.readouts import NonFiniteError, Ridge
from torch_esn.reservoirs import Reservoir, saturation
from torch_esn_kernels import compat
from torch_esn_kernels.time_split import FEWEST_STEPS

if TYPE_CHECKING:
    from torch_esn.models.esn import ESN

_LARGEST = 1e15  # Even the square of this fits in float32.


class _Parts(NamedTuple):
    """Those of a model on the CPU that a kernel may stand in for."""

    reservoir: Reservoir
    readout: Ridge
    standardizer: Standardizer
    dtype: Any  # NumPy's

    @staticmethod
    def of(model: "ESN") -> "_Parts | None":
        parts: dict[str, Any] = model._modules  # quicker than attributes
        reservoir, readout, standardizer = parts["reservoir"], parts["readout"], parts["standardizer"]
        if compat.is_watched() or type(reservoir) is not Reservoir or type(readout) is not Ridge:
            return None
        if model.feeds_back or reservoir.carry is not None or not readout._has_bias:
            return None
        weight, dtype = readout._parameters.get("weight"), standardizer._buffers["mean"].dtype
        if not (type(weight) is nn.Parameter and weight.is_cpu and weight.dtype == dtype in NUMPY_DTYPES):
            return None
        plain = all(map(may_fuse, (model, reservoir, readout, standardizer)))
        return _Parts(reservoir, readout, standardizer, NUMPY_DTYPES[dtype]) if plain else None

    def run(self, signal: np.ndarray, *loop: Any) -> tuple[Tensor, Tensor] | None:
        """`kernels.step` from the zero state."""
        layer = self.reservoir
        input, state = torch.from_numpy(signal), torch.from_numpy(np.zeros(layer.hidden_size, self.dtype))
        return kernels.step(layer._buffers, layer.activation, input, state, layer.backend, *loop)


def step(model: "ESN", input: Any, state: Any) -> tuple[Tensor, Tensor] | None:
    """A call of the model on one step, which leaves the checks to the reservoir."""
    parts: dict[str, Any] = model._modules
    reservoir, standardizer = parts["reservoir"], parts["standardizer"]
    if model.feeds_back or not (closed_loop.reservoir_fuses(model) and reservoir.batch_first):
        return None
    if type(input) is not Tensor or input.shape[-2:] != (1, model.input_size):
        return None
    if type(state) is not Tensor or input.dtype != state.dtype or not (input.is_cpu and state.is_cpu):
        return None
    if input.dtype != standardizer._buffers["mean"].dtype:
        return None
    signal = standardizer(input) if standardizer.enabled else input
    states, state = reservoir(signal, state)
    return model._emit(model._joined_features(signal, states)), state


@np.errstate(all="ignore")
def fit(model: "ESN", input: Any, target: Any, washout: Any) -> bool:
    """Fit the model as `ESN.fit` would with no other options, and say whether that was done."""
    if not (parts := _Parts.of(model)):
        return False
    reservoir, readout, standardizer, dtype = parts
    scales = standardizer.enabled or standardizer.calibration == "pinned"
    if scales or reservoir.noise or model.teacher_noise or model.output_activation != "identity":
        return False
    x, y = _series(input, model.input_size), _series(target, model.output_size)
    if x is None or y is None or len(x) != len(y) or type(washout) is not int or not 0 <= washout < len(x):
        return False
    both = np.empty((x.shape[1] + y.shape[1], len(x)))  # Its columns are steps, which makes extremes quick.
    x_wide, y_wide = both[: x.shape[1]].T, both[x.shape[1] :].T
    x_wide[:], y_wide[:] = x, y
    ranges = _extremes(both.T)
    if not (_is_moderate(ranges) and (run := parts.run(signal := x.astype(dtype, "C")))):
        return False
    states, largest = run[0], float(np.maximum.reduce(abs(run[1].numpy())))
    if not largest < _LARGEST:
        return False
    seen = Experience(
        inputs=torch.from_numpy(ranges[:, : x.shape[1]]),
        targets=torch.from_numpy(ranges[:, x.shape[1] :]),
        washout=washout,
        leads=leads_in(x_wide[-SAMPLE_STEPS:], y_wide[-SAMPLE_STEPS:]),
        largest_state=largest,
        input_dtype=torch.float32 if x.dtype == dtype == np.float32 else torch.float64,
    )
    if reservoir.activation in saturation.LIMITS:
        seen.run.observe(0, saturation.counts_in_run(reservoir._buffers, reservoir.activation, states))
    features = model._joined_features(torch.from_numpy(signal), states)
    try:
        readout._fit_at_once(features.numpy()[washout:], y_wide[washout:])
    except NonFiniteError:
        return False
    vars(model)["_experience"] = seen
    plausibility.forget_changes(model)
    plausibility.check_fit(model)
    return True


@np.errstate(all="ignore")
def forecast(model: "ESN", history: Any, steps: Any, looped: dict[int, int]) -> Tensor | None:
    """What `ESN.forecast` would give with no other options, once the model is known to be fitted."""
    if not (parts := _Parts.of(model)) or type(steps) is not int or not 0 < steps < FEWEST_STEPS:
        return None
    known, standardizer = _series(history, model.input_size), parts.standardizer
    if known is None or len(looped) != model.input_size or not _is_moderate(known):
        return None
    dtype = np.promote_types(known.dtype, parts.dtype) if standardizer.enabled else parts.dtype
    signal = np.zeros((len(known) - 1 + steps, model.input_size), dtype)
    signal[: len(known)] = known
    if standardizer.enabled:
        signal = standardizer(torch.from_numpy(signal)).numpy()
    last = len(known) - 1  # The last known step is the loop's first.
    loop = torch.from_numpy(signal[last:]), *_readout_in_loop(model, parts, looped)
    run = parts.run(signal[:last], loop, model.output_activation)
    if not (run and _is_moderate(reached := _extremes(run[0].numpy()))):
        return None
    plausibility.check_forecast(model._experience, looped, torch.from_numpy(reached))
    return run[0]


def _readout_in_loop(model: "ESN", parts: _Parts, looped: dict[int, int]) -> tuple[Tensor, ...]:
    """The operands that `FusedLoop` would make, as `kernels.step` takes them."""
    channels, outputs, (weight, bias) = model.input_size, model.output_size, parts.readout.linear_map()
    assert bias is not None
    wiring = np.zeros((channels, outputs), parts.dtype)
    for output, channel in looped.items():
        wiring[channel, output] = 1
    if parts.standardizer.enabled:
        wiring /= parts.standardizer.scale.numpy()[:, None]
    blocks = weight.detach().numpy().reshape(outputs, 1 + model.squares, -1).swapaxes(0, 1)
    weights = np.zeros((len(blocks), outputs, channels + parts.reservoir.hidden_size), parts.dtype)
    weights[..., 0 if model.include_input else channels :] = blocks
    return torch.from_numpy(wiring), torch.from_numpy(weights), bias.detach()


def _series(data: Any, channels: int) -> np.ndarray | None:
    """(time, channels), if the data is one short series on the host, of floats."""
    try:
        array = data.numpy() if type(data) is Tensor else data
    except (RuntimeError, TypeError):  # It is elsewhere, sparse, or followed by autograd.
        return None
    if type(array) is not np.ndarray or array.dtype not in (np.float32, np.float64):
        return None
    array = array[:, None] if array.ndim == 1 else array
    return array if channels and array.shape[1:] == (channels,) and 1 < len(array) < FEWEST_STEPS else None


def _extremes(series: np.ndarray) -> np.ndarray:
    return np.array([np.minimum.reduce(series), np.maximum.reduce(series)], np.float64)


def _is_moderate(values: np.ndarray) -> bool:
    return bool(np.maximum.reduce(abs(values), None) < _LARGEST)
