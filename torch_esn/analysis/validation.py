"""Scoring a model on the end of each sequence, after a fit on what comes before."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_esn_kernels as kernels
from torch_esn import _checks
from torch_esn._warning import warn
from torch_esn.analysis import probe
from torch_esn.data.arrays import as_numpy, named
from torch_esn.data.batch import Batch, Sweep
from torch_esn.data.transfer import widest_dtype
from torch_esn.models import ESN, DivergenceError, closed_loop
from torch_esn.models.experience import Experience
from torch_esn.models.forecasting import looped_channels
from torch_esn.models.fused_loop import FusedLoop, LinearMap
from torch_esn.readouts import AveragedRidge, NonFiniteError
from torch_esn.reservoirs.training import evaluating

Metric = Callable[[Tensor, Tensor], Any]

# Ways in which a poor setting fails. They earn it an infinite score.
_FAILURES = (DivergenceError, NonFiniteError, OverflowError)
_POWERS = [10.0**power for power in range(-14, 5)]


class Validation:
    """A split of checked data in time, and the score of a model on it. The arguments are those of `tune`."""

    def __init__(
        self,
        data: Batch,
        *,
        validation: float,
        washout: int | None,
        horizon: int | None,
        forecasts: int,
        loop: Sequence[int | None] | None,
        metric: Metric | None,
    ) -> None:
        assert data.target is not None
        self.lengths = data.input.lengths
        self.input, self.target = (
            [named(i, part.names) for i in part.trimmed()] for part in (data.input, data.target)
        )
        self.names = data.input.names, data.target.names
        held_out = _held_out_steps(validation, self.lengths)
        if horizon is not None:
            horizon = _checks.integer("horizon", horizon)
            if (
                horizon > held_out.max()
                and not isinstance(validation, int | np.integer)
                and self._is_series()
            ):
                held_out, horizon = _with_room_for(horizon, held_out, self.lengths)
        self.cuts = self.lengths - held_out
        shortest = int(self.cuts.min())
        self.washout = min(100, shortest // 5) if washout is None else _checks.integer("washout", washout, 0)
        if self.washout >= shortest:
            raise ValueError(f"washout must be shorter than the {shortest} training steps, got {washout}")
        if metric is not None and not callable(metric):
            raise TypeError(f"metric must be a function of (prediction, target), got {metric!r}")
        self.metric, self.loop, self.horizon = metric, loop, horizon
        self.truth = torch.cat([self._read(self.target, i, cut, None) for i, cut in enumerate(self.cuts)])
        variance = (self.truth - self.truth[0]).var(0, correction=0)
        self.variance = torch.where(variance > 0, variance, 1)
        if horizon is not None:
            self.origins = self._origins(horizon, forecasts)
            self.truth = self._windows(self.target, 0, horizon)

    def scores(self, model: ESN, alphas: Sequence[Any]) -> dict[Any, float]:
        """Fit `model` on the earlier steps, and score it on the later ones with each of `alphas`.

        `[None]` stands for the readout's own way of solving, and `["auto"]` for `_alphas_from_evidence`.
        """
        if model.standardizer.enabled and model.standardizer.calibration != "pinned":
            model.calibrate(self.input, self.target, lengths=self.cuts)
        learn = partial(model.accumulate, self.input, self.target, washout=self.washout, lengths=self.cuts)
        try:
            state = learn()
            while alphas[0] is None and model.readout.solve().wants_another_pass:
                learn()
            alphas = _alphas_from_evidence(model) if alphas[0] == "auto" else alphas
        except _FAILURES:
            return dict.fromkeys(_POWERS[-1:] if alphas[0] == "auto" else alphas, math.inf)
        with evaluating(model):
            predict = self._predictions if self.horizon is None else self._forecasts
            return dict(zip(alphas, map(self._score, predict(model, state, alphas)), strict=True))

    def _score(self, prediction: Tensor | None) -> float:
        if prediction is None or not prediction.isfinite().all():
            return math.inf
        prediction = prediction.cpu().double()
        if self.metric is None:
            return float(((prediction - self.truth).square() / self.variance).mean())
        score = float(self.metric(prediction, self.truth))
        return math.inf if math.isnan(score) else score

    def _predictions(self, model: ESN, state: Tensor, alphas: Sequence[Any]) -> list[Tensor | None]:
        """One run of the reservoir serves every alpha."""
        readouts = [_attempt(_solved_readout, model, alpha) for alpha in alphas]
        batch = self._stretch(model, self.cuts, self.lengths)
        plan, activate = model._plan(), kernels.ACTIVATIONS[model.output_activation]
        outputs = [batch.input.blank(model.output_size, plan.dtype, plan.device) for _ in alphas]
        for chunk in (sweep := Sweep(batch, plan, state)):
            features, sweep.state = model._harvest(chunk.signal, sweep.state, chunk.lengths)
            for readout, output in zip(readouts, outputs, strict=True):
                if readout is not None:
                    output.write(chunk.group, chunk.start, activate(readout(features)))
        return [None if r is None else torch.cat(o.unwrap()) for r, o in zip(readouts, outputs, strict=True)]

    def _forecasts(self, model: ESN, state: Tensor, alphas: Sequence[Any]) -> list[Tensor | None]:
        horizon = self.horizon
        assert horizon is not None
        states = self._states_at_origins(model, state)
        if not states.isfinite().all():
            return [None] * len(alphas)
        looped = self._looped(model)
        if (together := self._forecasts_together(model, states, looped, alphas)) is not None:
            return together
        given = [channel for channel in range(model.input_size) if channel not in looped.values()]
        # Without feedback, a forecast's row t predicts the input of step t + 1, and takes the rest of that.
        history = None if model.feeds_back else self._windows(self.input, 0, 1)
        future = self._windows(self.input, int(not model.feeds_back), horizon)[..., given]

        def forecast(alpha: Any) -> Tensor:
            if alpha is not None:
                model.readout.solve(alpha)
            return model._forecast(history, horizon, future if given else None, looped, state=states)[0]

        return [_attempt(forecast, alpha) for alpha in alphas]

    def _forecasts_together(
        self, model: ESN, states: Tensor, looped: dict[int, int], alphas: Sequence[Any]
    ) -> list[Tensor | None] | None:
        """The forecasts with every alpha as one batch of candidates; None unless a kernel runs the loop."""
        assert self.horizon is not None
        input = self._windows(self.input, 0, self.horizon)
        input[:, 1:, list(looped.values())] = 0
        input = model.standardizer.received(input.to(widest_dtype(states.device)).to(states.device))
        wired = closed_loop.feedback_channels(model) if model.feeds_back else looped
        if (loop := FusedLoop.of(model, wired, input, states)) is None:
            return None
        supplied, start = (
            closed_loop.primed(model, input, states)
            if model.feeds_back
            else (model.standardizer(input), states)
        )
        maps = [_attempt(_solved_map, model, alpha) for alpha in alphas]
        solved = [linear_map for linear_map in maps if linear_map is not None]
        runs = iter(loop.run_each(supplied, start, solved) if solved else ())
        return [None if linear_map is None else next(runs) for linear_map in maps]

    def check(self, model: ESN) -> None:
        """Refuse a model that cannot be scored in the way asked for."""
        model._require_causal("be validated in time order")
        if not model.batch_first:
            raise ValueError("build must give a model with batch_first=True, as tune's data is laid out")
        if self.horizon is None:
            return
        for output, channel in self._looped(model).items():
            if not self._predicts(output, channel):
                raise ValueError(
                    f"with a horizon, target[t, {output}] must be input[t + 1, {channel}], which it replaces "
                    "in the closed loop: pass the series alone, or see forecast_pairs"
                )

    def _predicts(self, output: int, channel: int) -> bool:
        """Whether a channel of the target is the next step of one of the input."""
        following = self._read(self.input, 0, 1, 1000)[:, channel]
        gap = following - self._read(self.target, 0, 0, len(following))[:, output]
        return bool(gap.abs().max() <= 1e-5 * following.abs().max())

    def _is_series(self) -> bool:
        """Whether the target goes on from its own past, and is not a plant's answer to its input."""
        inputs, outputs = (self._read(items, 0, 0, 1).shape[1] for items in (self.input, self.target))
        return not inputs or any(itertools.starmap(self._predicts, np.ndindex(outputs, inputs)))

    def _looped(self, model: ESN) -> dict[int, int]:
        return looped_channels(model._reader(Experience(*self.names)), self.loop)

    def _origins(self, horizon: int, forecasts: int) -> list[tuple[int, int]]:
        """The sequence and first step of each forecast, evenly spread over the held-out steps."""
        counts = np.maximum(self.lengths - self.cuts - horizon + 1, 0)
        if not counts.any():
            most = (self.lengths - self.cuts).max()
            raise ValueError(
                f"horizon must be at most the {most} validation steps, got {horizon}: raise validation"
            )
        picked = probe.spread(_checks.integer("forecasts", forecasts), int(counts.sum())).numpy()
        ends = np.cumsum(counts)
        sequences = np.searchsorted(ends, picked, side="right")
        steps = picked + (self.cuts + counts - ends)[sequences]
        return list(zip(sequences.tolist(), steps.tolist(), strict=True))

    def _states_at_origins(self, model: ESN, state: Tensor) -> Tensor:
        rows, states = model._plan().rows, []
        signals = (self.input, self.target) if model.feeds_back else (self.input,)
        for index, group in itertools.groupby(self.origins, key=lambda origin: origin[0]):
            origins, carried, first = [step for _, step in group], state[index], int(self.cuts[index])
            states += [carried] * (origins[0] == first)
            while first < origins[-1]:
                last = min(first + rows, origins[-1])
                stops = [step - first for step in origins if first < step <= last]
                known = torch.cat([self._read(items, index, first, last) for items in signals], 1)
                *found, carried = _states_after(
                    model,
                    known.to(widest_dtype(state.device)).to(state.device),
                    carried,
                    [*stops, last - first],
                )
                states, first = states + found, last
        return torch.stack(states)

    def _stretch(self, model: ESN, starts: np.ndarray, stops: np.ndarray) -> Batch:
        input, target = (
            [item[start:stop] for item, start, stop in zip(items, starts, stops, strict=True)]
            for items in (self.input, self.target)
        )
        return replace(model._reader(model._experience).pairs(input, target), target=None)

    def _windows(self, items: list[Any], offset: int, steps: int) -> Tensor:
        """(forecasts, steps, channels) from `offset` steps past each origin; zeros past the data's end."""
        windows = (self._read(items, index, t + offset, t + offset + steps) for index, t in self.origins)
        return torch.stack([torch.nn.functional.pad(w, (0, 0, 0, steps - len(w))) for w in windows])

    @staticmethod
    def _read(items: list[Any], index: int, start: int, stop: int | None) -> Tensor:
        return torch.from_numpy(as_numpy("data", items[index][start:stop]))


def _held_out_steps(validation: float, lengths: np.ndarray) -> np.ndarray:
    if isinstance(validation, int | np.integer):
        steps = np.full_like(lengths, _checks.integer("validation", validation))
    else:
        steps = np.ceil(_checks.number("validation", validation, 0, 1, above=True) * lengths - 1e-9).astype(
            int
        )
    for index in np.flatnonzero(lengths - steps < 2)[:1]:
        raise ValueError(
            f"validation must leave at least 2 steps to train on, got {validation} for sequence {index} "
            f"of {lengths[index]} steps"
        )
    return steps


def _with_room_for(horizon: int, held_out: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, int]:
    """The steps of short series to hold out for several forecasts, up to half; and the horizon that fits."""
    held_out = np.maximum(held_out, np.minimum(horizon + horizon // 2, lengths // 2))
    if (most := int(held_out.max())) < horizon:
        warn(
            f"the series is too short to score forecasts of horizon={horizon}: those scored have {most} steps"
        )
    return held_out, min(horizon, most)


def _states_after(model: ESN, known: Tensor, state: Tensor, stops: list[int]) -> list[Tensor]:
    """The model's state after each number of rows in `stops`, which never fall."""
    if closed_loop.reservoir_fuses(model):  # Its output is then its state, so that one run gives all.
        features, _ = model._harvest(known[None], state[None], None)
        units = features[0].narrow(1, model.input_size * model.include_input, model.reservoir.state_size)
        fed_back = model.standardizer(known)[:, model.input_size :]
        return [torch.cat([units[stop - 1], fed_back[stop - 1]]) for stop in stops]
    states = []
    for piece in known.tensor_split(stops)[:-1]:
        state = model._harvest(piece[None], state[None], None)[1][0] if len(piece) else state
        states.append(state)
    return states


def _alphas_from_evidence(model: ESN) -> list[float]:
    """The alpha of greatest evidence, and the powers of ten above it.

    Correlated errors and closed loops often want more than the evidence asks for. Less mostly wins by luck,
    on a short validation, and then fails on new data.
    """
    readout: Any = model.readout.solve("auto")
    ridges: Any = readout.members if isinstance(readout, AveragedRidge) else [readout]
    least = float(f"{np.min(np.hstack([ridge.alpha_ for ridge in ridges])):.2g}")
    return [least, *(alpha for alpha in _POWERS if alpha > 2 * least)]


def _solved_map(model: ESN, alpha: Any) -> LinearMap | None:
    """The readout's weight and bias for `alpha`, if it is affine. Later solves leave them as they are."""
    if (linear_map := (model.readout if alpha is None else model.readout.solve(alpha)).linear_map()) is None:
        return None
    weight, bias = linear_map
    return weight.clone(), None if bias is None else bias.clone()


def _solved_readout(model: ESN, alpha: Any) -> Callable[[Tensor], Tensor]:
    if alpha is None or (linear_map := _solved_map(model, alpha)) is None:
        return model.readout
    return partial(kernels.exact_linear, weight=linear_map[0], bias=linear_map[1])


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except _FAILURES:
        return None
