"""A model that takes one step a call."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._rollback import overwrite
from torch_esn._warning import warn
from torch_esn.data.arrays import Data, Names, as_columns, as_numpy, is_series, named
from torch_esn.models import plausibility
from torch_esn.models.esn import ESN, OUTPUT_ACTIVATIONS
from torch_esn.models.experience import merged_extremes
from torch_esn.models.model import DivergenceError, Model
from torch_esn.readouts import OnlineReadout
from torch_esn.reservoirs.reservoir import reservoirs_in
from torch_esn.serving.engines import Engine, engine_for
from torch_esn_kernels.cpu.program import Outcome

_FINITE = np.finfo(np.float64).max
# The kinds and dtypes of row that need no reading.
_PLAIN: dict[type, set[Any]] = {
    np.ndarray: {np.dtype(np.float64), np.dtype(np.float32)},
    Tensor: {torch.float32, torch.float64},
}


class Stream:
    """A model that takes a row and gives a row, and holds the state in between. `model.stream()` makes one.

    It computes what `predict` does, with no gradients and no noise. Every step uses the model as it is at
    that moment, so a refit, a load or any other change takes effect at once. A step that raises an error
    leaves the state as it was. Streams can share a model, but each belongs to one thread at a time.

    Examples:
        >>> series = np.sin(np.arange(400) / 5)
        >>> model = ESN(Reservoir(1, 50, seed=0), 1).fit(*forecast_pairs(series[:300]), washout=50)
        >>> stream = model.stream()
        >>> outputs = [stream(reading) for reading in series[:-1]]
        >>> np.allclose(outputs[-1], series[-1], atol=0.01)
        True
    """

    _row: np.ndarray  # The engine's input and output, in the shape of the caller's rows.
    _output: np.ndarray
    _shape: tuple[int, ...]

    def __init__(self, model: Model, state: Data = None) -> None:
        model._require_causal("stream")
        self.model, self._checks_range = model, True
        self.reset(state)

    def __call__(self, row: Data = None, target: Data = None, *, teacher: Data = None) -> Any:
        """Take one step.

        Args:
            row: `(input_size,)`, or `(batch, input_size)` for a step of several sequences; a number for a
                single channel; nothing for a generator. Named values are matched to the fit's columns.
            target: The true output. If given, the stream predicts and then calls `learn` with it.
            teacher: For a model with feedback, the true output, to feed back in place of its own.

        Returns:
            `(output_size,)` or `(batch, output_size)`: a tensor for a tensor or no row, else an array.

        Raises:
            DivergenceError: If the output or the state leaves the finite range.
        """
        kind: Any = type(row)
        if kind in _PLAIN and row.shape == self._shape and row.dtype in _PLAIN[kind]:
            self._row[...] = row.tolist() if (as_tensor := kind is Tensor) else row
        else:
            as_tensor = self._receive(row)
        if target is not None:
            target, before = self._checked_target(target), self._engine.state.clone()
        if teacher is not None:
            self.model._require_feedback()
            teacher = self._known_outputs("teacher", teacher)
        if outcome := self._engine.advance():
            self._recover(outcome)
        self._fresh = self._started = True
        output = self._output.copy()
        if target is not None:
            try:
                self._learn(target, teacher_forcing=teacher is None)
            except Exception:
                overwrite(self._engine.state, before)
                self._fresh = False
                raise
        if teacher is not None:
            self._engine.feed_back(teacher)
        return self._engine.as_tensor(output) if as_tensor else output

    def learn(self, target: Data, *, teacher_forcing: bool = True) -> None:
        """Update an online readout, such as `RLS`, with the true output of the latest step.

        Args:
            target: `(output_size,)`, or a number for a single output.
            teacher_forcing: Whether a model with feedback then goes on from `target`, or from its own output.
        """
        if not _checks.flag("teacher_forcing", teacher_forcing) and not self.model.feeds_back:
            raise ValueError("teacher_forcing=False needs a model that feeds back its output")
        target = self._checked_target(target)
        if not self._fresh:
            raise RuntimeError("learn must follow a step, and only once: call the stream with a row first")
        self._learn(target, teacher_forcing)

    def reset(self, state: Data = None) -> None:
        """Start again from `state`, `(state_size,)` or `(batch, state_size)`. By default it is zeros."""
        size = self.model.state_size
        values = np.zeros(size) if state is None else as_numpy("state", state)
        if values.ndim not in (1, 2) or values.shape[-1] != size or 0 in values.shape[:-1]:
            raise ValueError(f"state must have shape ({size},) or (batch, {size}), got {values.shape}")
        if not np.isfinite(values).all():
            raise ValueError("state must be finite, got NaN or infinity")
        self._prepare(torch.tensor(np.atleast_2d(values), device="cpu"), single=values.ndim == 1)
        self._started = state is not None  # Until then, a row may set the number of sequences.

    @property
    def state(self) -> Tensor:
        """A copy of the state, which a call of the model or another stream can go on from."""
        return (self._engine.state[0] if len(self._shape) == 1 else self._engine.state).clone()

    @state.setter
    def state(self, state: Data) -> None:
        self.reset(state)

    @property
    def fused(self) -> bool:
        """Whether the reservoir steps in C++. If not, each step is an ordinary call of the model."""
        return self._engine.fused

    def __reduce__(self) -> tuple:
        return type(self), (self.model, self.state if self._started else None)

    def __repr__(self) -> str:
        return f"Stream({type(self.model).__name__}, fused={self.fused})"

    def _prepare(self, state: Tensor, single: bool) -> None:
        """Do all that a step would otherwise repeat."""
        model = self.model
        if model.fitted or not isinstance(model.readout, OnlineReadout):
            model._require_fitted()
        self._engine: Engine = engine_for(model, state)
        self._set_limits()
        self._take_rows(single)
        self._fresh = False  # whether the latest step is yet to be learned from

    def _set_limits(self) -> None:
        self._engine.limits[:] = [[-_FINITE], [_FINITE]]
        if self._checks_range and (limits := plausibility.input_limits(self.model)):
            self._engine.limits[:] = np.clip(limits, -_FINITE, _FINITE).T

    def _take_rows(self, single: bool) -> None:
        input, output = self._engine.input, self._engine.output
        self._row, self._output = (input[0], output[0]) if single else (input, output)
        self._shape = self._row.shape

    def _receive(self, row: Data) -> bool:
        """Put any other form of row in its place, and tell whether to answer with a tensor."""
        self._fresh, channels = False, self.model.input_size
        if row is None and not channels:
            return True
        if isinstance(row, float) and self._shape == (1,):
            self._row[0] = row
            return False
        values = _read("row", row, self.model._experience.input_names)
        if values.shape != self._shape:
            self._expect(values.shape or (1,))
        self._row[...] = values
        return isinstance(row, Tensor)

    def _expect(self, shape: tuple[int, ...]) -> None:
        """Make ready for rows of this shape."""
        channels, batch = self.model.input_size, shape[0] if len(shape) == 2 else 1
        if len(shape) > 2 or shape[-1] != channels or not batch:
            raise ValueError(f"row must have shape ({channels},) or (batch, {channels}), got {shape}")
        if batch == len(self._engine.input):
            self._take_rows(single=len(shape) == 1)
        elif self._started:
            raise ValueError(
                f"row must be one step of the sequences that the state holds, {self._shape}, got {shape}. "
                "Call reset() to start others"
            )
        else:
            self._prepare(self._engine.state.new_zeros(batch, self.model.state_size), single=len(shape) == 1)

    def _recover(self, outcome: int) -> None:
        """Deal with what stopped a step and take it again, or raise."""
        self._fresh, row = False, self._engine.input
        while outcome:
            if outcome == Outcome.DIVERGED:
                raise DivergenceError(
                    f"the stream diverged: its output must stay finite. {plausibility.STEADYING}"
                )
            if outcome == Outcome.OUTDATED:
                self._prepare(self._engine.state, single=len(self._shape) == 1)
                self._engine.input[:] = row
            else:
                _require_finite("row", row)
                plausibility.check_input(self.model, torch.from_numpy(np.stack([row.min(0), row.max(0)])))
                self._checks_range = False  # One warning is enough.
                self._set_limits()
            outcome = self._engine.advance()

    def _known_outputs(self, name: str, data: Data) -> Tensor:
        values, shape = _read(name, data, self.model._experience.target_names), self._engine.output.shape
        if np.atleast_2d(values).shape != shape:
            raise ValueError(f"{name} must have shape {self._output.shape}, got {values.shape}")
        _require_finite(name, values)
        return torch.from_numpy(values.reshape(shape))

    def _checked_target(self, target: Data) -> Tensor:
        model = self.model
        if not (isinstance(model, ESN) and isinstance(model.readout, OnlineReadout)):
            raise TypeError(
                f"learning needs an ESN with an online readout, such as readout=RLS, "
                f"got {type(model.readout).__name__}"
            )
        if len(self._engine.input) != 1:
            raise ValueError(f"learning needs one sequence, got {len(self._engine.input)}")
        if model.standardizer.enabled and model.standardizer.calibration == "none":
            raise RuntimeError("with normalize=True, call model.calibrate(sample) before a stream learns")
        values = self._known_outputs("target", target)
        limits = OUTPUT_ACTIVATIONS[model.output_activation][1]
        if limits and not limits[0] < values.min() <= values.max() < limits[1]:
            raise ValueError(
                f"target must lie strictly between {limits[0]} and {limits[1]} with "
                f"output_activation={model.output_activation!r}, got {values[0].tolist()}"
            )
        return values

    def _learn(self, target: Tensor, teacher_forcing: bool) -> None:
        model: Any = self.model
        if self._checks_range:  # A model that learns is meant to meet new values.
            if model.teacher_noise or any(part.noise for part in reservoirs_in(model)):
                warn("a stream learns without the model's noise and teacher_noise; adapt adds them")
            self._checks_range = False
            self._set_limits()
        model.readout.adapt(self._engine.features(), OUTPUT_ACTIVATIONS[model.output_activation][0](target))
        self._fresh = False
        if teacher_forcing and model.feeds_back:
            self._engine.feed_back(target)
        if "_experience" not in vars(model):  # It still has the blank one that its class shares.
            model._experience = model._experience.copy()
        seen, row = model._experience, torch.from_numpy(self._engine.input.repeat(2, 0))
        seen.inputs = merged_extremes(seen.inputs, row)
        seen.targets = merged_extremes(seen.targets, target.repeat(2, 1))


def _read(name: str, data: Data, columns: Names | None) -> np.ndarray:
    """Numbers in float64, in the order of `columns` if they have names."""
    if isinstance(data, Mapping) and columns is None and len(data) > 1:
        raise TypeError(f"{name} must be an array, since the model knows no column names, got a dictionary")
    if hasattr(data, "_asdict"):  # a named tuple, as from `itertuples`
        data = data._asdict()
    if isinstance(data, Mapping) or (is_series(data) and hasattr(data, "index")):
        data = _from_fields(name, [(str(key), value) for key, value in data.items()], columns)
    elif isinstance(data, list | tuple):
        data = [np.nan if value is None else value for value in data]
    return as_numpy(name, as_columns(name, data, columns)[0])


def _from_fields(name: str, fields: list[tuple[str, Any]], columns: Names | None) -> np.ndarray:
    """Named channels, each a number or one for each sequence. Those that are not wanted may be anything."""
    if columns and set(columns) < {key for key, _ in fields}:
        fields = [(key, value) for key, value in fields if key in columns]
    channels = [as_numpy(f"{name}[{key!r}]", np.nan if value is None else value) for key, value in fields]
    return named(np.moveaxis(as_numpy(name, channels), 0, -1), tuple(key for key, _ in fields))


def _require_finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        channel = np.argwhere(~np.isfinite(np.atleast_2d(values)))[0, 1]
        raise ValueError(f"{name} must be finite, got NaN or infinity in channel {channel}")
